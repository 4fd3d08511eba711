"""Each variation is the analysis that its changes describe, and leaves the main run alone."""

from pathlib import Path

import numpy as np
import pytest

import pairgee_spark
from pairgee_spark import ConfigError
from pairgee_spark.config import load_config
from pairgee_spark.config.loading import varied
from tests.cohorts import RHDNASE

CHANGES = {
    "two weeks": "windows.tau=14",
    "recovery": "model.outcome=recovery",
    "ratios": "model.link=log",
}


def test_each_variation_equals_the_same_analysis_run_alone(spark, tmp_path):
    def run(folder, *overrides):
        common = [f"output.path={tmp_path / folder}", "weights.trees=20", "effects=null"]
        return pairgee_spark.run(RHDNASE, spark, [*common, *overrides])

    blocks = (f"{name}: {{{change.replace('=', ': ')}}}" for name, change in CHANGES.items())
    main = run("main", f"variations={{{', '.join(blocks)}}}")
    for shown, (name, change) in zip(main.to_dict()["variations"], CHANGES.items(), strict=True):
        alone = run("alone", change)
        assert shown["name"] == name
        np.testing.assert_allclose([row["estimate"] for row in shown["coefficients"]], alone.params)
        np.testing.assert_allclose(main.variations[name].cov_params(), alone.cov_params())
    assert "weights" in main.variations["ratios"].to_dict()["reused"]
    assert "two weeks" in Path(main.outputs["report"]).read_text()
    assert len(pairgee_spark.list_runs(tmp_path / "main")) == 1
    assert pairgee_spark.load(tmp_path / "main").to_dict() == main.to_dict()


def test_a_variation_may_give_a_block_a_path_or_a_formula():
    changes = "{a: {model: {link: log}, episodes.path: other.csv}, b: {model.formula: fev}}"
    config = load_config(RHDNASE, [f"variations={changes}"])
    a, b = varied(config, "a"), varied(config, "b")
    assert (a.model.link, a.model.formula, a.effects) == ("log", "trt + fev", config.effects)
    assert a.episodes.path == str(RHDNASE.parent / "other.csv")
    assert (b.effects.standardize, b.variations) == ({}, {})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("{windows.tua: 14}", "variations.x: windows.tua: unknown key. Did you mean 'tau'"),
        ("{windows.tau: 400}", "variations.x: windows.until: 168 is less than tau"),
        ("{output.min_count: 0}", "variations.x: output.min_count belongs to the whole run"),
        ("{}", "variations.x: it changes nothing"),
    ],
)
def test_a_mistake_in_a_variation_is_found_before_any_work(change, message):
    with pytest.raises(ConfigError, match=message):
        load_config(RHDNASE, [f"variations={{x: {change}}}"])
