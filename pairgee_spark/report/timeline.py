"""A few subjects' windows, one by one. This is patient-level, so it is never in the report."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pairgee_spark.config.analysis import Windows
from pairgee_spark.errors import ConfigError
from pairgee_spark.report.canvas import BLUE, INK, ORANGE, axes, label_rows, legend_above

MAX_SUBJECTS = 50
_MAX_LANES = 6
_MAX_LABELLED_WINDOWS = 15


def subject_rows(windows: DataFrame, subjects: int | Sequence[Any]) -> pd.DataFrame:
    """The windows of the given ids, or of that many subjects, preferring those who change state."""
    if isinstance(subjects, str):
        subjects = [subjects]
    count = subjects if isinstance(subjects, int) else len(subjects)
    if not 1 <= count <= MAX_SUBJECTS:
        raise ConfigError(f"A timeline shows 1 to {MAX_SUBJECTS} subjects, not {count}.")
    subject = F.col("subject_id").cast("string")
    rows = windows.select(subject.alias("subject_id"), "t", "at_risk", "time", "event", "weight")
    if isinstance(subjects, int):
        states = rows.groupBy("subject_id").agg((F.max("at_risk") - F.min("at_risk")).alias("both"))
        first = states.orderBy(F.desc("both"), F.xxhash64("subject_id")).limit(count)
        subjects = [row.subject_id for row in first.collect()]
    ids = list(dict.fromkeys(map(str, subjects)))
    found = pd.DataFrame(rows.where(subject.isin(ids)).collect(), columns=rows.columns)
    if absent := [name for name in ids if name not in set(found["subject_id"])]:
        raise ConfigError(f"The window table has no subject {', '.join(absent)}.")
    found["subject_id"] = pd.Categorical(found["subject_id"], ids)
    return found.sort_values(["subject_id", "t"], ignore_index=True)


def draw(rows: pd.DataFrame, windows: Windows, ax: Axes | None = None) -> Axes:
    """A line from each window's start to the next change of state, the end of follow-up or τ."""
    ids = list(rows["subject_id"].cat.categories)
    lanes = min(math.ceil(windows.tau / windows.spacing - 1e-9), _MAX_LANES)
    ax = axes(ax, 9, 1.4 + (0.35 + 0.2 * lanes) * len(ids))
    t, time, weight = (rows[name].to_numpy(float) for name in ("t", "time", "weight"))
    lane = np.rint(t / windows.spacing) % lanes - (lanes - 1) / 2
    y = rows["subject_id"].cat.codes.to_numpy() + 0.8 * lane / lanes
    end, at_risk = t + np.minimum(time, windows.tau), rows["at_risk"].to_numpy() == 1
    for chosen, color, dashes, label in (
        (at_risk, BLUE, "-", "at risk (with its weight)"),
        (~at_risk, ORANGE, ":", "not at risk"),
    ):
        ax.hlines(y[chosen], t[chosen], end[chosen], color, linestyle=dashes, label=label, lw=2)
    ax.plot(t, y, "|", color=INK, markersize=8, label="window starts")
    event = at_risk & (rows["event"].to_numpy() == 1) & (time <= windows.tau)
    ax.plot(end[event], y[event], "X", color=INK, label="event")
    if rows["t"].nunique() <= _MAX_LABELLED_WINDOWS:
        above: dict[str, Any] = {"xytext": (3, 4), "textcoords": "offset points", "color": BLUE}
        for i in np.flatnonzero(at_risk):
            ax.annotate(f"{weight[i]:.2f}", (t[i], y[i]), fontsize="x-small", **above)
    ax.set_xlabel(f"{windows.unit.capitalize()} from time zero")
    label_rows(ax, ids)
    legend_above(ax, columns=4)
    return ax
