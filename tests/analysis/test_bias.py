"""Known truths: the weights remove the bias, and the warnings say when they cannot."""

from pathlib import Path

import numpy as np
import pytest

import pairgee_spark
from tests.cohorts import codes, frailty_tables, simulated

FEW_TREES = ["weights.trees=60"]


def group_bias(fit, truth):
    return np.abs((fit.params - truth).cumsum()).max()


@pytest.fixture(scope="module")
def frail(spark, tmp_path_factory):
    return simulated(spark, tmp_path_factory.mktemp("frailty"), "frailty", 20_000, FEW_TREES)


def test_the_weights_remove_a_frailtys_bias_and_raise_no_warning(frail):
    result, truth = frail
    assert group_bias(result.unweighted, truth) > 0.035
    assert group_bias(result, truth) < 0.2 * group_bias(result.unweighted, truth)
    windows = result.diagnostics["windows"]
    assert np.average(windows["weight_ratio"], weights=windows["rows"]) == pytest.approx(
        1, abs=0.02
    )
    assert result.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize("correlation", ["exchangeable", "ar1", "toeplitz", "unstructured"])
def test_no_working_correlation_brings_the_bias_back(frail, correlation):
    result, truth = frail
    refitted = result.refit(correlation=correlation)
    assert refitted.converged
    assert group_bias(refitted, truth) < 0.01


def test_without_a_frailty_the_weights_do_no_harm(spark, tmp_path):
    result, truth = simulated(spark, tmp_path, "frailty", 10_000, FEW_TREES, frailty="none")
    assert group_bias(result, result.unweighted.params) < 0.003
    assert (np.abs(result.params - truth) < 3 * result.bse).all()


def test_a_predictor_that_reveals_who_is_at_risk_fails_a_scheduled_job(spark):
    subjects, episodes = frailty_tables(1_500)
    changes = episodes.melt("id", var_name="edge", value_name="when").dropna()
    changes["on_ward"] = (changes["edge"] == "start") * 1.0
    with pytest.raises(pairgee_spark.WarningError, match="a predictor reveals") as raised:
        pairgee_spark.fit(
            subjects,
            episodes,
            formula="z",
            tau=1,
            history={"lookback": 12},
            measurements=[{"data": changes, "id": "id", "time": "when", "columns": ["on_ward"]}],
            weights={"covariates": ["on_ward"], "trees": 40},
            fail_on=["weights_do_not_add_up"],
            spark=spark,
        )
    result = raised.value.result
    assert {"weights_do_not_add_up", "residual_imbalance"} <= codes(result)
    assert result.diagnostics["importance"]["predictor"][0] == "on_ward"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ehr", {}),
        pytest.param("ehr", {"continuous": True}, marks=pytest.mark.slow),
        ("caregivers", {}),
        pytest.param("independent", {}, marks=pytest.mark.slow),
        pytest.param("paper", {}, marks=pytest.mark.slow),
    ],
)
def test_a_scenario_runs_as_written_and_gives_its_truth(spark, tmp_path, name, options):
    result, truth = simulated(spark, tmp_path, name, 8_000, FEW_TREES, **options)
    assert set(result.params.index) == set(truth.index)
    assert (np.abs(result.params - truth) / result.bse).max() < 3.5
    assert result.warnings == []
    assert not result.to_dict()["memory"]["recent"]


def test_a_drifting_risk_needs_the_learnt_memory(spark, tmp_path):
    result, truth = simulated(spark, tmp_path, "drift", 30_000, FEW_TREES, rho=0.85)
    assert result.to_dict()["memory"]["recent"]
    assert result.warnings == []
    whole = pairgee_spark.run(tmp_path / "config.yml", spark, [*FEW_TREES, "history.memory=whole"])
    unweighted = group_bias(result.unweighted, truth)
    assert group_bias(whole, truth) > 0.6 * unweighted > 0.012
    assert max(group_bias(fit, truth) for fit in (result, result.doubly_robust)) < unweighted / 3


def test_without_drift_the_weights_are_those_of_the_whole_history(spark, frail):
    result, _ = frail
    assert not result.to_dict()["memory"]["recent"]
    config = Path(result.config.subjects.path).with_name("config.yml")
    overrides = ["history.memory=whole", "weights.outcome_trees=0", "output.path=whole"]
    whole = pairgee_spark.run(config, spark, [*FEW_TREES, *overrides])
    np.testing.assert_allclose(whole.params, result.params, rtol=1e-12)
