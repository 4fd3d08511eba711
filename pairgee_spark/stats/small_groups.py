"""Find the estimates that rest on a small group of subjects, from the design matrix alone.

The design singles out a group when some combination Xc of its columns is zero for everyone else.
Nobody else then says anything about the direction c, so an estimate aᵀβ with aᵀc ≠ 0 could not be
made without that group. This holds whatever the coding, and whatever the formula that made X.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pairgee_spark.stats.sums import run_starts

_NEGLIGIBLE = 1e-5
"""A share of the information about a direction, or of an estimate's variance."""
_SEARCH_STEPS = 10


@dataclass(frozen=True)
class SmallGroups:
    directions: np.ndarray
    """(p, k) spans the directions that a small group alone informs."""
    whitening: np.ndarray
    """(p, p) W with Wᵀ XᵀX W = I."""

    def determine(self, multipliers: np.ndarray) -> np.ndarray:
        """For each row a of `multipliers`, whether aᵀβ needs one of the groups."""
        variance = ((multipliers @ self.whitening) ** 2).sum(axis=1)
        return ((multipliers @ self.directions) ** 2).sum(axis=1) > _NEGLIGIBLE * variance


@dataclass(frozen=True)
class Suspects:
    """The rows of all who may be in a singled-out group of `size` or fewer. Two merge with `+`."""

    size: int
    x: np.ndarray
    subject: np.ndarray
    others: np.ndarray
    """XᵀX of everyone else."""

    @classmethod
    def of(cls, size: int, x: np.ndarray, subject: np.ndarray, others: np.ndarray) -> "Suspects":
        """Keep those with a leverage of 1/size or more, and repeat without them, `size` times.

        A singled-out group's leverages add up to at least 1, so every round takes one of its
        members. All leverages add up to p, so at most size² × p subjects are kept.
        """
        subject, kept = pd.factorize(subject)[0], np.zeros(len(x), dtype=bool)
        rest, gram = x, others + x.T @ x
        for _ in range(size):
            whitened = _whitening(gram).T @ rest.T
            leverage = np.einsum("ij,ij->j", whitened, whitened)
            high = size * np.bincount(subject[~kept], leverage, len(x)) > 0.99
            if not high.any():
                break
            kept |= high[subject]
            rest = x[~kept]
            gram = others + rest.T @ rest
        return cls(size, x[kept], subject[kept], gram)

    def __add__(self, other: "Suspects") -> "Suspects":
        subject = np.append(self.subject, other.subject + self.subject.max(initial=0) + 1)
        return self.of(self.size, np.vstack([self.x, other.x]), subject, self.others + other.others)

    def groups(self) -> SmallGroups:
        """Search from each direction about which one subject has 1/size of the information."""
        whitening = _whitening(self.others + self.x.T @ self.x)
        shares, vectors = np.linalg.eigh(whitening.T @ self.others @ whitening)
        basis = whitening @ vectors[:, shares < _NEGLIGIBLE]  # what the suspects alone inform
        rows, spanned = self.x @ basis, np.zeros((0, basis.shape[1]))
        for member in np.split(rows, run_starts(self.subject)[1:]) if rows.size else ():
            _, roots, starts = np.linalg.svd(member, full_matrices=False)
            for start in starts[self.size * roots**2 > 0.99]:
                for direction in self._search(rows, start) if _is_new(start, spanned) else ():
                    if _is_new(direction, spanned):
                        rest = direction - spanned @ direction @ spanned
                        spanned = np.vstack([spanned, rest / np.linalg.norm(rest)])
        return SmallGroups(basis @ spanned.T, whitening)

    def _search(self, rows: np.ndarray, start: np.ndarray) -> list[np.ndarray]:
        """Leave out those who say most about `start`, see who then says most, and repeat."""
        direction, lost, before = start, [], None
        for _ in range(_SEARCH_STEPS):
            information = np.bincount(self.subject, (rows @ direction) ** 2)
            left_out = np.isin(self.subject, np.argsort(-information)[: self.size])
            if np.array_equal(left_out, before):  # type: ignore[arg-type]
                break
            _, roots, axes = np.linalg.svd(rows[left_out], full_matrices=False)
            is_lost, before = roots**2 > 1 - _NEGLIGIBLE, left_out
            lost += list(axes[is_lost])
            shares, axes = roots[~is_lost] ** 2, axes[~is_lost]
            direction = start + (shares / (1 - shares) * (axes @ start)) @ axes  # (XᵀX)⁻¹ start
        return lost


def _is_new(unit: np.ndarray, spanned: np.ndarray) -> bool:
    return bool(((spanned @ unit) ** 2).sum() < 1 - 100 * _NEGLIGIBLE)


def _whitening(gram: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(gram)) + (np.diag(gram) == 0)
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return vectors / np.sqrt(np.maximum(values, 1e-13)) / scale[:, None]
