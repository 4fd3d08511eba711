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
from pairgee_spark.stages.covariates import with_covariates
from pairgee_spark.stages.episodes import earlier_rows, in_order, merged_onsets
from pairgee_spark.stages.grid import end_of, ends_before, start_of, starts_before

FLAGS = ("_captured", "_just_left")
TALLIES = ("matched", "timely", "merged", "events", "fatal", "died", "follow_up")
"""For each subject: input episodes; those within follow-up; merged episodes; transitions of
interest after time zero; 1 for a death while at risk; 1 for any death; follow-up in ticks."""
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
    return list(history.COLUMNS[setting.covariates])


def window_rows(cohort: Cohort, grid: Grid, rules: Rules, partitions: int) -> DataFrame:
    """A row for each subject and window start t before the end of follow-up, subject by subject.

    - `subject_id`, `t`, `at_risk`, `time`, `event`, and `died` when deaths compete
    - the covariates, then the history covariates
    - `_subject`: a hash of the id
    - `_captured`: this is the last window to see its event within τ
    - `_just_left`: the subject stopped being at risk exactly at t, and t is after time zero

    Rows with a null `t` are bookkeeping. Each subject has one that holds the array `_tallies`.
    For a learnt memory, there is also one for each onset that no window's row could carry.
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

    onset = history.onset_clock() if recipe.on_clock else None
    rows = with_subject_hash(_with_windows(spells, grid, onset))
    rows, covariates = with_covariates(rows, cohort, grid, partitions)
    rows = _exploded(rows).withColumn("now", start_of(F.col("_window"), grid))
    if recipe.on_window_ends:
        at_ends = _at_window_ends(spells, grid, recipe.on_window_ends)
        rows = rows.join(at_ends, ["subject_id", "_window"], "left")
        rows = rows.repartition(partitions, "subject_id").sortWithinPartitions("subject_id", "now")
    is_window = F.col("_window") < F.col("_stop")
    outcome, from_history = _outcome(grid, rules.death), recipe.on_windows | (recipe.on_clock or {})
    is_first = F.col("_window") == F.col("_first")
    return rows.select(
        "subject_id",
        *(F.when(is_window, value).alias(name) for name, value in outcome.items()),
        *covariates,
        *(F.when(is_window, value).alias(name) for name, value in from_history.items()),
        *([] if onset is None else [F.when(is_first, onset).alias(history.ONSET)]),
        "_subject",
        F.when(~is_window & (F.col("start") == NEVER), _tallies()).alias(TALLY_COLUMN),
    )


def with_subject_hash(windows: DataFrame) -> DataFrame:
    return windows.withColumn("_subject", subject_hash(F.col("subject_id")))


def subject_hash(subject_id: Column) -> Column:
    """The same whether the id is held as a number or as text."""
    return F.xxhash64(subject_id.cast("string"))


def _tallies() -> Column:
    """The `TALLIES`, on a subject's closing row."""
    fatal = F.col("died") & (F.col("open") < F.col("follow_up"))
    return F.array(*((fatal if name == "fatal" else F.col(name)).cast("long") for name in TALLIES))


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


def _with_windows(spells: DataFrame, grid: Grid, onset: Column | None) -> DataFrame:
    """The spells that have rows, `_first` to `_last`. Only bookkeeping reaches `_stop`."""
    first = starts_before(F.least("left", "follow_up"), grid)
    stop = starts_before(F.least("close", "follow_up"), grid)
    has_more = F.col("start") == NEVER
    if onset is not None:
        has_more |= onset.isNotNull() & (F.col("_first") == F.col("_stop"))
    spells = spells.withColumns({"_first": first, "_stop": stop})
    spells = spells.withColumn("_last", F.col("_stop") - 1 + has_more.cast("int"))
    return spells.where(F.col("_first") <= F.col("_last"))


def _exploded(spells: DataFrame) -> DataFrame:
    """A row for each `_window` from a spell's `_first` to its `_last`."""
    return spells.withColumn("_window", F.explode(F.sequence("_first", "_last", F.lit(1))))


def _at_window_ends(spells: DataFrame, grid: Grid, values: dict[str, Column]) -> DataFrame:
    """`values` for each `subject_id` and `_window` that ends within follow-up."""
    first, stop = (ends_before(F.least(end, "follow_up"), grid) for end in ("left", "close"))
    rows = _exploded(spells.where(first < stop).withColumns({"_first": first, "_last": stop - 1}))
    rows = rows.withColumn("now", end_of(F.col("_window"), grid))
    return rows.select("subject_id", "_window", *(v.alias(name) for name, v in values.items()))


def _outcome(grid: Grid, death: str | None) -> dict[str, Column]:
    now = F.col("now")
    at_risk = now >= F.col("open")
    observed = F.when(at_risk, F.col("close") <= F.col("last_close")).otherwise(
        F.col("open") <= F.col("last_open")
    )
    transition = F.when(at_risk, F.col("close")).otherwise(F.col("open"))
    stop = F.least(transition, F.col("follow_up"))
    time = stop - now
    if (
        grid.tau_rest or grid.every_rest
    ):  # two rounded times can be a tick more or less than τ apart
        time = F.when(stop == end_of(F.col("_window"), grid), grid.tau).otherwise(time)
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
