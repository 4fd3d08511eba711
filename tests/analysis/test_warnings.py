"""Each warning on a healthy document that has been spoilt in one way."""

import copy

import pytest

from pairgee_spark.analysis.warnings import find_warnings
from pairgee_spark.config.warning_codes import WARNING_CODES
from tests.report.report_document import document, record, steps, window

TERMS = {"1": {"Intercept": 25.0}, "trt": {"trt": 0.5}, "t": {"t": 0.1}}
HEALTHY = document("trt + t", TERMS)
for block in ("diagnostics", "layout"):
    HEALTHY[block]["windows"] = [
        {**window(t, 10_000, 8_000), "effective_size": 7_500} for t in (0, 30)
    ]
HEALTHY["counts"] |= {"windows": 20_000, "at_risk_windows": 16_000, "fitted_windows": 16_000}
HEALTHY["counts"] |= {"fitted_subjects": 9_000, "events": 3_000, "deaths": 0}
HEALTHY["layout"] |= {"captured_events": 2_500, "just_left": 100}
HEALTHY["attrition"] = steps("episodes", 905, ("subject not in the cohort", 5))[1:]
HEALTHY["fits"]["doubly_robust"]["difference_errors"] = [0.03] * 3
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
    ("estimators_disagree", {"doubly_robust.1.estimate": 0.62}),
]


def codes_after(changes):
    source = copy.deepcopy(HEALTHY)
    for path, value in changes.items():
        *parents, last = path.split(".")
        block = source
        for name in parents:
            block = block[int(name) if name.isdigit() else name]
        block[last] = value
    return [warning.code for warning in find_warnings(record(source))]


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


@pytest.mark.parametrize(
    "changes",
    [
        {"doubly_robust.1.estimate": 0.595},  # beyond chance, but within a standard error
        {"doubly_robust.1.estimate": 0.62, "fits.doubly_robust.difference_errors": [0.06] * 3},
        {"doubly_robust.1.estimate": 0.62, "config.model.estimator": "doubly_robust"},
    ],
)
def test_the_estimators_may_differ_by_chance_or_by_little_or_once_the_remedy_is_taken(changes):
    assert codes_after(changes) == []


@pytest.mark.parametrize(
    ("recent", "ratio", "warns"), [(True, 0.98, False), (False, 0.98, True), (True, 0.97, True)]
)
def test_a_recent_memory_may_leave_the_weights_a_little_short(recent, ratio, warns):
    own = {"rows": 1_000_000, "at_risk": 950_000, "weight_ratio": ratio, "effective_size": 940_000}
    changes = {f"diagnostics.windows.{k}.{name}": v for k in (0, 1) for name, v in own.items()}
    assert (
        codes_after({**changes, "memory": {"recent": recent}}) == ["weights_do_not_add_up"] * warns
    )
