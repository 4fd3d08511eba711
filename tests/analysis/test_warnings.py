"""Each warning on a healthy document that has been spoilt in one way."""

import copy

import pytest

from pairgee_spark.analysis.warnings import find_warnings
from pairgee_spark.config.warning_codes import WARNING_CODES

WINDOW = {"rows": 10_000, "at_risk": 8_000, "short": 0, "weight_ratio": 1.0}
WINDOW |= {"effective_size": 7_500, "max_weight": 4.0, "floored": 0}
HEALTHY = {
    "config": {
        "model": {
            "formula": "a + t",
            "outcome": "onset",
            "correlation": "independence",
            "death": None,
            "small_sample": False,
        },
        "weights": {"method": "forest"},
        "history": {"covariates": "rates", "step": 0, "lookback": None},
        "subjects": {"start": None},
    },
    "fits": {
        "unweighted": {
            "converged": True,
            "correlation_repaired": False,
            "effective_subjects": [900, 800, 70],
        }
    },
    "forest": {"always_drawn": 0},
    "coefficients": [{"term": "Intercept"}, {"term": "a"}, {"term": "t"}],
    "counts": {
        "windows": 20_000,
        "at_risk_windows": 16_000,
        "fitted_windows": 16_000,
        "fitted_subjects": 9_000,
        "events": 3_000,
        "deaths": 0,
    },
    "diagnostics": {
        "windows": [{"t": 0, **WINDOW}, {"t": 30, **WINDOW}],
        "balance": [{"predictor": "a", "smd_after": 0.02}],
    },
    "layout": {
        "covariates": [{"name": "a", "time_varying": False}],
        "windows": [{"t": 0, **WINDOW}, {"t": 30, **WINDOW}],
        "captured_events": 2_500,
        "just_left": 100,
        "has_earlier_history": True,
        "warnings": [],
    },
    "attrition": [
        {"table": "episodes", "step": "subject not in the cohort", "removed": 5, "remaining": 900}
    ],
}
SPOILT = [
    ("weights_do_not_add_up", {"diagnostics.windows.1.weight_ratio": 0.82}),
    ("weights_do_not_add_up", {"diagnostics.windows.1.weight_ratio": 1.3}),
    ("extreme_weights", {"diagnostics.windows.0.effective_size": 1_500}),
    ("extreme_weights", {"diagnostics.windows.0.floored": 200}),
    ("residual_imbalance", {"diagnostics.balance.0.smd_after": -0.2}),
    ("no_history", {"config.history.covariates": "none"}),
    ("no_history", {"layout.has_earlier_history": False}),
    ("coarse_history", {"layout.just_left": 2_000}),
    ("empty_windows", {"layout.windows.0.at_risk": 0, "diagnostics.windows.0.at_risk": 0}),
    ("sparse_terms", {"fits.unweighted.effective_subjects": [900, 2, 70]}),
    (
        "no_history",
        {
            "layout.has_earlier_history": False,
            "layout.windows.0.at_risk": 10_000,
            "attrition.0.remaining": 9_000,
        },
    ),
    ("few_trees", {"forest.always_drawn": 3}),
    ("reflective_history", {"config.history.covariates": "reflective"}),
    ("short_follow_up", {"layout.windows.1.short": 1}),
    ("few_subjects", {"counts.fitted_subjects": 40}),
    ("few_events", {"layout.captured_events": 20, "counts.events": 25}),
    ("events_missed", {"counts.events": 6_000}),
    ("missing_covariates", {"counts.fitted_windows": 12_000}),
    ("not_converged", {"fits.unweighted.converged": False}),
    ("correlation_repaired", {"fits.unweighted.correlation_repaired": True}),
    (
        "time_varying_correlation",
        {"config.model.correlation": "ar1", "layout.covariates.0.time_varying": True},
    ),
    ("death_censored", {"config.model.death": "censor", "counts.deaths": 4}),
    ("ambiguous_t", {"layout.covariates.0.name": "t"}),
    ("unmatched_episodes", {"attrition.0.removed": 5_000}),
]


def codes_after(changes):
    document = copy.deepcopy(HEALTHY)
    for path, value in changes.items():
        *parents, last = path.split(".")
        block = document
        for name in parents:
            block = block[int(name) if name.isdigit() else name]
        block[last] = value
    return [warning["code"] for warning in find_warnings(document)]


def test_a_healthy_run_has_none():
    assert codes_after({}) == []


@pytest.mark.parametrize(("code", "changes"), SPOILT)
def test_each_fault_raises_its_own_code(code, changes):
    assert codes_after(changes) == [code]
    assert code in WARNING_CODES


def test_a_leak_is_found_even_when_few_rows_are_away():
    rare = {"rows": 1_000_000, "at_risk": 990_000, "weight_ratio": 0.991, "effective_size": 989_000}
    changes = {f"diagnostics.windows.{k}.{name}": v for k in (0, 1) for name, v in rare.items()}
    assert codes_after(changes) == ["weights_do_not_add_up"]
