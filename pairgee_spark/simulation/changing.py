"""Two processes in which a subject's risk changes over time, so that recent onsets tell more."""

from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from pairgee_spark.config.parsing import bounded
from pairgee_spark.simulation.process import (
    MONTHS,
    TRUE_MEAN,
    Random,
    Tables,
    Trial,
    alternate,
    exponential_mean,
    lognormal,
    lognormal_mean,
    piecewise_onset,
    two_groups,
)

_SPREAD = 0.9
"""The SD of a log onset rate."""
_STARTS = np.arange(MONTHS)
_BEGINS = -MONTHS - 4
"""Everyone is at risk then, which is long enough before the history for that to wear off."""


@dataclass(frozen=True, kw_only=True)
class _Changing(Trial):
    """A third table gives each subject's true restricted mean at each window's start."""

    formula: ClassVar[str] = "z"
    knows_rows: ClassVar[bool] = True

    def schemas(self) -> dict[str, str]:
        return super().schemas() | {"true_means": f"id long, t double, {TRUE_MEAN} double"}

    def config(self) -> dict[str, Any]:
        true_means = {"path": "true_means", "id": "id", "time": "t", "columns": [TRUE_MEAN]}
        return super().config() | {"measurements": [true_means]}

    def with_means(
        self, random: Random, ids: np.ndarray, episodes: pd.DataFrame, means: np.ndarray
    ) -> Tables:
        """`means` is (subjects, windows)."""
        rows = {"id": np.repeat(ids, len(_STARTS)), "t": np.tile(_STARTS, len(ids))}
        tables = self.tables(random, ids, {"z": ids % 2.0}, episodes)
        return tables | {"true_means": pd.DataFrame({**rows, TRUE_MEAN: means.ravel()})}


_DRIFT_RATE, _DRIFT_LENGTH = np.array([0.75, 0.45]), np.array([0.5, 0.7])


@dataclass(frozen=True, kw_only=True)
class Drift(_Changing):
    title: ClassVar[str] = "An onset rate whose log drifts as an AR(1) series, unit by unit"
    rho: float = bounded(0.85, at_least=0, at_most=1)

    def generate(self, random: Random, ids: np.ndarray) -> Tables:
        z, edges = ids % 2, np.arange(_BEGINS, MONTHS)
        normal = random.standard_normal((len(ids), len(edges)))
        for k in range(1, len(edges)):
            normal[:, k] = self.rho * normal[:, k - 1] + np.sqrt(1 - self.rho**2) * normal[:, k]
        rate = _DRIFT_RATE[z, None] * lognormal(normal, _SPREAD)

        def next_onset(who: np.ndarray, now: np.ndarray) -> np.ndarray:
            return piecewise_onset(random, rate[who], edges, 1.0, now)

        def length(who: np.ndarray) -> np.ndarray:
            return random.gamma(2, _DRIFT_LENGTH[z[who]] / 2)

        first = next_onset(np.arange(len(ids)), np.full(len(ids), _BEGINS))
        episodes = alternate(first, MONTHS, length, next_onset)
        return self.with_means(random, ids, episodes, exponential_mean(rate[:, -len(_STARTS) :]))

    def truth(self) -> dict[str, Any]:
        untreated, treated = (
            lognormal_mean(lambda factor: exponential_mean(rate * factor), _SPREAD)  # noqa: B023
            for rate in _DRIFT_RATE
        )
        return two_groups(untreated, treated, "exact, by quadrature")


_STEADY_RATE = np.array([0.06, 0.04])
_SURGE, _SURGE_LASTS, _STAY = 0.6, 0.4, 0.25
_TRUTH_SUBJECTS = 200_000


@dataclass(frozen=True, kw_only=True)
class Readmission(_Changing):
    title: ClassVar[str] = "Rare admissions, whose rate surges after each discharge and then fades"

    def generate(self, random: Random, ids: np.ndarray) -> Tables:
        steady = _STEADY_RATE[ids % 2] * lognormal(random.standard_normal(len(ids)), _SPREAD)
        return self.with_means(random, ids, *_readmissions(random, steady))

    def truth(self) -> dict[str, Any]:
        method = f"Monte Carlo over the rows' true means, {_TRUTH_SUBJECTS:,} subjects a group"
        return two_groups(_readmission_mean(0), _readmission_mean(1), method)


def _readmissions(random: Random, steady: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """The episodes, and the true means. Someone inside an episode counts as just discharged."""
    surge, since = np.zeros(len(steady)), np.full(len(steady), _BEGINS)

    def next_onset(who: np.ndarray, now: np.ndarray) -> np.ndarray:
        surge[who] = surge[who] * np.exp((since[who] - now) / _SURGE_LASTS) + _SURGE
        since[who] = now
        # A surge has a finite total hazard, so it may never bring an admission.
        left = 1 - random.exponential(size=len(who)) / (surge[who] * _SURGE_LASTS)
        surged = np.where(left > 0, -_SURGE_LASTS * np.log(np.abs(left)), np.inf)
        return now + np.minimum(surged, random.exponential(1 / steady[who]))

    first = _BEGINS + random.exponential(1 / steady)
    episodes = alternate(first, MONTHS, lambda who: random.exponential(_STAY, len(who)), next_onset)
    start, stop = (episodes[end].to_numpy()[:, None] for end in ("start", "stop"))
    faded = np.exp(-np.maximum(_STARTS - stop, 0) / _SURGE_LASTS) * (start <= _STARTS)
    surges = np.zeros((len(steady), len(_STARTS)))
    np.add.at(surges, episodes["id"].to_numpy(), _SURGE * faded)
    means = np.zeros_like(surges)
    for node, weight in zip(*np.polynomial.legendre.leggauss(12), strict=True):
        u = (node + 1) / 2
        hazard = steady[:, None] * u - surges * _SURGE_LASTS * np.expm1(-u / _SURGE_LASTS)
        means += weight / 2 * np.exp(-hazard)
    return episodes, means


@cache
def _readmission_mean(z: int) -> float:
    normal = special.ndtri((np.arange(_TRUTH_SUBJECTS) + 0.5) / _TRUTH_SUBJECTS)
    steady = _STEADY_RATE[z] * lognormal(normal, _SPREAD)
    return float(_readmissions(np.random.default_rng(z), steady)[1].mean())
