"""A result as plain text for a terminal, and as a table for a notebook."""

import html
from collections.abc import Mapping
from typing import Any

from pairgee_spark.records.notices import AttritionStep, Notice
from pairgee_spark.report.text import attrition_text, text_table, warning_text
from pairgee_spark.report.wording import (
    effect_label,
    interval,
    number,
    p_value,
    quantity,
    scale_note,
)

Document = Mapping[str, Any]


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def summarise(document: Document, *, warnings: bool = True) -> Summary:
    blocks = [_heading(document), _coefficients(document), _effects(document)]
    blocks += [
        _weights(document),
        attrition_text([AttritionStep(**s) for s in document["attrition"]]),
    ]
    if warnings:
        blocks += [warning_text(Notice(**warning)) for warning in document["warnings"]]
    return Summary("\n\n".join(block for block in blocks if block))


def _heading(document: Document) -> str:
    counts, model = document["counts"], document["config"]["model"]
    lines = [
        f"PAIR-GEE: {quantity(document['config'])}",
        f"{counts['subjects']:,} subjects, {counts['windows']:,} windows, "
        f"{counts['at_risk_windows']:,} at risk; {model['link']} link, {model['correlation']}",
        scale_note(document["config"]),
    ]
    if not all(fit["converged"] for fit in document["fits"].values()):
        lines.append("NOT CONVERGED: do not use these numbers.")
    return "\n".join(line for line in lines if line)


def _estimate(row: Mapping[str, Any]) -> list[str]:
    error = row["std_error"]
    return [number(row["estimate"], error), number(error, error), interval(row)]


def _coefficients(document: Document) -> str:
    tables = [
        text_table(
            [title, "estimate", "std error", "95% interval", "p"],
            [[row["term"], *_estimate(row), p_value(row["p_value"])] for row in document[key]],
        )
        for title, key in (("Weighted", "coefficients"), ("Unweighted", "unweighted"))
    ]
    joint = [test for test in document["term_tests"] if test["df"] > 1]
    if joint:
        rows = [
            [t["term"], number(t["statistic"]), str(t["df"]), p_value(t["p_value"])] for t in joint
        ]
        tables.append(text_table(["Joint tests (weighted)", "chi-square", "df", "p"], rows))
    return "\n\n".join(tables)


def _effects(document: Document) -> str:
    rows = [
        [effect_label(kind, row), *_estimate(row)]
        for kind, found in document["effects"].items()
        for row in found
        if row["fit"] == "weighted"
    ]
    header = ["Effects (weighted)", "estimate", "std error", "95% interval"]
    return text_table(header, rows) if rows else ""


def _weights(document: Document) -> str:
    diagnostics = document["diagnostics"]
    if document["forest"] is None:
        return "Weights: none were fitted, so the two fits are the same."
    windows = diagnostics["windows"]
    mean = sum(w["weight_ratio"] * w["rows"] for w in windows) / document["counts"]["windows"]
    auc = "" if diagnostics["auc"] is None else f", out-of-bag AUC {diagnostics['auc']:.2f}"
    largest = max(window["max_weight"] for window in windows)
    return f"Weights: mean {mean:.3f} over all windows, largest {largest:.1f}{auc}"
