"""Fix a formula's design once, for the whole cohort."""

from collections.abc import Mapping, Sequence
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pairgee_spark.errors import DataError
from pairgee_spark.records.cohort import Covariate
from pairgee_spark.spark.batches import to_pandas
from pairgee_spark.spark.spark_blocks import reduce_rows
from pairgee_spark.stats import design
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.formula import ParsedFormula
from pairgee_spark.stats.levels import Order, check_comparisons


def fix_design(
    windows: DataFrame,
    formula: ParsedFormula,
    columns: Mapping[str, str],
    rows: int,
    covariates: Sequence[Covariate] = (),
) -> Design:
    """The design over the complete rows, in one Spark job or, if it needs no survey, in none.

    `columns` gives the column of each formula variable, and `rows` the number of windows.
    A variable's categories follow the order that its record in `covariates` declares.
    """
    types = dict(windows.dtypes)
    text = [name for name, column in columns.items() if types[column] == "string"]
    probes = formula.probes(text)
    probed = {name: columns[name] for probe in probes for name in probe.variables}
    declared = {covariate.column: covariate for covariate in covariates if covariate.order}
    orders = {
        name: Order.of(declared[column].order, declared[column].ordered, name in text)
        for name, column in columns.items()
        if column in declared
    }
    check_comparisons(formula, text, orders)
    if not probed:
        return design.build_design(formula, columns, None, orders)
    keys = list(dict.fromkeys(probed.values()))
    complete = windows.dropna(subset=list(set(columns.values())))
    distinct = complete.groupBy(*keys).agg(F.count(F.lit(1)).alias("_count"))
    needs_sample = any(probe.kind == "distribution" for probe in probes)
    share = min(1.0, design.SAMPLE_ROWS / rows) if needs_sample else 0.0
    uniform = F.pmod(F.col("_order"), F.lit(2**30)) / 2**30
    distinct = distinct.withColumn("_order", F.xxhash64(*keys))
    distinct = distinct.withColumn("_copies", F.floor(F.col("_count") * share + uniform))
    surveyed = reduce_rows(  # the sample is bounded over all partitions
        distinct,
        lambda batch: design.survey(to_pandas(batch), probes, probed, orders),
        partial(design.merge_surveys, probes, probed, orders=orders),
    )
    if surveyed is None:
        raise DataError(
            f"model.formula: no window has a value for each of {', '.join(columns)}. Drop from the "
            "formula a covariate that is always missing, or check its column and its max_age."
        )
    return design.build_design(formula, columns, surveyed, orders)
