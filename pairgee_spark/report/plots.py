"""The plots of a result, drawn from its document with small counts suppressed."""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from pairgee_spark.report import disclosure
from pairgee_spark.report.canvas import (
    BLUE,
    GREY,
    STYLES,
    axes,
    label_rows,
    legend_above,
    say_empty,
)
from pairgee_spark.report.comparison import balance_lines, estimate_text, forest_lines
from pairgee_spark.report.wording import quantity

Document = Mapping[str, Any]
_TOO_FEW = "Withheld: the counts are too small."
_NO_WEIGHTS = "No weights were fitted."
_OFFSETS = {"weighted": -0.16, "unweighted": 0.16}


def coefficients(document: Document, ax: Axes | None = None) -> Axes:
    lines = [line for line in forest_lines(document) if line.marks]
    ax = axes(ax, 9, 1.3 + 0.32 * len(lines))
    if not lines:
        return say_empty(ax, "The fit gave no estimates to draw.")
    for fit, style in STYLES.items():
        drawn = [(y + _OFFSETS[fit], *n.marks[fit]) for y, n in enumerate(lines) if fit in n.marks]
        if drawn:
            ys, low, estimate, high = zip(*drawn, strict=True)
            ax.hlines(ys, low, high, color=style["color"])
            ax.plot(estimate, ys, linestyle="", markersize=5, label=fit, **style)
    beside: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "va": "center", "size": 9}
    for y, line in enumerate(lines):
        ax.text(1.02, y, estimate_text(line.fits.get("weighted")), color=BLUE, **beside)
        if line.ends_term:
            ax.axhline(y + 0.5, color=GREY, linewidth=0.4)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set(xlim=(-1.05, 1.05), xticks=[0])
    ax.set_xlabel("Coefficient and 95% interval; each term has its own scale")
    label_rows(ax, [line.label for line in lines])
    legend_above(ax)
    return ax


def means(document: Document, ax: Axes | None = None) -> Axes:
    ax, rows = axes(ax), disclosure.windows(document, ["at_risk", "events", "event_free"])
    if rows.empty:
        return say_empty(ax, _TOO_FEW)
    for fit in ("unweighted", "weighted") if document["forest"] else ("unweighted",):
        _by_window(ax, document, rows, fit, label=fit, **STYLES[fit])
    ax.set_ylabel(textwrap.fill(quantity(document["config"]).capitalize(), 38))
    ax.ticklabel_format(axis="y", useOffset=False)
    legend_above(ax)
    return ax


def at_risk(document: Document, ax: Axes | None = None) -> Axes:
    ax, rows = axes(ax), disclosure.windows(document, ["at_risk", "away"])
    if rows.empty:
        return say_empty(ax, _TOO_FEW)
    _by_window(ax, document, rows, "share", **STYLES["weighted"])
    span = min(max(1.5 * (1 - rows["share"].min()), 0.05), 1)
    ax.set_ylim(1 - 1.03 * span, 1 + 0.03 * span)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_ylabel("Share at risk")
    return ax


def weights(document: Document, ax: Axes | None = None) -> Axes:
    ax, rows = axes(ax), disclosure.windows(document, ["at_risk", "away"])
    if document["forest"] is None or rows.empty:
        return say_empty(ax, _TOO_FEW if document["forest"] else _NO_WEIGHTS)
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    for fit, column in (("unweighted", "share"), ("weighted", "weight_ratio")):
        _by_window(ax, document, rows, column, label=fit, **STYLES[fit])
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel("Sum of weights per subject followed")
    legend_above(ax)
    return ax


def calibration(document: Document, ax: Axes | None = None) -> Axes:
    ax = axes(ax)
    if document["forest"] is None:
        return say_empty(ax, _NO_WEIGHTS)
    rows = disclosure.calibration(document)
    if rows.empty:
        return say_empty(ax, _TOO_FEW)
    ends = [min(rows.min().min(), 0.99), 1]
    ax.plot(ends, ends, color=GREY, linewidth=0.8, linestyle="--")
    x, y = rows["predicted"].to_numpy(), rows["observed"].to_numpy()
    ax.plot(x, y, linestyle="", markersize=5, **STYLES["weighted"])
    ax.set(xlabel="Predicted probability of being at risk", ylabel="Observed share at risk")
    return ax


def balance(document: Document, ax: Axes | None = None) -> Axes:
    lines = balance_lines(document)
    ax = axes(ax, 7.5, 1.4 + 0.3 * len(lines))
    if not lines:
        return say_empty(ax, _TOO_FEW)
    labels, before, after = zip(*lines, strict=True)
    ax.axvspan(-0.1, 0.1, color=GREY, alpha=0.15, linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    for fit, values in (("unweighted", before), ("weighted", after)):
        ax.plot(values, range(len(lines)), linestyle="", label=fit, **STYLES[fit])
    ax.set_xlabel("At risk less everyone, in standard deviations")
    label_rows(ax, labels)
    legend_above(ax)
    return ax


def _by_window(ax: Axes, document: Document, rows: pd.DataFrame, column: str, **style: Any) -> None:
    """A point for each window. Pooled windows share one, on a bar that spans their starts."""
    first, last, values = (rows[name].to_numpy() for name in ("first", "last", column))
    size = 5 if len(rows) <= 30 else 2
    ax.plot((first + last) / 2, values, linewidth=1, markersize=size, **style)
    pooled = last > first
    if pooled.any():
        bars = (values[pooled], first[pooled], last[pooled])
        ax.hlines(*bars, color=style["color"], linewidth=4, alpha=0.3)
    ax.set_xlabel(f"Start of the window ({document['config']['windows']['unit']})")
