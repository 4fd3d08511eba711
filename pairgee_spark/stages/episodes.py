"""Merge episodes, with one shuffle and one sort that the later window functions share."""

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from pairgee_spark.records.cohort import Cohort
from pairgee_spark.records.ticks import LIMIT, NEVER, PER_UNIT, to_ticks


def in_order() -> WindowSpec:
    return Window.partitionBy("subject_id").orderBy("start")


def earlier_rows() -> WindowSpec:
    return in_order().rowsBetween(Window.unboundedPreceding, -1)


def all_rows() -> WindowSpec:
    return in_order().rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)


def by_subject(frame: DataFrame, partitions: int) -> DataFrame:
    """A per-subject table, ready to be joined without moving or reordering the other side."""
    return frame.repartition(partitions, "subject_id").hint("shuffle_hash")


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
    end = F.coalesce(_in_ticks("end", cohort.episode_scale) + to_ticks(washout), F.lit(NEVER))
    rows = rows.select(*kept, start.alias("start"), end.alias("end"))
    timely = F.col("start") <= F.col("follow_up")
    rows = rows.select(*kept, "start", F.when(timely, F.col("end")).alias("end")).select(
        *kept,
        "start",
        F.coalesce(F.max("end").over(earlier_rows()), F.lit(-NEVER)).alias("previous_end"),
        F.count(F.lit(1)).over(earlier_rows()).alias("matched"),
        F.count("end").over(earlier_rows()).alias("timely"),
    )
    opens = timely & (F.col("start") > F.col("previous_end") + to_ticks(merge_gap))
    return rows.where(opens | (F.col("start") == NEVER))


def merged_episodes(cohort: Cohort, merge_gap: float, washout: float, partitions: int) -> DataFrame:
    """`subject_id`, `start` and `end` in units. An end at or after that of follow-up is null."""
    rows = merged_onsets(cohort, merge_gap, washout, partitions)
    rows = rows.withColumn("end", F.lead("previous_end").over(in_order()))
    end = F.when(F.col("end") < F.col("follow_up"), F.col("end") / PER_UNIT)
    return rows.where(F.col("start") < NEVER).select(
        "subject_id", (F.col("start") / PER_UNIT).alias("start"), end.alias("end")
    )


def _in_ticks(column: str, scale: float) -> Column:
    elapsed = F.col(column) - F.col("episode_origin")
    if scale != 1:
        elapsed = F.rint(elapsed * scale)
    clamped = F.when(elapsed > LIMIT, LIMIT).when(elapsed < -LIMIT, -LIMIT).otherwise(elapsed)
    return clamped.cast("long")
