"""The two designs of Loe, Murray and Wu (2025). docs/validation.md says what was inferred."""

from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from pairgee_spark.simulation.process import (
    MONTHS,
    Random,
    Tables,
    Trial,
    alternate,
    exponential_episodes,
    exponential_mean,
)

_RATE = np.array([1 / 2, 1 / 3])
_MEAN_LENGTH = np.array([0.5, 2 / 9])
_SLOWDOWN = 6.0
_CELLS = {
    "z:I(t < 6)": (1, False),
    "I(1 - z):I(t < 6)": (0, False),
    "z:I(t >= 6)": (1, True),
    "I(1 - z):I(t >= 6)": (0, True),
}
_TRUTH_SUBJECTS = 200_000


@dataclass(frozen=True, kw_only=True)
class Paper(Trial):
    title: ClassVar[str] = "The paper's correlated design: spells at risk share a Gaussian copula"
    formula: ClassVar[str] = " + ".join(["0", *_CELLS])

    def generate(self, random: Random, ids: np.ndarray) -> Tables:
        z, u = ids % 2, random.standard_normal(len(ids))
        who, boundary = _boundaries(random, u, _RATE[z], MONTHS)
        before = boundary < MONTHS
        past = pd.DataFrame({"id": who[before][::-1], "at_risk": MONTHS - boundary[before][::-1]})
        length = pd.Series(random.exponential(_MEAN_LENGTH[z[past["id"]]]))
        start = -past["at_risk"] - length.groupby(past["id"]).cumsum()
        past = pd.DataFrame({"id": past["id"], "start": start, "stop": start + length})
        future = alternate(
            _slowed(np.zeros(len(ids)), boundary[~before] - MONTHS),
            MONTHS,
            lambda who: random.exponential(_MEAN_LENGTH[z[who]]),
            lambda who, now: _slowed(now, _spells(random, u[who], _RATE[z[who]], 1)[:, 0]),
        )
        return self.tables(random, ids, {"z": z.astype(float)}, past, future)

    def truth(self) -> dict[str, Any]:
        t = np.arange(MONTHS)
        followed = 1 - np.exp((t - MONTHS) / 1.5) / 2 if self.censored else np.ones(len(t))
        coefficients = {
            name: float(np.average(_true_means(z), weights=followed * ((t >= _SLOWDOWN) == late)))
            for name, (z, late) in _CELLS.items()
        }
        method = f"Monte Carlo with no episodes, {_TRUTH_SUBJECTS:,} subjects a group"
        return {"coefficients": coefficients, "method": method}


def _spells(random: Random, u: np.ndarray, rate: np.ndarray, count: int) -> np.ndarray:
    normal = np.sqrt(0.8) * u[:, None] + np.sqrt(0.2) * random.standard_normal((len(u), count))
    return -special.log_ndtr(-normal) / rate[:, None]


def _boundaries(
    random: Random, u: np.ndarray, rate: np.ndarray, horizon: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where each subject's spells end when laid end to end, through the first past `horizon`.

    A few subjects have many thousands of tiny spells, so those who remain draw more each round.
    """
    who, reached, count = np.arange(len(u)), np.zeros(len(u)), 4
    owners, ends = [], []
    while len(who):
        drawn = reached[:, None] + np.cumsum(_spells(random, u[who], rate[who], count), axis=1)
        needed = np.column_stack([reached, drawn[:, :-1]]) < horizon
        owners.append(np.repeat(who, needed.sum(axis=1)))
        ends.append(drawn[needed])
        unfinished = drawn[:, -1] < horizon
        who, reached, count = who[unfinished], drawn[unfinished, -1], min(2 * count, 2**18)
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")
    return owner[order], np.concatenate(ends)[order]


def _slowed(now: np.ndarray, spell: np.ndarray) -> np.ndarray:
    """When a spell that starts now ends, given that time at risk runs at half speed from 6 on."""
    return now + 2 * spell - np.clip(_SLOWDOWN - now, 0, spell)


@cache
def _true_means(z: int) -> np.ndarray:
    """The mean of min(residual spell, 1) at each window start, with u on an even grid."""
    random = np.random.default_rng(z)
    everyone = special.ndtri((np.arange(_TRUTH_SUBJECTS) + 0.5) / _TRUTH_SUBJECTS)
    t = np.arange(MONTHS)
    clocks = MONTHS + t - np.maximum(t - _SLOWDOWN, 0) / 2
    totals = np.zeros(len(t))
    for u in everyone.reshape(-1, 20).T:
        who, boundary = _boundaries(random, u, np.full(len(u), _RATE[z]), clocks[-1])
        began = np.where(np.diff(who, prepend=-1) > 0, 0, np.roll(boundary, 1))
        for k, clock in enumerate(clocks):
            residual = boundary[(began < clock) & (boundary >= clock)] - clock
            totals[k] += np.minimum(_slowed(t[k], residual) - t[k], 1).sum()
    return totals / _TRUTH_SUBJECTS


_COEFFICIENTS = {"Intercept": 0.5, "z1": 0.25, "z2": -0.4, "z1:I(z3 >= 0)": 0.3}


@dataclass(frozen=True, kw_only=True)
class Independent(Trial):
    title: ClassVar[str] = "The supplement's design: independent exponential spells"
    formula: ClassVar[str] = "z1 + z2 + z1:I(z3 >= 0)"

    @property
    def covariates(self) -> tuple[str, ...]:
        return ("z1", "z2", "z3", *(f"x{k}" for k in range(1, 7)))

    def generate(self, random: Random, ids: np.ndarray) -> Tables:
        n = len(ids)
        rates = np.linspace(5 / 8, 1 / 6, 2_001)
        means = exponential_mean(rates)
        kept = np.empty((0, 4))
        while len(kept) < n:  # covariates whose hazard falls outside the range are discarded
            z1 = random.beta(5, 1, 8 * n)
            z2, noise = random.standard_normal((2, 8 * n))
            z3 = 0.2 * z2 + np.sqrt(1 - 0.2**2) * noise
            design = np.column_stack([np.ones(8 * n), z1, z2, z1 * (z3 >= 0)])
            mean = design @ list(_COEFFICIENTS.values())
            inside = (means[0] <= mean) & (mean <= means[-1])
            kept = np.vstack([kept, np.column_stack([z1, z2, z3, mean])[inside]])
        z1, z2, z3, mean = kept[:n].T
        x1, x4, x5 = random.standard_normal((3, n))
        x2, x3, x6 = random.normal(1, 0.5, n), random.chisquare(3, n), random.binomial(1, 0.5, n)
        # As printed this hazard spans twenty orders of magnitude, so that many never recover.
        recovery = np.clip(np.exp(x2 + x3 / 2 + 10 * x6**2 - 5 * (z1 + z3)), 0.5, 20)
        episodes = exponential_episodes(random, np.interp(mean, means, rates), 1 / recovery)
        values = (z1, z2, z3, x1, x2, x3, x4, x5, x6.astype(float))
        return self.tables(random, ids, dict(zip(self.covariates, values, strict=True)), *episodes)

    def config(self) -> dict[str, Any]:
        return {**super().config(), "weights": {"covariates": list(self.covariates[3:])}}

    def truth(self) -> dict[str, Any]:
        return {"coefficients": dict(_COEFFICIENTS), "method": "exact, by construction"}
