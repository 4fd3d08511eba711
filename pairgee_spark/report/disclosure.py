"""What a page may show of a run: no small count, and nothing that gives one back.

A count is small from 1 to `output.min_count` - 1. `docs/report.md` states the rules and limits.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pairgee_spark.config.warning_codes import WARNING_CODES

Document = Mapping[str, Any]
MAX_POINTS = 120
"""More windows than this are pooled for drawing, whatever their counts."""


def threshold(document: Document) -> int:
    return document["config"]["output"]["min_count"]


def is_small(count: float, limit: int) -> bool:
    return 0 < count < limit


def roughly(count: int, limit: int) -> str:
    """A count rounded so that its difference from an exact one on the page is not exact."""
    if is_small(count, limit):
        return f"<{limit}"
    step = max(limit - 1, 1)
    return f"about {round(count / step) * step:,}" if count and step > 1 else f"{count:,}"


@dataclass(frozen=True)
class Step:
    step: str
    removed: str
    remaining: str


def attrition(document: Document) -> dict[str, list[Step]]:
    """Each table's steps as text, without those that removed nothing.

    One end of a table is exact. Every other total is the range that a reader could work out from
    that end and the removals shown, so it adds nothing. The exact end is the one that another
    table could give away: the rows read, or the subjects that the windows were built from.
    """
    tables: dict[str, list[Mapping[str, Any]]] = {}
    for step in document["attrition"]:
        if step["table"] not in tables or step["removed"]:
            tables.setdefault(step["table"], []).append(step)
    read = [steps[0]["remaining"] for name, steps in tables.items() if name != "windows"]
    shown = {}
    for name, steps in tables.items():
        from_last = name == "subjects" and read.count(steps[0]["remaining"]) == 1
        shown[name] = (_from_last if from_last else _from_first)(steps, threshold(document))
    return shown


def _bounds(count: int, limit: int) -> np.ndarray:
    return np.array([1, limit - 1] if is_small(count, limit) else [count, count])


def _text(bounds: np.ndarray, limit: int) -> str:
    low, high = bounds.tolist()
    if high < limit and high > 0:
        return f"<{limit}"
    return f"{low:,}" if low == high else f"{max(low, 0):,}–{high:,}"


def _from_last(steps: Sequence[Mapping[str, Any]], limit: int) -> list[Step]:
    left, shown = _bounds(steps[-1]["remaining"], limit), []
    for step in reversed(steps):
        removed = _bounds(step["removed"], limit)
        shown.append(Step(step["step"], _text(removed, limit), _text(left, limit)))
        left = left + removed
    return shown[::-1]


def _from_first(steps: Sequence[Mapping[str, Any]], limit: int) -> list[Step]:
    left = _bounds(steps[0]["remaining"], limit)
    shown = [Step(steps[0]["step"], "0", _text(left, limit))]
    for step in steps[1:]:
        removed = _bounds(step["removed"], limit)
        after = left - removed[::-1]
        # With few rows before or after a removal, even calling it small or large says too much.
        few_before, few_after = left[0] < 2 * limit, after[0] < limit and after.any()
        if limit > 1 and (few_before or few_after):
            bound = max(left[1], limit) if few_before else limit + after[1] - after[0]
            return shown + [Step(s["step"], "withheld", f"<{bound}") for s in steps[len(shown) :]]
        left = after
        shown.append(Step(step["step"], _text(removed, limit), _text(left, limit)))
    return shown


def pool(cells: pd.DataFrame, limit: int) -> np.ndarray | None:
    """A group number for each row, joining neighbours until no column's sum is small.

    None when even the totals are small. Unlike a blank cell, a group cannot be taken apart by
    subtracting the others from a total.
    """
    counts, least = cells.to_numpy(), -(-len(cells) // MAX_POINTS)
    totals = np.vstack([np.zeros(counts.shape[1]), counts.cumsum(axis=0)]).tolist()

    def safe(start: int, stop: int) -> bool:
        sums = (b - a for a, b in zip(totals[start], totals[stop], strict=True))
        return not any(is_small(count, limit) for count in sums)

    starts = [0]
    for row in range(1, len(counts)):
        if row - starts[-1] >= least and safe(starts[-1], row):
            starts.append(row)
    while starts and not safe(starts[-1], len(counts)):
        starts.pop()
    return np.searchsorted(starts, np.arange(len(counts)), side="right") if starts else None


def windows(document: Document, counts: Sequence[str]) -> pd.DataFrame:
    """The windows, pooled until none of `counts` (at_risk, away, events, event_free) is small.

    Columns: `first` and `last` start, `share` at risk, `weight_ratio`, `weighted` and
    `unweighted` mean. Shares are rounded, so that they do not spell out their denominators.
    """
    rows = pd.DataFrame(document["diagnostics"]["windows"], dtype=float)
    weight = rows["weight_ratio"] * rows["rows"]
    rows = rows.assign(
        away=rows["rows"] - rows["at_risk"],
        event_free=rows["at_risk"] - rows["events"],
        weight=weight,
        weighted=rows["mean_weighted"] * weight,
        unweighted=rows["mean_unweighted"] * rows["at_risk"],
    )
    groups = _grouped(rows, counts, threshold(document))
    sums = groups.sum(min_count=1)
    return pd.DataFrame(
        {
            "first": groups["t"].min(),
            "last": groups["t"].max(),
            "share": (sums["at_risk"] / sums["rows"]).round(3),
            "weight_ratio": (sums["weight"] / sums["rows"]).round(3),
            "weighted": sums["weighted"] / sums["weight"],
            "unweighted": sums["unweighted"] / sums["at_risk"],
        }
    )


def calibration(document: Document) -> pd.DataFrame:
    """`predicted` and `observed` shares at risk, in pooled tenths of the rows."""
    found = document["diagnostics"]["calibration"]
    rows = pd.DataFrame(found, columns=["rows", "predicted", "observed"], dtype=float)
    at_risk = (rows["observed"] * rows["rows"]).round()
    rows = rows.assign(
        predicted=rows["predicted"] * rows["rows"], observed=at_risk, away=rows["rows"] - at_risk
    )
    sums = _grouped(rows, ["observed", "away"], threshold(document)).sum()
    return sums[["predicted", "observed"]].div(sums["rows"], axis=0).round(3)


def _grouped(rows: pd.DataFrame, counts: Sequence[str], limit: int) -> Any:
    groups = pool(rows[list(counts)], limit)
    return rows.iloc[:0].groupby(np.arange(0)) if groups is None else rows.groupby(groups)


def balance(document: Document) -> list[Mapping[str, Any]]:
    """The balance rows, without categories that very few windows are in, or out of."""
    limit, total = threshold(document), document["counts"]["windows"]
    return [
        row
        for row in document["diagnostics"]["balance"]
        if not is_small(row["rows"], limit)
        and (row["level"] is None or not is_small(total - row["rows"], limit))
    ]


def rare_coefficients(document: Document) -> set[int]:
    """The positions of the coefficients of categories that very few windows are in.

    Such a coefficient describes one or two people, and its sandwich interval is far too narrow.
    """
    rare = [
        (row["predictor"], re.compile(rf"\[([A-Z]\.)?{re.escape(row['level'])}\](:|$)"))
        for row in document["diagnostics"]["balance"]
        if row["level"] is not None and is_small(row["rows"], threshold(document))
    ]
    return {
        position
        for term, positions in document["terms"].items()
        for position in positions
        for name, level in rare
        if name in term and level.search(document["coefficients"][position]["term"])
    }


def joint_tests(document: Document) -> dict[str, Mapping[str, Any]]:
    """The test of each term with several coefficients, unless a rare category distorts it."""
    rare = rare_coefficients(document)
    return {
        test["term"]: test
        for test in document["term_tests"]
        if test["df"] > 1
        and test["p_value"] is not None
        and rare.isdisjoint(document["terms"][test["term"]])
    }


def warnings(document: Document) -> list[dict[str, str]]:
    """Each warning's `code`, `title` and `message`, with no path and no share of a small count."""
    shown, behind = [], _counts_behind_shares(document)
    for warning in document["warnings"]:
        code, message = warning["code"], warning["message"]
        if code == "invalid_rows_dropped":
            message = (
                f"{message.partition(':')[0]}: invalid rows were left out. The attrition table "
                "gives the reasons, and the run stores the rows themselves."
            )
        part, whole = behind.get(code, (0, 0))
        if any(is_small(count, threshold(document)) for count in (part, whole - part)):
            message = re.sub(r"[\d.]+%", "[share withheld]", message)
        shown.append({"code": code, "title": WARNING_CODES.get(code, code), "message": message})
    return shown


def _counts_behind_shares(document: Document) -> dict[str, tuple[int, int]]:
    """The part and the whole, for each warning that quotes a share of rows."""
    counts, by_window = document["counts"], document["diagnostics"]["windows"]
    unmatched = next(s for s in document["attrition"] if s["step"] == "subject not in the cohort")
    return {
        "extreme_weights": (sum(w["floored"] for w in by_window), counts["at_risk_windows"]),
        "no_history": (by_window[0]["at_risk"], by_window[0]["rows"]),
        "events_missed": (document["layout"]["captured_events"], counts["events"]),
        "missing_covariates": (counts["fitted_windows"], counts["at_risk_windows"]),
        "unmatched_episodes": (unmatched["removed"], unmatched["removed"] + unmatched["remaining"]),
    }
