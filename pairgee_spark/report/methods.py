"""A methods section, written from the run's settings."""

from collections.abc import Mapping
from typing import Any

from pairgee_spark.report.wording import amount, listed

Document = Mapping[str, Any]

_HISTORY = {
    "rates": "the subject's earlier share of time at risk, event rate and length of history",
    "paper": "seven summaries of the subject's completed episodes",
    "reflective": "seven summaries of completed episodes, from the past or the future",
}
_DEATH = {
    None: "",
    "censor": "Death was treated as censoring.",
    "event": "Death counted as an event.",
    "competing": "Death was a competing event, after which the event of interest cannot occur.",
}
_CORRELATION = {"ar1": "AR(1)", "toeplitz": "Toeplitz"}


def methods(document: Document) -> list[str]:
    paragraphs = (_windows(document), _weights(document), _model(document))
    return [" ".join(filter(None, sentences)) for sentences in paragraphs]


def _windows(document: Document) -> list[str]:
    config, starts = document["config"], document["layout"]["windows"]
    model, windows = config["model"], config["windows"]
    unit, tau = windows["unit"], amount(windows["tau"], windows["unit"])
    source = config["episodes"] or config["scores"] or config["omop"]
    washout, gap = source["washout"], source["merge_gap"]
    grid = f"One window of {tau} started at time zero."
    if len(starts) > 1:
        grid = (
            f"Windows of {tau} started every {amount(windows['every'] or windows['tau'], unit)}, "
            f"from time zero to {amount(starts[-1]['t'], unit)}."
        )
    event = "the end of the current" if model["outcome"] == "recovery" else "the onset of the next"
    curve = "Aalen-Johansen" if model["death"] == "competing" else "Kaplan-Meier"
    strata = f" and each level of {listed(model['strata'])}" if model["strata"] else ""
    return [
        "The analysis used PAIR-GEE (Loe, Murray and Wu 2025).",
        _scores(config["scores"]) if config["scores"] else "",
        f"Each episode was extended by a washout of {amount(washout, unit)}." if washout else "",
        "Episodes that overlapped or "
        + (f"lay at most {amount(gap, unit)} apart" if gap else "touched")
        + " were merged.",
        grid,
        f"The outcome was the time from a window's start to {event} episode, restricted to {tau}.",
        _DEATH[model["death"]],
        f"Censoring was handled with jackknife pseudo-observations of the {curve} restricted "
        f"mean, among those at risk in each window{strata}. This assumes that, within those "
        "groups, censoring is unrelated to the outcome and the covariates.",
    ]


def _scores(scores: Mapping[str, Any]) -> str:
    value = "the change from baseline in " * scores["relative_to_baseline"] + scores["value"]
    reached = scores["reached"].replace("_", " ")
    return f"An episode was a period in which {value} was {reached} {scores['threshold']:g}."


def _weights(document: Document) -> list[str]:
    config, forest = document["config"], document["forest"]
    if forest is None:
        return ["No weights were fitted: each window in which a subject was at risk counted once."]
    history = document["layout"]["history"]
    seen = [row["predictor"] for row in document["diagnostics"]["balance"]]
    predictors = ["the window's start", *(n for n in dict.fromkeys(seen[1:]) if n not in history)]
    step = amount(config["history"]["step"], config["windows"]["unit"])
    recipe = _HISTORY.get(config["history"]["covariates"])
    return [
        "The probability of being at risk at a window's start was estimated out of bag by a "
        f"random forest ({forest['trees']:,} trees, minimum leaf size {forest['min_leaf']}, "
        f"maximum depth {forest['max_depth']}, seed {forest['seed']}) from {listed(predictors)}"
        + (f", together with {recipe}." if recipe else "."),
        f"A change of state at a window's start entered that history as if {step} earlier."
        if config["history"]["step"]
        else "",
        "Windows at risk were weighted by the inverse of that probability, which was floored at "
        f"{config['weights']['min_probability']:g}. This assumes that, given those predictors, "
        "being at risk says nothing more about the time to the event.",
    ]


def _model(document: Document) -> list[str]:
    model, df = document["config"]["model"], document["fits"]["weighted"]["df"]
    correlation = _CORRELATION.get(model["correlation"], model["correlation"])
    return [
        f"The pseudo-observations were regressed on {model['formula']} by generalised estimating "
        f"equations, with the {model['link']} link and the {correlation} working correlation.",
        "Windows with a missing covariate were left out.",
        "Standard errors are sandwich estimates, clustered by subject"
        + (", with a small-sample correction and t intervals." if df else "."),
        "They treat the weights and the pseudo-observations as known, not as estimated.",
        "Intervals and p-values are not adjusted for multiple comparisons.",
    ]
