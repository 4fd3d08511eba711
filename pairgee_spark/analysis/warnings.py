"""When not to trust a result. Each check reads the finished document and says what to do."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pairgee_spark.stats.formula import ParsedFormula

Document = Mapping[str, Any]
Found = Iterator[tuple[str, str]]

_SMALL_CORRECTION = 0.75
"""Weights should stand in for all the rows not at risk. Below this share, they do not."""
_RATIO_TOLERANCE = 0.1
_IMBALANCE = 0.1
_FEW_SUBJECTS = 50
_EVENTS_PER_COEFFICIENT = 10
_SUBJECTS_PER_COEFFICIENT = 10
_COARSE = 0.25


def find_warnings(document: Document) -> list[dict[str, str]]:
    checks = (_model, _weights, _balance, _history, _information, _data)
    found = [{"code": code, "message": text} for check in checks for code, text in check(document)]
    return found + document["layout"]["warnings"]


def _model(document: Document) -> Found:
    model, fits = document["config"]["model"], document["fits"]
    failed = [name for name, fit in fits.items() if not fit["converged"]]
    if failed:
        yield (
            "not_converged",
            f"The {' and the '.join(failed)} fit did not converge, so do not use its numbers. "
            "With a log or logit link, look for a category with no events; otherwise use a "
            "simpler model.correlation or raise model.max_iterations.",
        )
    if any(fit["correlation_repaired"] for fit in fits.values()):
        yield (
            "correlation_repaired",
            f"The estimated {model['correlation']} correlation was not safely positive definite, "
            "and was shrunk towards independence. Prefer a simpler model.correlation.",
        )
    variables = ParsedFormula(model["formula"]).variables
    covariates = [c for c in document["layout"]["covariates"] if c["name"] in variables]
    varying = [covariate["name"] for covariate in covariates if covariate["time_varying"]]
    if varying and model["correlation"] != "independence":
        yield (
            "time_varying_correlation",
            f"A working correlation can bias the coefficients of time-varying covariates "
            f"({', '.join(varying)}; Pepe and Anderson 1994). Compare with 'independence'.",
        )
    if any(covariate["name"] == "t" for covariate in covariates):
        yield (
            "ambiguous_t",
            "The formula's t is your own column of that name. For the window's start, write "
            "window_start.",
        )
    if model["death"] == "censor" and document["counts"]["deaths"]:
        yield (
            "death_censored",
            "Deaths are treated as censoring, which assumes that dying says nothing about the "
            "event. If the sickest die, compare with model.death 'competing' or 'event'.",
        )


def _weights(document: Document) -> Found:
    if document["config"]["weights"]["method"] == "none":
        return
    windows = pd.DataFrame(document["diagnostics"]["windows"]).query("at_risk > 0")
    rows, total = windows["rows"], windows["weight_ratio"] * windows["rows"]
    away, squares = rows - windows["at_risk"], (total**2 / windows["effective_size"]).fillna(0)
    # Were the weights right, a window's total would vary around its rows by about Σ w(w − 1).
    variance = np.maximum(squares - total, away)
    shortfall = rows - total
    made_up = 1 - shortfall.sum() / max(away.sum(), 1)
    off = (shortfall.abs() > _RATIO_TOLERANCE * rows) & (shortfall**2 > 16 * variance)
    overall = shortfall.sum() ** 2 > 9 * variance.sum() and abs(made_up - 1) > 1 - _SMALL_CORRECTION
    if overall or off.any():
        worst = windows.loc[(shortfall.abs() / np.sqrt(variance.clip(lower=1))).idxmax()]
        cause = (
            "Either a predictor reveals who is at risk, or some kinds of subject are never at "
            "risk, and part of the bias remains. Look at the predictor importance: remove what "
            "is measured only during or outside episodes, or restrict the cohort."
            if worst["weight_ratio"] < 1
            else "The probabilities are too noisy, and the fit may over-correct. Raise "
            "weights.trees or weights.min_leaf."
        )
        yield (
            "weights_do_not_add_up",
            f"The weights stand in for {made_up:.0%} of the rows that are not at risk, not 100%; "
            f"at t = {worst['t']:g} they sum to {worst['weight_ratio']:.2f} of the rows. {cause}",
        )
    at_risk = windows["at_risk"].sum()
    efficiency = total.sum() ** 2 / squares.sum() / at_risk
    floored = windows["floored"].sum() / at_risk
    if efficiency < 0.5 or floored > 0.01:
        yield (
            "extreme_weights",
            f"The largest weight is {windows['max_weight'].max():.0f}, the effective sample is "
            f"{efficiency:.0%} of the at-risk rows, and {floored:.1%} of them were floored. A few "
            "rows drive the weighted fit. See how it moves with a larger weights.min_probability "
            "or weights.min_leaf, or restrict the cohort to subjects who can be at risk.",
        )
    if document["forest"] and document["forest"]["always_drawn"]:
        yield (
            "few_trees",
            "Some subjects were drawn by every tree, and got their window's share at risk as "
            "their probability. Raise weights.trees.",
        )


def _balance(document: Document) -> Found:
    if document["config"]["weights"]["method"] == "none":
        return
    effective = sum(window["effective_size"] for window in document["diagnostics"]["windows"])
    chance = 3 * np.sqrt(max(1 / effective - 1 / document["counts"]["windows"], 0))
    gaps: dict[str, float] = {}
    for row in document["diagnostics"]["balance"]:
        if abs(row["smd_after"]) > max(_IMBALANCE, chance, gaps.get(row["predictor"], 0)):
            gaps[row["predictor"]] = abs(row["smd_after"])
    if gaps:
        worst = sorted(gaps, key=gaps.__getitem__, reverse=True)[:4]
        yield (
            "residual_imbalance",
            "After weighting, the at-risk rows still differ from all rows in "
            f"{', '.join(f'{name} ({gaps[name]:.2f} SD)' for name in worst)}, so some bias "
            "remains. Try a smaller weights.min_leaf or a larger weights.max_depth, or restrict "
            "the cohort to subjects who can be at risk.",
        )


def _history(document: Document) -> Found:
    if document["forest"] is None:
        return
    history, counts, layout = document["config"]["history"], document["counts"], document["layout"]
    covariates, first = history["covariates"], layout["windows"][0]
    if covariates == "reflective":
        yield (
            "reflective_history",
            "Reflective history looks into the future, which contains the outcome, and can do "
            "worse than no weights. Use history.covariates 'rates'.",
        )
    away = 1 - first["at_risk"] / first["rows"]
    if covariates == "none":
        yield (
            "no_history",
            "Without history covariates the weights cannot tell frail subjects from robust ones, "
            "and most of the bias remains. Use history.covariates 'rates'.",
        )
    elif 0.1 < away < 1 and not layout["has_earlier_history"]:
        yield (
            "no_history",
            f"{away:.0%} of subjects are not at risk at time zero, and no earlier history tells "
            "the forest who they are, so the first windows stay biased. Give history.lookback or "
            "subjects.history_start if earlier episodes are known, or start follow-up later.",
        )
    elif not layout["has_earlier_history"] and _has_unused_history(document):
        yield (
            "no_history",
            "Many episodes lie before time zero, but the forest does not see them, because it "
            "cannot tell how far back they are complete. Set history.lookback or "
            "subjects.history_start, or history.lookback: 0 to leave them out.",
        )
    coarse = layout["just_left"] > _COARSE * (counts["windows"] - counts["at_risk_windows"])
    if coarse and covariates == "rates" and not history["step"]:
        yield (
            "coarse_history",
            "Many of those not at risk changed state exactly at a window's start, as in a weekly "
            "panel. The history misses that change, so part of the bias remains. Set history.step "
            "to the time between observations.",
        )


def _has_unused_history(document: Document) -> bool:
    """Whether many episodes are neither events of the follow-up nor under way at its start."""
    config, first = document["config"], document["layout"]["windows"][0]
    indexed = isinstance((config["subjects"] or {}).get("start"), Mapping)
    if indexed or config["history"]["lookback"] == 0 or config["model"]["outcome"] != "onset":
        return False
    merged = [step for step in document["attrition"] if step["table"] == "episodes"][-1][
        "remaining"
    ]
    return merged - document["counts"]["events"] - (first["rows"] - first["at_risk"]) > merged / 4


def _information(document: Document) -> Found:
    counts, windows = document["counts"], document["layout"]["windows"]
    coefficients = len(document["coefficients"])
    if counts["fitted_subjects"] < max(_FEW_SUBJECTS, _SUBJECTS_PER_COEFFICIENT * coefficients):
        remedy = "Use fewer terms"
        if not document["config"]["model"]["small_sample"]:
            remedy += ", and set model.small_sample"
        yield (
            "few_subjects",
            f"There are few subjects for {coefficients} coefficients, so the sandwich errors may "
            f"be too small. {remedy}.",
        )
    support = zip(
        document["coefficients"], document["fits"]["unweighted"]["effective_subjects"], strict=True
    )
    sparse = [row["term"] for row, subjects in support if subjects < _SUBJECTS_PER_COEFFICIENT]
    if sparse:
        yield (
            "sparse_terms",
            f"Only a handful of subjects determine {', '.join(sparse[:6])}"
            f"{' and more' if len(sparse) > 6 else ''}, so those intervals and tests can be far "
            "too confident. Merge rare categories, the reference too, and look for outliers.",
        )
    empty = [window["t"] for window in windows if not window["at_risk"]]
    if empty:
        yield (
            "empty_windows",
            f"Nobody is at risk in {len(empty)} of {len(windows)} windows (the first at t = "
            f"{empty[0]:g}), and no weights can fill those. Read the result as describing the "
            "other windows.",
        )
    captured = document["layout"]["captured_events"]
    if captured < _EVENTS_PER_COEFFICIENT * coefficients:
        yield (
            "few_events",
            f"The windows hold fewer than {_EVENTS_PER_COEFFICIENT} events for each of the "
            f"{coefficients} coefficients, so the intervals are unreliable. Use fewer terms or a "
            "longer windows.tau.",
        )
    if counts["events"] and captured < counts["events"] / 2:
        yield (
            "events_missed",
            f"Only {captured / counts['events']:.0%} of the events in follow-up are the first "
            "event of some window, which costs precision. Lower windows.every, or raise "
            "windows.until.",
        )
    short = [window["t"] for window in windows if window["short"]]
    if short:
        yield (
            "short_follow_up",
            f"In {len(short)} of {len(windows)} windows (the first at t = {short[0]:g}), follow-up "
            "of the at-risk rows, or of a stratum, ends before tau. The curve is carried flat, "
            "which overstates the restricted mean. Lower windows.until or windows.tau, or use "
            "coarser model.strata.",
        )


def _data(document: Document) -> Found:
    counts = document["counts"]
    missing = 1 - counts["fitted_windows"] / counts["at_risk_windows"]
    if missing > 0.1:
        yield (
            "missing_covariates",
            f"{missing:.0%} of the at-risk windows left the fit for a missing covariate, and the "
            "weights do not correct for that. Fill the gaps, raise max_age, or drop the covariate.",
        )
    step = next(s for s in document["attrition"] if s["step"] == "subject not in the cohort")
    unmatched = step["removed"] / max(step["removed"] + step["remaining"], 1)
    narrowed = any(s["removed"] for s in document["attrition"] if s["table"] == "subjects")
    if unmatched > 0.5 and not narrowed:
        yield (
            "unmatched_episodes",
            f"{unmatched:.0%} of the episodes belong to no subject. That is fine for a cohort cut "
            "from a larger table; otherwise check that both tables spell their ids the same way.",
        )
