"""Merge episodes, with one shuffle and one sort that the later window functions share."""

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from pairgee_spark.records.cohort import Cohort
from pairgee_spark.records.ticks import LIMIT, NEVER, PER_UNIT, exact_ticks, slack, to_ticks


def in_order() -> WindowSpec:
    return Window.partitionBy("subject_id").orderBy("start")


def earlier_rows() -> WindowSpec:
    return in_order().rowsBetween(Window.unboundedPreceding, -1)


def all_rows() -> WindowSpec:
    return in_order().rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)


def by_subject(frame: DataFrame, partitions: int) -> DataFrame:
    """A per-subject table, ready to be joined without moving or reordering the other side."""
    return frame.repartition(partitions, "subject_id").hint("shuffle_hash")


def _with_previous_end(rows: DataFrame, none: Column, *others: Column) -> DataFrame:
    """Replace `end` by `previous_end`, the latest end of the rows before, or else `none`.

    The row just before is not enough: (10, 30), (12, 14) and (20, 22) are one episode.
    """
    previous_end = F.coalesce(F.max("end").over(earlier_rows()), none)
    return rows.select("*", previous_end.alias("previous_end"), *others).drop("end")


def _opens_episode(gap: float) -> Column:
    """The rule of merging: a row that starts by `previous_end` plus `gap` joins that episode."""
    return F.col("start") > F.col("previous_end") + gap


def merged_spans(spans: DataFrame, gap: float, *totals: Column) -> DataFrame:
    """Merge rows of `subject_id`, `start` and `end` on any one clock, before time zero is known.

    An end is null while a span goes on. `totals` are further aggregates of each merged span.
    """
    never = F.lit(NEVER).cast(spans.schema["start"].dataType)
    rows = spans.withColumns({"_end": F.col("end"), "end": F.coalesce("end", never)})
    rows = _with_previous_end(rows, -never).withColumnRenamed("_end", "end")
    so_far = in_order().rangeBetween(Window.unboundedPreceding, Window.currentRow)
    rows = rows.withColumn("_span", F.count(F.when(_opens_episode(gap), 1)).over(so_far))
    end = F.when(F.count("end") == F.count("start"), F.max("end"))
    merged = rows.groupBy("subject_id", "_span").agg(
        F.min("start").alias("start"), end.alias("end"), *totals
    )
    return merged.drop("_span")


def merged_onsets(cohort: Cohort, merge_gap: float, washout: float, partitions: int) -> DataFrame:
    """One row for each merged episode, and a closing row for each subject. Times are in ticks.

    - `subject_id`, `follow_up`, `died`, `history_start`
    - `start`: the episode's onset, or NEVER on the closing row
    - `previous_end`: the end of the episode before, NEVER if it goes on, −NEVER if there is none
    - `matched`, `timely`: on the closing row, how many input episodes the subject has, and how
      many of them start within follow-up

    An episode joins the earlier one when it starts by the latest end so far plus `merge_gap`.
    """
    nothing = F.lit(None).cast("long")
    closing = cohort.subjects.select("subject_id", nothing.alias("start"), nothing.alias("end"))
    rows = cohort.episodes.select("subject_id", "start", "end").unionByName(closing)
    subjects = cohort.subjects.select(
        "subject_id", "follow_up", "died", "history_start", "episode_origin"
    )
    rows = rows.repartition(partitions, "subject_id").join(
        by_subject(subjects, partitions), "subject_id", "inner"
    )
    kept = ["subject_id", "follow_up", "died", "history_start"]
    start = F.coalesce(_in_ticks("start", cohort.episode_scale), F.lit(NEVER))
    end = F.coalesce(_in_ticks("end", cohort.episode_scale, washout), F.lit(NEVER))
    rows = rows.select(*kept, start.alias("start"), end.alias("end"))
    timely = F.col("start") <= F.col("follow_up")
    rows = _with_previous_end(
        rows.select(*kept, "start", F.when(timely, F.col("end")).alias("end")),
        F.lit(-NEVER),
        F.count(F.lit(1)).over(earlier_rows()).alias("matched"),
        F.count("end").over(earlier_rows()).alias("timely"),
    )
    opens = timely & _opens_episode(to_ticks(merge_gap) + slack(merge_gap) + slack(washout))
    return rows.where(opens | (F.col("start") == NEVER))


def merged_episodes(cohort: Cohort, merge_gap: float, washout: float, partitions: int) -> DataFrame:
    """`subject_id`, `start` and `end` in units. An end at or after that of follow-up is null."""
    rows = merged_onsets(cohort, merge_gap, washout, partitions)
    rows = rows.withColumn("end", F.lead("previous_end").over(in_order()))
    end = F.when(F.col("end") < F.col("follow_up"), F.col("end") / PER_UNIT)
    return rows.where(F.col("start") < NEVER).select(
        "subject_id", (F.col("start") / PER_UNIT).alias("start"), end.alias("end")
    )


def _in_ticks(column: str, scale: float, plus: float = 0) -> Column:
    """From time zero, with `plus` units added before the one rounding."""
    whole, fraction = exact_ticks(plus)
    elapsed = F.col(column) - F.col("episode_origin")
    if scale != 1:
        elapsed = F.rint(elapsed * scale + fraction)
    clamped = F.when(elapsed > LIMIT, LIMIT).when(elapsed < -LIMIT, -LIMIT).otherwise(elapsed)
    return clamped.cast("long") + whole
