"""Errors by cluster: CR3, with Satterthwaite's degrees of freedom.

With A_g and U_g cluster g's bread and score, and A = ΣA_g, leaving the cluster out changes the
coefficients by about d_g = (A − A_g)⁻¹U_g, and their covariance is Σ d_g d_gᵀ (Bell and McCaffrey
2002). The degrees of freedom are those of R's clubSandwich with `inverse_var = TRUE` (Pustejovsky
and Tipton 2018).

Everything is a sum over clusters, so buckets of whole clusters can be worked on apart and added.
"""

from dataclasses import dataclass

import numpy as np

from pairgee_spark.stats.sums import Sums, run_starts, stable_order

_ALONE = 1e-8
"""A cluster that holds all but this share of the information in some direction holds all of it."""
_CHUNK_CELLS = 2_000_000


@dataclass(frozen=True)
class ClusterErrors:
    covariance: np.ndarray
    """(p, p), with NaN for each coefficient that cannot be estimated without some one cluster."""
    df: np.ndarray
    """(p,), and NaN likewise."""


def sums_by_cluster(
    cluster: np.ndarray, d: np.ndarray, weight: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's score and bread over some rows.

    Args:
        cluster: (n,) whole numbers from 0.
        d: (n, p) derivatives of the rows' means by the coefficients.
        weight: (n,) weights.
        residual: (n,) outcomes less means.

    Returns:
        The k clusters that occur, and a (k, p + p(p + 1)/2) array: U_g, then A_g's upper triangle.
    """
    order = stable_order(cluster)
    starts = run_starts(cluster[order])
    sizes, size = np.diff(starts, append=len(order)), d.shape[1]
    upper = np.triu_indices(size)
    sums = np.empty((len(starts), size + len(upper[0])))
    step = max(1, _CHUNK_CELLS // size**2)
    both = np.empty((len(d), size + 1))  # by row, whichever way d is stored
    both[:, :size], both[:, size] = d, residual
    for count in np.unique(sizes):  # clusters of one size share a matrix product
        alike = np.flatnonzero(sizes == count)
        for chosen in np.split(alike, np.arange(step, len(alike), step)):
            rows = order[starts[chosen, None] + np.arange(count)]
            taken = both.take(rows, axis=0)
            products = (taken * weight.take(rows)[:, :, None]).transpose(0, 2, 1) @ taken
            sums[chosen, :size] = products[:, :size, size]
            sums[chosen, size:] = products[:, upper[0], upper[1]]
    return cluster[order[starts]], sums


def leave_out(sums: np.ndarray, bread: np.ndarray, is_all: bool) -> tuple[np.ndarray, Sums]:
    """Leave out each of some whole clusters in turn.

    Args:
        sums: A row for each cluster, as `sums_by_cluster` gives them.
        bread: The (p, p) bread A of the whole cohort.
        is_all: Whether there are no other clusters, which spares p³ numbers in the result.

    Returns:
        The (k, p) changes d_g, and the sums for `errors_of`.
    """
    size, scale = len(bread), np.sqrt(np.diag(bread))
    root = np.linalg.inv(np.linalg.cholesky(bread / np.outer(scale, scale))) / scale
    directions = root / np.linalg.norm(root, axis=0)  # a column for each coefficient
    upper, step = np.triu_indices(size), max(1, _CHUNK_CELLS // size**2)
    changes, q = np.empty((len(sums), size)), np.empty((size, len(sums), size))
    totals: Sums = {"max_alone": np.zeros(size), "mean": np.zeros(size), "squares": np.zeros(size)}
    for first in range(0, len(sums), step):
        chunk = slice(first, first + step)
        breads = np.empty((len(sums[chunk]), size, size))
        breads[:, upper[0], upper[1]] = breads[:, upper[1], upper[0]] = sums[chunk, size:]
        leverage = root @ breads @ root.T
        inverse, alone = _without(leverage, directions)
        changes[chunk] = (inverse @ (sums[chunk, :size] @ root.T)[:, :, None])[:, :, 0] @ root
        b = inverse @ directions
        shifted = leverage @ b
        e, length = (b * shifted).sum(axis=1), (shifted**2).sum(axis=1)
        q[:, chunk] = shifted.transpose(2, 0, 1)
        totals["max_alone"] = np.maximum(totals["max_alone"], alone)
        totals["mean"] += (e - length).sum(axis=0)
        totals["squares"] += (e**2 - 2 * e * length).sum(axis=0)
    if is_all:
        totals["squares"] += [((rows.T @ rows) ** 2).sum() for rows in q]
    else:
        totals["outer"] = q.transpose(0, 2, 1) @ q
    return changes, {**totals, "covariance": changes.T @ changes}


def _without(leverage: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each generalised inverse of I − M_g, and how far each coefficient lies in a null space."""
    rest = np.eye(len(directions)) - leverage
    is_large = np.trace(leverage, axis1=1, axis2=2) > 0.5  # only these can be singular
    inverse = np.empty_like(rest)
    inverse[~is_large] = np.linalg.inv(rest[~is_large])
    values, vectors = np.linalg.eigh(rest[is_large])
    is_null = values < _ALONE
    transposed = vectors.transpose(0, 2, 1)
    inverse[is_large] = (vectors / np.where(is_null, np.inf, values)[:, None]) @ transposed
    return inverse, np.abs(transposed[is_null] @ directions).max(axis=0, initial=0)


def errors_of(totals: Sums) -> ClusterErrors:
    """From the sums of `leave_out`, added over all the buckets."""
    unknown = totals["max_alone"] > 1e-6
    squares = totals["squares"]
    if "outer" in totals:
        squares = squares + (totals["outer"] ** 2).sum(axis=(1, 2))
    df = totals["mean"] ** 2 / np.where(unknown, np.nan, squares)
    return ClusterErrors(np.where(unknown | unknown[:, None], np.nan, totals["covariance"]), df)


def mean_sums(cell: np.ndarray, share: np.ndarray, score: np.ndarray, cells: int) -> Sums:
    """`leave_out` for many weighted means at once, each over its own cell of rows.

    The arrays have an entry for each pair of a cluster and a cell: the cell, the cluster's share of
    the cell's weight W, and its Σw(y − mean)/W.
    """
    b = 1 / np.where(1 - share < _ALONE, np.nan, 1 - share)
    e, length = share * b**2, (share * b) ** 2
    terms = {
        "variance": (score * b) ** 2,
        "mean": e - length,
        "squares": e**2 - 2 * e * length,
        "outer": length,
    }
    return {name: np.bincount(cell, values, cells) for name, values in terms.items()}


def errors_of_means(totals: Sums) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's standard error and degrees of freedom, from the sums of `mean_sums`."""
    with np.errstate(invalid="ignore", divide="ignore"):
        df = totals["mean"] ** 2 / (totals["squares"] + totals["outer"] ** 2)
    return np.sqrt(totals["variance"]), df
