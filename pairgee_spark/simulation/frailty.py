"""Exponential spells whose rate differs between subjects by a gamma frailty."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from pairgee_spark.config.parsing import bounded
from pairgee_spark.simulation.process import (
    TRUE_MEAN,
    Random,
    Tables,
    Trial,
    exponential_episodes,
    exponential_mean,
    lognormal,
    lognormal_mean,
    two_groups,
)

_RATE = np.array([0.8, 0.5])
_MEAN_LENGTH = 0.5
_LOG_RATE_PER_SD = 0.2


@dataclass(frozen=True, kw_only=True)
class Frailty(Trial):
    title: ClassVar[str] = "Exponential spells with a gamma frailty of mean 1 and variance 1"
    formula: ClassVar[str] = "z"
    knows_rows: ClassVar[bool] = True
    frailty: Literal["none", "onset", "both"] = "onset"
    """`both` also multiplies the mean length of an episode by the frailty's square root."""
    risk_factors: int = bounded(0, at_least=0, at_most=100)
    """Standard normal covariates, which raise the onset rate and which only the forests see."""

    @property
    def covariates(self) -> tuple[str, ...]:
        return ("z", TRUE_MEAN, *(f"x{k + 1}" for k in range(self.risk_factors)))

    def generate(self, random: Random, ids: np.ndarray) -> Tables:
        z, ones = ids % 2, np.ones(len(ids))
        frailty = ones if self.frailty == "none" else random.gamma(1, 1, len(ids)).clip(1e-12)
        length = _MEAN_LENGTH * (np.sqrt(frailty) if self.frailty == "both" else ones)
        factors = random.standard_normal((self.risk_factors, len(ids)))
        score = factors.sum(axis=0) / np.sqrt(max(self.risk_factors, 1))
        rate = _RATE[z] * frailty * lognormal(score, self._spread)
        episodes = exponential_episodes(random, rate, length)
        values = (z.astype(float), exponential_mean(rate), *factors)
        return self.tables(random, ids, dict(zip(self.covariates, values, strict=True)), *episodes)

    def config(self) -> dict[str, Any]:
        weights = {"weights": {"covariates": list(self.covariates[2:])}}
        return super().config() | (weights if self.risk_factors else {})

    def truth(self) -> dict[str, Any]:
        def area(rate: np.ndarray) -> np.ndarray:
            """Up to 1, under exp(−λs) or under its mean over frailties, 1 / (1 + λs)."""
            return exponential_mean(rate) if self.frailty == "none" else np.log1p(rate) / rate

        untreated, treated = (
            lognormal_mean(lambda factor: area(rate * factor), self._spread)  # noqa: B023
            for rate in _RATE
        )
        return two_groups(untreated, treated, "exact, by quadrature over the risk factors")

    @property
    def _spread(self) -> float:
        return _LOG_RATE_PER_SD * self.risk_factors**0.5
