"""Attach the user's covariates to window rows, never looking past the window's start."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from pairgee_spark.records.cohort import Cohort, Covariate, Series
from pairgee_spark.records.grid import Grid
from pairgee_spark.records.ticks import NEVER, slack, to_ticks
from pairgee_spark.stages.episodes import by_subject
from pairgee_spark.stages.grid import starts_before


def with_covariates(
    rows: DataFrame, cohort: Cohort, grid: Grid, partitions: int
) -> tuple[DataFrame, list[Column]]:
    """Join each subject's covariates to `rows`, and give their columns for a row with `_window`.

    What is joined has positional names, so that no column of the user's can clash with ours.
    """
    names = {covariate: f"_x{i}" for i, covariate in enumerate(cohort.covariates)}
    fixed = [F.col(c.column).alias(name) for c, name in names.items() if not c.time_varying]
    if fixed:
        subjects = by_subject(cohort.subjects.select("subject_id", *fixed), partitions)
        rows = rows.join(subjects, "subject_id", "left")
    columns = []
    for covariate, name in names.items():
        value = F.col(name)
        if covariate.time_varying:
            series = next(s for s in cohort.series if covariate.column in s.columns)
            values = _values_by_window(series, covariate, grid, partitions)
            values = values.toDF("subject_id", f"{name}_from", name).hint("shuffle_hash")
            rows = rows.join(values, "subject_id", "left")
            value = F.get(name, F.col("_window") - F.col(f"{name}_from"))
        columns.append(value.alias(covariate.column))
    return rows, columns


def _values_by_window(
    series: Series, covariate: Covariate, grid: Grid, partitions: int
) -> DataFrame:
    """`subject_id`, a first window, and an array of the latest value at each start from there on.

    Repeats at one time count as their mean or, for text, as the last in sort order.
    """
    value = F.col(covariate.column)
    measured = series.frame.where(value.isNotNull()).select("subject_id", "time", value.alias("v"))
    one = F.max("v") if covariate.categorical else F.avg("v")
    measured = measured.repartition(partitions, "subject_id")
    measured = measured.groupBy("subject_id", "time").agg(one.alias("v"))
    superseded = F.lead("time", 1, NEVER).over(Window.partitionBy("subject_id").orderBy("time"))
    expires = F.lit(NEVER)
    if series.max_age is not None:
        expires = F.col("time") + (to_ticks(series.max_age) + slack(series.max_age) + 1)
    stretches = measured.select(
        "subject_id",
        "v",
        starts_before(F.col("time"), grid).alias("first"),
        starts_before(expires, grid).alias("stale"),
        starts_before(superseded, grid).alias("stop"),
    ).where(F.col("first") < F.col("stop"))
    fresh_until = F.least("stale", "stop")
    values = F.concat(
        F.array_repeat("v", fresh_until - F.col("first")),
        F.array_repeat(F.when(F.lit(False), F.col("v")), F.col("stop") - fresh_until),
    )
    pieces = F.sort_array(F.collect_list(F.struct("first", values.alias("values"))))
    return stretches.groupBy("subject_id").agg(F.min("first"), F.flatten(pieces["values"]))
