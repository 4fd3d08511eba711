"""What a page may show of a run's windows and warnings. `docs/report.md` states the rules."""

import re
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pairgee_spark.records.notices import Notice
from pairgee_spark.records.result import RunRecord
from pairgee_spark.report.attrition import is_small
from pairgee_spark.report.labels import term_label
from pairgee_spark.report.rarity import withheld_coefficients
from pairgee_spark.report.terms import terms_of

MAX_POINTS = 120
"""More windows than this are pooled for drawing, whatever their counts."""
_NOUNS = r"(?:rows?|subjects?|patients?|episodes?|deaths?|visits?|scores?|values?|cells?|ids?)\b"
_COUNT = re.compile(
    rf"(?<![\d.,-])(\d[\d,]*)(?: of (?:the )?(\d[\d,]*)|(?= of )|(?= (?:[a-z]+ )?{_NOUNS}))"
)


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


def windows(record: RunRecord, counts: Sequence[str]) -> pd.DataFrame:
    """The windows, pooled until none of `counts` (at_risk, away, events, event_free) is small.

    Columns: `first` and `last` start, `share` at risk, `weight_ratio`, and each fit's mean.
    Shares are rounded, so that they do not spell out their denominators.
    """
    rows = pd.DataFrame(map(asdict, record.diagnostics.windows)).astype(float)
    weight, fitted = rows["weight_ratio"] * rows["rows"], rows["rows"] * (rows["at_risk"] > 0)
    rows = rows.assign(
        away=rows["rows"] - rows["at_risk"],
        event_free=rows["at_risk"] - rows["events"],
        weight=weight,
        fitted=fitted,
        weighted=rows["mean_weighted"] * weight,
        doubly_robust=rows["mean_doubly_robust"] * fitted,
        unweighted=rows["mean_unweighted"] * rows["at_risk"],
    )
    limit = record.config.output.min_count
    groups = _grouped(rows, counts, limit)
    sums = groups.sum(min_count=1)
    pooled = {
        "first": groups["t"].min(),
        "last": groups["t"].max(),
        "share": (sums["at_risk"] / sums["rows"]).round(3),
        "weight_ratio": (sums["weight"] / sums["fitted"]).round(3),
        "weighted": sums["weighted"] / sums["weight"],
        "doubly_robust": sums["doubly_robust"] / sums["fitted"],
        "unweighted": sums["unweighted"] / sums["at_risk"],
    }
    # Many windows can be one subject's, but the rows of a single window are distinct subjects.
    subjects = groups["at_risk" if "events" in counts else "rows"].max()
    return pd.DataFrame(pooled)[subjects >= limit]


def group_curves(record: RunRecord) -> dict[str, pd.DataFrame]:
    """For each group: `first` and `last` start, `estimate`, `low` and `high`, pooled likewise.

    A pooled point's error is the mean of its windows' errors. That is exact if the windows are
    perfectly correlated, and too large otherwise.
    """
    if record.curves is None or not record.curves.points:
        return {}
    limit, curves = record.config.output.min_count, {}
    points = pd.DataFrame(map(asdict, record.curves.points))
    for value, rows in points.groupby("value", sort=False):
        rows = rows.drop(columns="value").assign(
            event_free=rows["at_risk"] - rows["events"],
            estimate=rows["estimate"] * rows["weight"],
            std_error=rows["std_error"] * rows["weight"],
        )
        groups = _grouped(rows, ["at_risk", "events", "event_free"], limit)
        sums = groups.sum()
        mean = sums["estimate"] / sums["weight"]
        margin = special.ndtri(0.975) * sums["std_error"] / sums["weight"]
        starts = {"first": groups["t"].min(), "last": groups["t"].max()}
        curve = pd.DataFrame(starts).assign(estimate=mean, low=mean - margin, high=mean + margin)
        if len(curve := curve[groups["at_risk"].max() >= limit]):
            curves[value] = curve
    return curves


def calibration(record: RunRecord) -> pd.DataFrame:
    """`predicted` and `observed` shares at risk, in pooled tenths of the rows."""
    found = list(map(asdict, record.diagnostics.calibration))
    rows = pd.DataFrame(found, columns=["rows", "predicted", "observed"], dtype=float)
    at_risk = (rows["observed"] * rows["rows"]).round()
    rows = rows.assign(
        predicted=rows["predicted"] * rows["rows"], observed=at_risk, away=rows["rows"] - at_risk
    )
    sums = _grouped(rows, ["observed", "away"], record.config.output.min_count).sum()
    return sums[["predicted", "observed"]].div(sums["rows"], axis=0).round(3)


def _grouped(rows: pd.DataFrame, counts: Sequence[str], limit: int) -> Any:
    groups = pool(rows[list(counts)], limit)
    return rows.iloc[:0].groupby(np.arange(0)) if groups is None else rows.groupby(groups)


def warnings(record: RunRecord) -> list[Notice]:
    """The warnings, with no path, no small count, no share of one and no rare category."""
    limit, withheld = record.config.output.min_count, withheld_coefficients(record)
    rare = {
        record.coefficients[position].term: f"a rare category of {term_label(record, term)}"
        for term in terms_of(record)
        for position in withheld.intersection(term.positions)
        if "[" in record.coefficients[position].term
    }
    shown, behind = [], _counts_behind_shares(record)
    for warning in record.warnings:
        message = warning.message
        if warning.code == "invalid_rows_dropped":
            message = (
                f"{message.partition(':')[0]}: invalid rows were left out. The attrition table "
                "gives the reasons, and the run stores the rows themselves."
            )
        for name in sorted(rare, key=len, reverse=True):
            message = message.replace(name, rare[name])
        if warning in record.layout.warnings:
            message = _without_small_counts(message, limit)
        part, whole = behind.get(warning.code, (0, 0))
        if is_small(part, limit) or is_small(whole - part, limit):
            message = _without_shares(message)
        shown.append(Notice(warning.code, message))
    return shown


def _without_small_counts(message: str, limit: int) -> str:
    """For the warnings about the input, which count rows in their own words."""

    def hide(found: re.Match[str]) -> str:
        part, whole = (int((text or "0").replace(",", "")) for text in found.groups())
        if is_small(part, limit):
            return f"fewer than {limit}" + (" of the" if whole else "")
        return "nearly all of the" if whole and is_small(whole - part, limit) else found[0]

    hidden = _COUNT.sub(hide, message)
    return message if hidden == message else _without_shares(hidden)


def _without_shares(message: str) -> str:
    """Leave out each share in brackets, and each sentence that is built on one."""
    sentences = re.split(r"(?<=\.) (?=[A-Z\d])", re.sub(r" \([\d.]+%\)", "", message))
    return " ".join(sentence for sentence in sentences if not re.search(r"\d%", sentence))


def _counts_behind_shares(record: RunRecord) -> dict[str, tuple[int, int]]:
    """The part and the whole, for each warning that quotes a share of rows."""
    counts, by_window = record.counts, record.diagnostics.windows
    behind = {
        "extreme_weights": (sum(window.floored for window in by_window), counts.at_risk_windows),
        "no_history": (by_window[0].at_risk, by_window[0].rows),
        "events_missed": (record.layout.captured_events, counts.events),
        "missing_covariates": (counts.fitted_windows, counts.at_risk_windows),
    }
    for step in record.attrition:
        if (step.table, step.step) == ("episodes", "subject not in the cohort"):
            behind["unmatched_episodes"] = (step.removed, step.removed + step.remaining)
    return behind
