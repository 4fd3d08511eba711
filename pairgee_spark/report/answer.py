"""The question and the answer in plain words. A sentence claims only what its number means."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from formulaic import Formula

from pairgee_spark.report import disclosure
from pairgee_spark.report.wording import amount, listed, number, p_phrase, quantity
from pairgee_spark.stats.formula import ParsedFormula
from pairgee_spark.stats.links import Link

Document = Mapping[str, Any]
Row = Mapping[str, Any]
_MAX_FINDINGS = 8
_MAX_LEVELS = 4
_LIMITS = ("ci_low", "ci_high")


def question(document: Document) -> str:
    config = document["config"]
    variables = ParsedFormula(config["model"]["formula"]).variables
    if not variables:
        return f"How many {quantity(config)}, on average?"
    named = listed(variables) if len(variables) <= 6 else f"{len(variables)} covariates"
    return f"How do {quantity(config)} differ with {named}?"


def meaning(document: Document) -> str:
    """What is counted, which way is better, and what a death does to the count."""
    config = document["config"]
    model, windows = config["model"], config["windows"]
    recovery = model["outcome"] == "recovery"
    start, end, more = (
        ("in an episode", "the episode ends", "a slower recovery")
        if recovery
        else ("not in an episode", "the next episode begins", "longer without an episode")
    )
    death = {
        None: "",
        "censor": " Follow-up stops at death, as if dying said nothing about what would follow.",
        "event": " A death ends the count, as an episode does.",
        "competing": (
            f" Someone who dies first {'never recovers' if recovery else 'never has the episode'}"
            f" and counts as the full {amount(windows['tau'], windows['unit'])}, so more deaths "
            "can raise the count."
        ),
    }[model["death"]]
    return (
        f"For someone who is {start} when a window starts, the analysis counts the "
        f"{windows['unit']} until {end}, up to {windows['tau']:g}. More means {more}.{death}"
    )


def findings(document: Document) -> list[str]:
    """Sentences about the weighted fit, and none if it did not converge."""
    if not document["fits"]["weighted"]["converged"]:
        return []
    compared = list(_standardized(document))
    found = [sentence for _, sentence in compared]
    standardized = {_key(document, name) for name, _ in compared}
    simple, unworded = _simple_terms(document), []
    for term, positions in document["terms"].items():
        rows = [document["coefficients"][position] for position in positions]
        if term == "1":
            found += _overall(document, rows[0]) if len(document["terms"]) == 1 else []
        elif term not in simple or not all(map(_is_known, rows)):
            unworded.append(term)
        elif _key(document, simple[term]) not in standardized or len(rows) > 1:
            found += _term(document, term, simple[term], rows)
    if len(found) > _MAX_FINDINGS:
        found[_MAX_FINDINGS:] = ["The tables below hold the other comparisons."]
    if unworded:
        named = listed(unworded) if len(unworded) <= 6 else f"{len(unworded)} terms"
        found.append(
            f"The coefficients of {named} cannot be read one at a time as simple differences. To "
            f"compare chosen values in {document['config']['windows']['unit']}, set "
            "effects.standardize."
        )
    return found


def _key(document: Document, variable: str) -> str:
    """One name for all spellings of a variable. One that is no covariate is the window's start."""
    names = {covariate["name"].casefold() for covariate in document["layout"]["covariates"]}
    return variable.casefold() if variable.casefold() in names else ""


def _simple_terms(document: Document) -> dict[str, str]:
    """The terms whose coefficients are plain comparisons, each with its variable.

    That takes an intercept, and a variable that is used as it stands and in no other term.
    """
    if "1" not in document["terms"]:
        return {}
    uses: Counter[str] = Counter()
    candidates = {}
    terms: Any = Formula(document["config"]["model"]["formula"])
    for term in terms:
        for factor in term.factors:
            bare = factor.eval_method.value == "lookup"
            names = (factor.expr,) if bare else ParsedFormula(f"I({factor.expr})").variables
            uses.update({_key(document, name) for name in names})
            if len(term.factors) > 1 or len(names) != 1 or str(term) not in document["terms"]:
                continue
            coded = re.match(rf"C\(`?{re.escape(names[0])}`?[,)]", factor.expr)
            labels = [document["coefficients"][i]["term"] for i in document["terms"][str(term)]]
            if (bare and labels == [factor.expr]) or (
                (bare or coded) and all(label.startswith(f"{factor.expr}[T.") for label in labels)
            ):
                candidates[str(term)] = names[0]
    return {term: name for term, name in candidates.items() if uses[_key(document, name)] == 1}


def _is_known(row: Row) -> bool:
    return all(row[key] is not None for key in ("estimate", "std_error", *_LIMITS))


def _standardized(document: Document) -> Iterator[tuple[str, str]]:
    """Each standardised difference's variable, and its sentence."""
    rows = [r for r in document["effects"]["standardized"] if r["fit"] == "weighted"]
    rows = list(filter(_is_known, rows))
    means = {(r["variable"], r["value"]): r["estimate"] for r in rows if r["reference"] is None}
    for row in (row for row in rows if row["reference"] is not None):
        name, unit = row["variable"], document["config"]["windows"]["unit"]
        pair = [_short(means.get((name, row[key])), row) for key in ("value", "reference")]
        yield (
            name,
            (
                f"{name} = {row['value']}, against {row['reference']}, goes with "
                f"{_difference(document, row)}. Averaged over the cohort, that is {pair[0]} "
                f"against {pair[1]} {unit}.{_caution(row)}"
            ),
        )


def _overall(document: Document, row: Row) -> list[str]:
    if not _is_known(row):
        return []
    config = document["config"]
    link = Link(config["model"]["link"], config["windows"]["tau"])
    values = link.mean(np.array([row[key] for key in ("estimate", *_LIMITS)]))
    mean, low, high = (number(value, 2.5 * (values[2] - values[1])) for value in values)
    return [f"On average, {mean} {quantity(config)} (95% interval {low} to {high})."]


def _term(document: Document, term: str, variable: str, rows: list[Row]) -> list[str]:
    rare = disclosure.rare_coefficients(document).intersection(document["terms"][term])
    if rare or len(rows) > _MAX_LEVELS:
        joint = disclosure.joint_tests(document).get(term)
        test = f" The test that all are alike gives {p_phrase(joint['p_value'])}." if joint else ""
        return [f"{variable} has {len(rows) + 1} categories, compared in the table below.{test}"]
    if rows[0]["term"] == variable:
        unit = amount(1, document["config"]["windows"]["unit"])
        is_covariate = _key(document, variable)
        subjects = [f"{variable} higher by 1" if is_covariate else f"A window {unit} later"]
    else:
        levels = [row["term"].partition("[T.")[2][:-1] for row in rows]
        columns = {c["name"]: c["column"] for c in document["layout"]["covariates"]}
        others = set(document["layout"]["levels"].get(columns.get(variable), ())) - set(levels)
        reference = others.pop() if len(others) == 1 else "the reference category"
        subjects = [f"{variable} = {level}, against {reference}," for level in levels]
    say = {"identity": _difference, "log": _ratio, "logit": _direction}
    effect = say[document["config"]["model"]["link"]]
    return [
        f"{subject} goes with {effect(document, row)}.{_caution(row)}"
        for subject, row in zip(subjects, rows, strict=True)
    ]


def _short(value: float | None, row: Row) -> str:
    """With two digits of the standard error, which is all that a sentence needs."""
    return number(value, 10 * row["std_error"])


def _caution(row: Row) -> str:
    unclear = row["ci_low"] <= 0 <= row["ci_high"]
    return " The data are also compatible with no difference." if unclear else ""


def _difference(document: Document, row: Row) -> str:
    def worded(value: float) -> str:
        return f"{_short(abs(value), row)} {'fewer' if value < 0 else 'more'}"

    low, high = (worded(row[key]) for key in _LIMITS)
    if row["ci_high"] < 0:
        low, high = high, low
    if low.split()[1] == high.split()[1]:
        low = low.split()[0]
    counted = quantity(document["config"])
    return f"{worded(row['estimate'])} {counted} (95% interval {low} to {high})"


def _ratio(document: Document, row: Row) -> str:
    if max(abs(row[key]) for key in _LIMITS) > 20:
        return f"a ratio of {quantity(document['config'])} that is too extreme to state"
    ratios = [math.exp(row[key]) for key in ("estimate", *_LIMITS)]
    ratio, low, high = (_short(value, row) for value in ratios)
    if ratios[1] < 0.1:
        ratio, low, high = (f"{value:.3g}" for value in ratios)
    return f"{ratio} times as many {quantity(document['config'])} (95% interval {low} to {high})"


def _direction(document: Document, row: Row) -> str:
    estimate, low, high = (_short(row[key], row) for key in ("estimate", *_LIMITS))
    return (
        f"{'fewer' if row['estimate'] < 0 else 'more'} {quantity(document['config'])}: {estimate} "
        f"on the logit scale (95% interval {low} to {high}), which is not a number of "
        f"{document['config']['windows']['unit']}"
    )
