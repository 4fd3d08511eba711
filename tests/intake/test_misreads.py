"""Inputs that were once misread in silence: each gives the right fit, or says what to change.

The data are synthetic. The coefficients come from a slow, literal implementation of the method.
"""

import re
from pathlib import Path

import pandas as pd
import pytest

import pairgee_spark
from pairgee_spark.cli.check import check
from pairgee_spark.config import load_config
from pairgee_spark.errors import PairGeeError
from pairgee_spark.simulation import SCENARIOS, scenario
from pairgee_spark.simulation.generate import simulate
from tests.intake.support import GUARDS

CASES = Path(__file__).parents[1] / "cases" / "misreads"
CLEAN = [25.922079, 1.686956, -0.083245]
WITH_DEATHS = [25.667641, 1.847090, -0.083005]
OTHER_DEATHS = [25.928954, 1.300980, -0.084823]
FILTERED = [27.512666, 2.417033, -0.115119]

FITS = [
    ("parquet-duration/config", [], CLEAN),
    ("parquet-duration/config-pandas", [], CLEAN),
    ("parquet-duration/config-all-durations", [], CLEAN),
    ("numeric-timestamps/config", [], CLEAN),
    ("id-in-exponent-form/config", [], CLEAN),
    ("where-on-numeric-codes/config", [], FILTERED),
    ("where-on-numeric-codes/config-parquet", [], FILTERED),
    ("where-on-numeric-codes/config-length", [], CLEAN),
    ("fractional-tau/config", [], [0.156435, 0.003137, -0.000053]),
    ("fractional-tau/config-30-days-in-years", [], [value / 365.25 for value in CLEAN]),
    ("r-exports/config", [], CLEAN),
    ("parquet-unused-types/config", [], CLEAN),
    ("parquet-unused-types/config-interval", [], CLEAN),
    ("parquet-unused-types/config-null-column", [], CLEAN),
    ("parquet-unused-types/config-uuid", [], CLEAN),
    # The rest follow the advice of a refusal.
    ("r-exports/config-ifelse", ["subjects.date_format=r"], WITH_DEATHS),
    ("death-flag-or-placeholder/config", ["subjects.missing_times=[1900-01-01]"], OTHER_DEATHS),
    (
        "death-flag-or-placeholder/config-01",
        ["subjects.death=null", "subjects.died=died"],
        WITH_DEATHS,
    ),
]
REFUSALS = [
    ("numeric-timestamps/config", ["episodes.date_format=null"], "'start'.*: yyyyMMddHHmm"),
    ("numeric-timestamps/config-death-month", [], "'dod' holds a year and a month"),
    ("death-flag-or-placeholder/config", [], r"'dod' holds 1900-01-01.*missing_times"),
    ("death-flag-or-placeholder/config-01", [], "'died' holds a flag.*subjects.died"),
    ("death-flag-or-placeholder/config-flag", [], "'died' holds a flag.*subjects.died"),
    ("end-9999/config", [], "'end' holds 9999-12-31.*Set cutoff"),
    ("excel-swapped-dates/config", [], "'entry'.*day and month swapped"),
    ("r-exports/config-ifelse", [], "'dod'.*true years: r gives 2021"),
    ("r-exports/config-ifelse-sas", [], "all 20 deaths in 'dod'.*before time zero"),
    ("formula-messages/config-power", [], r"write I\(age\^2\)"),
    ("no-events/config", [], "no window holds"),
    ("nobody-at-risk/config", [], "at risk|episodes: "),
]


def configured(case, folder, overrides=()):
    return load_config(CASES / f"{case}.yml", [f"output.path={folder}", *overrides])


def fitted(spark, case, folder, overrides=()):
    return pairgee_spark.run(CASES / f"{case}.yml", spark, [f"output.path={folder}", *overrides])


@pytest.mark.slow
@pytest.mark.parametrize(("case", "overrides", "expected"), FITS, ids=[case[0] for case in FITS])
def test_the_right_fit(spark, tmp_path, case, overrides, expected):
    result = fitted(spark, case, tmp_path, overrides)
    assert list(result.params) == pytest.approx(expected, abs=1e-6)
    assert not GUARDS & {warning["code"] for warning in result.to_dict()["warnings"]}


@pytest.mark.parametrize(("case", "overrides", "words"), REFUSALS, ids=[r[0] for r in REFUSALS])
def test_check_refuses(spark, tmp_path, case, overrides, words):
    with pytest.raises(PairGeeError, match=words):
        check(configured(case, tmp_path, overrides), spark)


@pytest.mark.parametrize(
    ("case", "table"),
    [
        ("config-repeat", "episodes"),
        pytest.param("config-control", "episodes", marks=pytest.mark.slow),
        pytest.param("config", "scores", marks=pytest.mark.slow),
    ],
)
def test_check_warns_of_unmatched_rows(spark, tmp_path, case, table):
    found = check(configured(f"unmatched-warning/{case}", tmp_path), spark)["warnings"]
    (warning,) = (warning for warning in found if warning["code"] in GUARDS)
    assert warning["code"] == "unmatched_episodes"
    assert re.match(rf"{table}: \d+% of the {table} belong to no subject", warning["message"])


@pytest.mark.slow
@pytest.mark.parametrize("case", ["config", "config-caret"])
def test_formulas_as_r_users_type_them_are_valid(spark, tmp_path, case):
    found = check(configured(f"formula-messages/{case}", tmp_path), spark)
    assert found["counts"]["windows"] == 360


@pytest.mark.slow
def test_a_cutoff_ends_open_follow_up(spark, tmp_path):
    result = fitted(spark, "end-9999/config", tmp_path, ["cutoff=120"])
    assert result.params["trt"] == pytest.approx(1.510063, abs=1e-6)


@pytest.mark.slow
def test_a_declared_order_sets_the_reference(spark, tmp_path):
    subjects, episodes = (
        pd.read_csv(CASES / "categorical-order" / f"{name}.csv")
        for name in ("subjects", "episodes")
    )
    subjects["dose"] = pd.Categorical(subjects["dose"], ["none", "low", "high"], ordered=True)
    keys = {"tau": 30, "until": 90, "episode_end": "stop", "weights": {"method": "none"}}
    for formula, expected in [("C(dose, contr.poly)", -1.9728), ("I(dose >= 'low')", -2.9911)]:
        result = pairgee_spark.fit(subjects, episodes, formula=formula, spark=spark, **keys)
        assert result.params.iloc[1] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_no_scenario_raises_a_guard(spark, tmp_path, name):
    simulate(spark, scenario(name), 1_000, 1, str(tmp_path), "parquet")
    found = check(load_config(tmp_path / "config.yml"), spark)["warnings"]
    assert [w for w in found if w["code"] in {*GUARDS, "input_assumption"}] == []
