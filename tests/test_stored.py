"""What users stored with an earlier release opens whole. `stored/` has a folder for each format."""

import json
import shutil

import numpy as np
import pytest

import pairgee_spark
from pairgee_spark.config import load_config
from pairgee_spark.records.result import RunRecord
from pairgee_spark.report.page import render_files
from tests.cohorts import ROOT, table_of

STORED = ROOT / "tests/stored/v1"


def test_a_format_1_run_opens_without_spark():
    result = pairgee_spark.load(STORED / "results")
    stored = json.loads((STORED / "results/result.json").read_text())
    assert {**result.to_dict(), "outputs": None} == {**stored, "outputs": None}
    assert result.config.model == load_config(STORED / "config.yml").model
    assert result.bse.tolist() == [row["std_error"] for row in stored["coefficients"]]
    assert "arm[T.usual]" in result.summary()
    assert b"arm" in render_files(RunRecord.of(stored))["report"]
    assert (result.config.history.memory, result.config.weights.outcome_trees) == ("whole", 0)
    assert result.doubly_robust is None
    assert result.weighted.params.equals(result.params)
    with pytest.raises(pairgee_spark.ConfigError, match="outcome_trees is 0"):
        result.refit(estimator="doubly_robust")


def test_a_format_1_run_predicts_and_refits_where_it_now_lies(spark, tmp_path):
    folder = shutil.copytree(STORED / "results", tmp_path / "results")
    result = pairgee_spark.load(folder, spark=spark)
    rows = table_of(result).query("at_risk == 1")
    x = np.column_stack([np.ones(len(rows)), rows["arm"] == "usual", rows["t"]])
    root = np.sqrt(rows["weight"].to_numpy())
    beta = np.linalg.lstsq(x * root[:, None], rows["pseudo"] * root, rcond=None)[0]
    np.testing.assert_allclose(result.params, beta)
    assert result.predict({"arm": "new", "t": 4})["estimate"][0] == pytest.approx(beta @ [1, 0, 4])
    assert spark.read.parquet(result.outputs["invalid"]).count() == 1

    refitted = result.refit("1")
    assert refitted.params.iloc[0] == pytest.approx(np.average(rows["pseudo"], weights=root**2))
    assert refitted.outputs["result"].startswith(str(folder))
    assert refitted.doubly_robust is None
    assert refitted.to_dict()["config"]["history"]["memory"] == "whole"
