"""A synthetic warehouse extract: dates, text ids, transfers, deaths, staggered entry and a lab.

Each subject's hazard of admission is solved for, so that the restricted mean to admission or
death, averaged over a gamma frailty, is exactly linear in the covariates.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pairgee_spark.config.parsing import bounded
from pairgee_spark.simulation.process import Random, Scenario, Tables, alternate, piecewise_onset

_TAU, _YEAR, _QUARTER = 30, 360, 90
_QUARTERS = 2 * _YEAR // _QUARTER
_EXTRACTED = np.datetime64("2024-12-31T14:30", "s")
_DEATH_RATE = 1e-4
_SHAPE = 0.7
_SLOPES = {"Intercept": 28.6, "treated": 0.25, "age": -0.008, "sex[T.M]": -0.1, "egfr": 0.006}


@dataclass(frozen=True, kw_only=True)
class Ehr(Scenario):
    title: ClassVar[str] = "A synthetic warehouse extract of hospital admissions"
    sites: int = bounded(6, at_least=1, at_most=99)
    continuous: bool = False
    """Timestamps, so that hardly any times tie, in place of dates."""

    def schemas(self) -> dict[str, str]:
        time = "timestamp_ntz" if self.continuous else "date"
        covariates = "treated int, age int, sex string, site string"
        return {
            "patients": f"id string, index_date {time}, last_seen {time}, died_on {time}, "
            f"enrolled_on {time}, {covariates}",
            "stays": f"id string, admitted {time}, discharged {time}",
            "labs": f"id string, taken_at {time}, egfr double",
        }

    def generate(self, random: Random, ids: np.ndarray) -> Tables:
        n = len(ids)
        treated, male = random.integers(2, size=(2, n))
        age, site = random.integers(30, 90, n), random.integers(self.sites, size=n)
        drift = random.normal(0, 4, (n, _QUARTERS)).cumsum(axis=1)
        egfr = (random.normal(70, 18, (n, 1)) + drift).clip(10, 120).round()
        fixed = np.column_stack([np.ones(n), treated, age, male]) @ list(_SLOPES.values())[:4]
        mean = (fixed + self._site_effects()[site])[:, None] + _SLOPES["egfr"] * egfr
        frailty = random.gamma(_SHAPE, 1 / _SHAPE, n).clip(1e-9)
        stays = self._stays(random, self._hazard(mean) * frailty[:, None], frailty)

        entered = random.integers(60, 4 * _YEAR, n)  # days before the extract
        death = self._observed(random.exponential(1 / _DEATH_RATE, n))
        end = np.minimum(entered, _YEAR).astype(float)
        death[death > end] = np.nan
        enrolled = -random.integers(_QUARTER, 2 * _YEAR, n)
        names = np.char.add("P", np.char.zfill(ids.astype(str), 9)).astype(object)

        def dated(who: Any, days: Any) -> np.ndarray:
            seconds = np.round((np.asarray(days, float) - entered[who]) * 86_400)
            return _EXTRACTED + seconds.astype("timedelta64[s]")

        who, last = stays["id"].to_numpy(), np.fmin(end, death)
        stays["stop"] = np.fmin(stays["stop"], death[who]).where(lambda stop: stop <= end[who])
        stays = _with_transfers(random, stays[stays["start"].between(enrolled[who], last[who])])
        who, everyone = stays["id"].to_numpy(), np.arange(n)
        tested, quarter = np.nonzero(np.arange(_QUARTERS // 2) * _QUARTER < last[:, None])
        patients = {
            "id": names,
            "index_date": dated(everyone, 0),
            "last_seen": dated(everyone, end),
            "died_on": dated(everyone, death),
            "enrolled_on": dated(everyone, enrolled),
            "treated": treated.astype(np.int32),
            "age": age.astype(np.int32),
            "sex": np.array(["F", "M"], dtype=object)[male],
            "site": np.array(self._site_names(), dtype=object)[site],
        }
        admitted, discharged = dated(who, stays["start"]), dated(who, stays["stop"])
        values = egfr[tested, quarter + _QUARTERS // 2]
        labs = {"id": names[tested], "taken_at": dated(tested, quarter * _QUARTER), "egfr": values}
        return {
            "patients": pd.DataFrame(patients),
            "stays": pd.DataFrame(
                {"id": names[who], "admitted": admitted, "discharged": discharged}
            ),
            "labs": pd.DataFrame(labs),
        }

    def config(self) -> dict[str, Any]:
        times = {"start": "index_date", "end": "last_seen", "history_start": "enrolled_on"}
        lab = {"path": "labs", "id": "id", "time": "taken_at", "columns": ["egfr"], "max_age": 180}
        return {
            "subjects": {"path": "patients", "id": "id", **times, "death": "died_on"},
            "episodes": {"path": "stays", "id": "id", "start": "admitted", "end": "discharged"},
            "measurements": [lab],
            "windows": {"tau": _TAU, "until": _YEAR, "unit": "days"},
            "history": {"covariates": "rates", "lookback": _YEAR},
            "model": {"formula": "treated + age + sex + site + egfr", "death": "event"},
        }

    def truth(self) -> dict[str, Any]:
        sites = zip(self._site_names()[1:], self._site_effects()[1:].tolist(), strict=True)
        coefficients = _SLOPES | {f"site[T.{name}]": effect for name, effect in sites}
        return {"coefficients": coefficients, "method": "exact, by construction"}

    def _site_names(self) -> list[str]:
        return [f"site {number:02}" for number in range(1, self.sites + 1)]

    def _site_effects(self) -> np.ndarray:
        return (0.15 * np.sin(np.arange(self.sites))).round(3)

    def _observed(self, days: np.ndarray) -> np.ndarray:
        return days if self.continuous else np.ceil(days)

    def _hazard(self, mean: np.ndarray) -> np.ndarray:
        """The daily hazard, at a frailty of 1, that gives each restricted mean."""
        rates = np.linspace(0.02, 0, 2_001)
        days = (np.arange(600) + 0.5) * _TAU / 600 if self.continuous else np.arange(_TAU)
        survival = (1 + np.outer(rates, days) / _SHAPE) ** -_SHAPE * np.exp(-_DEATH_RATE * days)
        return np.interp(mean, survival.mean(axis=1) * _TAU, rates)

    def _stays(self, random: Random, hazard: np.ndarray, frailty: np.ndarray) -> pd.DataFrame:
        """Admissions from a year before time zero, under a hazard that changes each quarter."""
        edges = np.arange(_QUARTERS) * _QUARTER - _YEAR

        def next_onset(who: np.ndarray, now: np.ndarray) -> np.ndarray:
            return self._observed(piecewise_onset(random, hazard[who], edges, _QUARTER, now))

        def length(who: np.ndarray) -> np.ndarray:
            return self._observed(random.exponential(3 + 3 * np.sqrt(frailty[who])))

        first = next_onset(np.arange(len(frailty)), np.full(len(frailty), -float(_YEAR)))
        return alternate(first, _YEAR, length, next_onset)


def _with_transfers(random: Random, stays: pd.DataFrame) -> pd.DataFrame:
    """Record some stays as two rows that meet, as a transfer between wards is."""
    middle = stays["start"] + (stays["stop"] - stays["start"]) // 2
    moved = (random.random(len(stays)) < 0.15) & middle.notna()
    first, second = (
        stays.assign(stop=middle.where(moved, stays["stop"])),
        stays.assign(start=middle),
    )
    return pd.concat([first, second[moved]]).sort_values(["id", "start"])
