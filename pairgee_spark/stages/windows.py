"""Expand subjects and episodes into follow-up windows.

Every window start lies in exactly one spell row's stretch [left, close), so each row explodes
into its own windows. The cost follows episodes plus windows, and the rows are sorted once.
"""

import math
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from pairgee_spark.config.analysis import History
from pairgee_spark.records.cohort import Cohort
from pairgee_spark.records.grid import Grid
from pairgee_spark.records.ticks import NEVER, PER_UNIT
from pairgee_spark.stages import history
from pairgee_spark.stages.covariates import starts_before, with_covariates
from pairgee_spark.stages.episodes import earlier_rows, in_order, merged_onsets

FLAGS = ("_captured", "_just_left")
TALLIES = ("_matched", "_timely", "_merged", "_events")
TALLY_COLUMN = "_tallies"
_ROWS_PER_PARTITION = 1_500_000


@dataclass(frozen=True)
class Rules:
    """All that decides a window's row, beside the data and the grid."""

    history: History
    outcome: str = "onset"
    death: str | None = None
    merge_gap: float = 0.0
    washout: float = 0.0


def partitions_for(rows: int) -> int:
    return 1 if rows < 50_000 else 2 * math.ceil(rows / _ROWS_PER_PARTITION / 2)


def history_columns(setting: History) -> list[str]:
    return list(history.recipe(setting).on_windows)


def window_rows(cohort: Cohort, grid: Grid, rules: Rules, partitions: int) -> DataFrame:
    """A row for each subject and window start t before the end of follow-up, subject by subject.

    - `subject_id`, `t`, `at_risk`, `time`, `event`, and `died` when deaths compete
    - the covariates, then the history covariates
    - `_subject`: a hash of the id
    - `_captured`: this is the last window to see its event within τ
    - `_just_left`: the subject stopped being at risk exactly at t, and t is after time zero

    A subject with anything to count gets one more row, with a null `t`, and the array
    `_tallies`: input episodes, those within follow-up, merged episodes, and events after time zero.
    """
    recipe = history.recipe(rules.history)
    onsets = merged_onsets(cohort, rules.merge_gap, rules.washout, partitions)
    ends = _spell_ends(rules.outcome)
    spells = history.with_history_start(onsets, rules.history)
    if rules.outcome == "recovery":
        spells = spells.withColumn("end", F.lead("previous_end", 1, NEVER).over(in_order()))
    spells = spells.withColumns(ends)
    in_follow_up = F.col("close").between(1, F.col("last_close"))
    running = {
        "left": F.coalesce(F.max(ends["close"]).over(earlier_rows()), F.lit(-NEVER)),
        "merged": F.count(F.lit(1)).over(earlier_rows()),
        "events": F.count(F.when(in_follow_up, 1)).over(earlier_rows()),
    }
    if rules.history.covariates == "rates":  # its sums need no `left`, and can share that pass
        steps = [{**running, **recipe.on_spells[0]}]
    else:
        steps = [running, *recipe.on_spells]
    for step in steps:
        spells = spells.withColumns(step)
    # Worked out again, these need not be carried through the window functions, which copy each row.
    spells = spells.withColumns(ends)

    spells = with_subject_hash(_with_windows(spells, grid))
    spells, covariates = with_covariates(spells, cohort, grid, partitions)
    rows = spells.withColumn("_window", F.explode(F.sequence("_first", "_last", F.lit(1))))
    rows = rows.withColumn("now", F.col("_window").cast("long") * grid.every)
    is_window = F.col("_window") < F.col("_stop")
    outcome = _outcome(grid, rules.death)
    died_at_risk = (
        F.col("died") & (F.col("open") < F.col("follow_up")) & F.lit(rules.death == "event")
    )
    events = F.col("events") + died_at_risk.cast("long")
    return rows.select(
        "subject_id",
        *(F.when(is_window, value).alias(name) for name, value in outcome.items()),
        *covariates,
        *(F.when(is_window, value).alias(name) for name, value in recipe.on_windows.items()),
        "_subject",
        F.when(~is_window, F.array("matched", "timely", "merged", events)).alias(TALLY_COLUMN),
    )


def with_subject_hash(windows: DataFrame) -> DataFrame:
    """Add `_subject`, which is the same whether the id is held as a number or as text."""
    return windows.withColumn("_subject", F.xxhash64(F.col("subject_id").cast("string")))


def only_windows(rows: DataFrame) -> DataFrame:
    """The rows of `window_rows`, without its bookkeeping."""
    return rows.where(F.col("t").isNotNull()).drop(*FLAGS, TALLY_COLUMN)


def _spell_ends(outcome: str) -> dict[str, Column]:
    """Each row as a spell at risk [open, close), with the latest observable time of each end.

    An onset at the end of follow-up is observed. An episode's end at that moment is not.
    """
    last_onset, last_end = F.col("follow_up"), F.col("follow_up") - 1
    if outcome == "onset":
        spell = (F.col("previous_end"), F.col("start"), last_end, last_onset)
    else:
        spell = (F.col("start"), F.col("end"), last_onset, last_end)
    names = ("open", "close", "last_open", "last_close")
    return dict(zip(names, spell, strict=True))


def _with_windows(spells: DataFrame, grid: Grid) -> DataFrame:
    """The spells that have windows, `_first` to `_last`. Only a row of tallies reaches `_stop`."""
    stop = starts_before(F.least("close", "follow_up"), grid)
    has_tallies = (F.col("start") == NEVER) & ((F.col("matched") > 0) | F.col("died"))
    spells = spells.withColumns(
        {"_first": starts_before(F.least("left", "follow_up"), grid), "_stop": stop}
    ).withColumn("_last", F.col("_stop") - 1 + has_tallies.cast("int"))
    return spells.where(F.col("_first") <= F.col("_last"))


def _outcome(grid: Grid, death: str | None) -> dict[str, Column]:
    now = F.col("now")
    at_risk = now >= F.col("open")
    observed = F.when(at_risk, F.col("close") <= F.col("last_close")).otherwise(
        F.col("open") <= F.col("last_open")
    )
    transition = F.when(at_risk, F.col("close")).otherwise(F.col("open"))
    time = F.least(transition, F.col("follow_up")) - now
    died = F.col("died") & ~observed
    event = observed | (died & at_risk) if death == "event" else observed
    is_last = F.col("_window") == F.col("_stop") - 1
    return {
        "t": now / PER_UNIT,
        "at_risk": at_risk.cast("int"),
        "time": time / PER_UNIT,
        "event": event.cast("int"),
        **({"died": died.cast("int")} if death == "competing" else {}),
        "_captured": at_risk & event & (time <= grid.tau) & is_last,
        "_just_left": ~at_risk & (F.col("left") == now) & (now > 0),
    }
