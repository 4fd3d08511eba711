"""A run, a resume, a refit, a variation and `transforms` give one answer, or one refusal."""

import logging
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pairgee_spark
from pairgee_spark import ConfigError, DataError, WarningError, transforms
from tests.cohorts import frailty_tables, table_of

FORMULA = "site + z + C(icd)"


@pytest.fixture(scope="module")
def tables():
    subjects, episodes = frailty_tables(150)
    random = np.random.default_rng(1)
    subjects["dod"] = subjects["end"].where(random.random(150) < 0.2) * 0.8
    subjects["site"] = random.choice(["North", "north", "South"], 150)
    subjects["icd"] = random.choice(["345.1", "345.10", "401.9"], 150)
    subjects["age"] = random.integers(40, 90, 150)
    subjects["id"] += 770_000
    return subjects.round(2), episodes.round(2).assign(id=episodes["id"] + 770_000)


@pytest.fixture(scope="module")
def config(tables, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ways")
    for name, table in zip(("subjects", "episodes"), tables, strict=True):
        table.to_csv(folder / f"{name}.csv", index=False)
    return {
        "subjects": {"path": folder / "subjects.csv", "id": "id", "end": "end", "death": "dod"}
        | {"where": "ID NOT IN (770003, 770004)"},
        "episodes": {"path": folder / "episodes.csv", "id": "id", "start": "start", "end": "end"},
        "windows": {"tau": 2},
        "history": {"lookback": 12},
        "weights": {"trees": 20},
        "model": {"formula": "site + z + icd", "death": "event"},
        "output": {"path": folder / "results"},
    }


@pytest.fixture(scope="module")
def first(spark, config):
    return pairgee_spark.run(config, spark)


@pytest.fixture(scope="module")
def fresh(spark, config):
    return pairgee_spark.run(config, spark, [f"model.formula={FORMULA}", "output.path=null"])


def found(result):
    stored = result.to_dict()
    fits = [row for fit in ("weighted", "unweighted", "doubly_robust") for row in stored[fit]]
    numbers = pd.DataFrame(fits).set_index("term")[["estimate", "std_error"]]
    sizes = [(group["value"], group["subjects"]) for group in stored["cohort"]["groups"]]
    return numbers, sorted(tuple(warning.values()) for warning in result.warnings), sizes


@pytest.mark.slow
def test_every_way_in_finds_the_same(spark, config, first, fresh, caplog):
    numbers, warnings, sizes = found(fresh)
    assumed = [message for code, message in warnings if code == "input_assumption"]
    assert sorted("'icd'" in message for message in assumed) == [False, True]
    assert not any("'icd'" in warning["message"] for warning in first.warnings)

    changes = ["model.formula=z", f"variations={{all: {{model.formula: '{FORMULA}'}}}}"]
    with pytest.raises(WarningError, match=r"variations\.all: fail_on input_assumption") as error:
        pairgee_spark.run(config, spark, [*changes, "fail_on=input_assumption", "output.path=null"])
    smaller = error.value.result
    with pytest.raises(WarningError, match="'site'") as error:
        smaller.refit(FORMULA)
    resumed = pairgee_spark.run(config, spark, [f"model.formula={FORMULA}"])
    assert "weights" in resumed.to_dict()["reused"]
    loaded = pairgee_spark.load(first.outputs["result"], spark=spark)
    for other in (resumed, smaller.variations["all"], error.value.result, loaded.refit(FORMULA)):
        pd.testing.assert_frame_equal(found(other)[0], numbers)
        assert found(other)[1:] == (warnings, sizes)

    caplog.clear()  # of the runs' progress, which is logged if an earlier test ran a command
    with caplog.at_level(logging.WARNING, "pairgee_spark"):
        fits = transforms.fit_gee(fresh.windows, FORMULA, tau=2).toPandas().set_index("term")
    pd.testing.assert_frame_equal(fits[numbers.columns], numbers)
    assert {r.code for r in caplog.records} == {code for code, _ in warnings} - {"input_assumption"}


@pytest.mark.slow
def test_without_a_published_table_the_work_data_serve_while_they_last(spark, config, first):
    result = pairgee_spark.run(config, spark, ["output.windows=false"])
    assert not list(Path(result.outputs["result"]).parent.glob("*/*.parquet"))
    pd.testing.assert_frame_equal(table_of(result), table_of(first))
    refitted = result.refit(link="log")
    assert found(refitted)[2] == found(first)[2]
    assert refitted.windows.count() == first.counts["windows"]
    shutil.rmtree(config["output"]["path"] / "work")
    with pytest.raises(DataError, match=r"output\.windows: true"):
        result.refit()


@pytest.mark.slow
def test_the_work_data_give_a_subjects_weight_as_the_case_weight(spark, config, tables):
    changes = ["output.windows=false", "output.path=null", "subjects.weight=age"]
    windows = pairgee_spark.run(config, spark, changes).windows.toPandas()
    ages = tables[0].set_index("id")["age"]
    assert windows["case_weight"].tolist() == ages[windows["subject_id"].astype(int)].tolist()


def test_every_way_in_refuses_the_same(spark, config, first):
    stored = spark.read.parquet(first.outputs["windows"])
    for way in (
        lambda: pairgee_spark.run(config, spark, ["model.correlation=ar1"]),
        lambda: first.refit(correlation="ar1"),
        lambda: transforms.fit_gee(first.windows.where("t < 8"), "z", tau=2, correlation="ar1"),
        lambda: transforms.fit_gee(stored, "z", tau=2, correlation="ar1"),
    ):
        with pytest.raises(ConfigError, match="biased when subjects die"):
            way()


def test_a_changed_weight_leaves_the_doubly_robust_fit_empty(first, caplog):
    windows = first.windows.withColumn("weight", first.windows["weight"] * (1 + first.windows["z"]))
    fits = transforms.fit_gee(windows, "1", tau=2).toPandas().set_index("fit")
    assert fits["estimate"].isna().to_dict() == {
        "weighted": False,
        "unweighted": False,
        "doubly_robust": True,
    }
    assert "case_weight" in caplog.text


def test_a_condition_on_ids_stays_out_of_what_is_shared(spark, first):
    for name in ("result", "report"):
        assert "770003" not in Path(first.outputs[name]).read_text()
    assert "770003" in pairgee_spark.load(first.outputs["result"]).config.subjects.where
    with pytest.raises(ConfigError, match=r"conditions\.json"):
        pairgee_spark.run(first.to_dict()["config"], spark)


def test_a_refit_refuses_a_frame_that_was_changed_in_place(spark, tables):
    subjects, settings = tables[0].copy(), {"weights": {"method": "none"}, "spark": spark}
    settings["subject_weight"] = "age"
    result = pairgee_spark.fit(subjects, tables[1], formula="z", tau=2, **settings)
    subjects["z"] = 1 - subjects["z"]
    subjects["age"] = subjects["age"].clip(upper=80)
    for change in ({"formula": "z + site"}, {"outcome": "recovery"}):
        with pytest.raises(DataError, match="changed since this run, in 'z', 'age'"):
            result.refit(**change)
