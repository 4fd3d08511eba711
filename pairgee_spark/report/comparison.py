"""The rows of the forest plot and of the balance plot, for the page and for matplotlib alike."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pairgee_spark.report import disclosure
from pairgee_spark.report.wording import interval, number

Document = Mapping[str, Any]
Row = Mapping[str, Any]
FITS = {"weighted": "coefficients", "unweighted": "unweighted"}
"""Where the document keeps each fit's table."""
_BALANCE_ROWS = 12
_HISTORY = "history_"


@dataclass(frozen=True)
class Line:
    """One coefficient. `fits` holds its row in each fit that converged."""

    label: str
    fits: dict[str, Row]
    scale: float | None
    """The axis runs from -scale to scale, and is shared within a term. None: nothing to draw."""
    ends_term: bool
    withheld: bool

    @property
    def marks(self) -> dict[str, list[float]]:
        """Each fit's lower limit, estimate and upper limit, between -1 and 1."""
        if self.scale is None:
            return {}
        return {fit: [value / self.scale for value in span] for fit, span in _spans(self.fits)}


def forest_lines(document: Document) -> list[Line]:
    """Each term has its own scale, as coefficients can differ by orders of magnitude."""
    usable = {fit: document[key] for fit, key in FITS.items() if document["fits"][fit]["converged"]}
    lines, rare = [], disclosure.rare_coefficients(document)
    for term, positions in document["terms"].items():
        rows = {i: {fit: usable[fit][i] for fit in usable if i not in rare} for i in positions}
        values = [value for fits in rows.values() for _, span in _spans(fits) for value in span]
        scale = None if term == "1" and len(document["terms"]) > 1 else round_up(values)
        lines += [
            Line(document["coefficients"][i]["term"], fits, scale, i == positions[-1], i in rare)
            for i, fits in rows.items()
        ]
    return lines


def _spans(fits: Mapping[str, Row]) -> list[tuple[str, list[float]]]:
    spans = {fit: [row["ci_low"], row["estimate"], row["ci_high"]] for fit, row in fits.items()}
    return [(fit, span) for fit, span in spans.items() if None not in span]


def round_up(values: Iterable[float]) -> float | None:
    """A round number no smaller than any value's size, or None if there is no size to show."""
    largest = max(map(abs, values), default=0)
    if not 1e-300 < largest < 1e300:
        return None
    power = 10.0 ** math.floor(math.log10(largest))
    return next(step * power for step in (1, 1.5, 2, 3, 5, 7, 10, 15) if step * power >= largest)


def estimate_text(row: Row | None) -> str:
    if row is None or row["estimate"] is None:
        return "-"
    return f"{number(row['estimate'], row['std_error'])} ({interval(row)})"


def predictor_label(document: Document, name: str) -> str:
    if name in document["layout"]["history"]:
        return "history: " + name.removeprefix(_HISTORY).replace("_", " ")
    return name


def balance_lines(document: Document) -> list[tuple[str, float, float]]:
    """The least balanced predictors: a label, and the difference before and after weighting."""
    lines = [
        (
            predictor_label(document, row["predictor"])
            + ("" if row["level"] is None else f" = {row['level']}"),
            row["smd_before"],
            row["smd_after"],
        )
        for row in disclosure.balance(document)
        if None not in (row["smd_before"], row["smd_after"])
    ]
    return sorted(lines, key=lambda line: -max(abs(line[1]), abs(line[2])))[:_BALANCE_ROWS]
