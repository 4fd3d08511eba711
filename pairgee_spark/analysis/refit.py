"""Fit another model to a finished run, reusing as much of it as is still valid."""

from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pairgee_spark.analysis.cohort import CohortSource
from pairgee_spark.analysis.fitting import design_of, fix_design, solve_gee
from pairgee_spark.analysis.pipeline import analyse
from pairgee_spark.analysis.progress import Progress
from pairgee_spark.analysis.publish import Published, publish
from pairgee_spark.analysis.state import Run, WindowTable
from pairgee_spark.analysis.steps import add_weights, as_ordinary_table
from pairgee_spark.analysis.windows import check_correlation, grid_of, store_blocks
from pairgee_spark.config import Config
from pairgee_spark.errors import DataError
from pairgee_spark.records.cohort import Cohort
from pairgee_spark.records.result import RunRecord
from pairgee_spark.records.ticks import PER_UNIT
from pairgee_spark.records.windows import WindowSummary
from pairgee_spark.spark.spark_blocks import SparkBlocks
from pairgee_spark.stages.covariates import with_covariates
from pairgee_spark.stages.packing import in_subject_order
from pairgee_spark.stages.profile import find_levels
from pairgee_spark.stages.weights import AUGMENTED
from pairgee_spark.stages.windows import with_subject_hash
from pairgee_spark.stats.formula import ParsedFormula
from pairgee_spark.storage.runs import read_location
from pairgee_spark.storage.workspace import Stage, Workspace


def refit(earlier: RunRecord, before: Config, config: Config, spark: SparkSession) -> Published:
    """`config` differs from the earlier run's, `before`, in `model` and `effects` alone."""
    old, new = before.model, config.model
    if (old.outcome, old.death, old.strata) != (new.outcome, new.death, new.strata):
        return analyse(config, spark)
    summary = earlier.layout
    check_correlation(new, summary.deaths, len(summary.windows))
    seen = [*ParsedFormula(old.formula).variables, *before.weights.covariates]
    wanted = ParsedFormula(new.formula).variables
    keeps_weights = set(wanted) - set(summary.start_names) <= set(seen)
    if keeps_weights:
        # Record what the forest saw, so that this configuration reproduces the result.
        unused = tuple(dict.fromkeys(name for name in seen if name not in wanted))
        config = replace(config, weights=replace(config.weights, covariates=unused))
    reused = ["windows", "pseudo-observations", *["weights"] * keeps_weights]
    with Workspace(spark, config.output) as workspace:
        run = Run(config, workspace, Progress(spark), reused, earlier)
        table = read_location(spark, earlier.outputs["windows"])
        if keeps_weights:
            fitted = earlier.terms if new.formula == old.formula else ()
            design = design_of(table, summary, config, fitted)
            windows = _taken_over(table, earlier, run)
        else:
            windows = _with_new_covariates(table, earlier, run)
            design = fix_design(windows, run)
            windows = as_ordinary_table(add_weights(windows, run), run)
        return publish(windows, solve_gee(windows, design, run), run)


def _taken_over(table: DataFrame, earlier: RunRecord, run: Run) -> WindowTable:
    """The earlier run's table as blocks, with what that run knew of it."""
    summary = earlier.layout
    stored: list[SparkBlocks] = []

    def build(stage: Stage) -> dict[str, Any]:
        rows = with_subject_hash(table)
        stored.append(store_blocks(rows, summary.subjects, summary.partitions, stage))
        return {}

    with run.timed("windows"):
        run.workspace.stage("refit", None, build)
    return WindowTable(
        stored[0],
        summary,
        inputs=earlier.inputs,
        stored=earlier.outputs["windows"],
        invalid=earlier.outputs.get("invalid"),
        forest=earlier.forest,
        memory=earlier.memory,
    )


def _with_new_covariates(table: DataFrame, earlier: RunRecord, run: Run) -> WindowTable:
    """Read the new model's covariates onto the stored windows, in place of the old ones."""
    summary, source = earlier.layout, CohortSource(run.config, run.workspace)
    if source.inputs.fingerprint != earlier.inputs["fingerprint"]:
        raise DataError(
            "The input tables have changed since this run, so their covariates cannot be joined "
            "to its windows. Run the analysis again with the new formula."
        )
    with run.timed("covariates"):
        cohort = source.read()
        rows = _joined(table, summary, cohort, run.config)
    # A covariate keeps the order of categories that it was first fitted with.
    known = {covariate.name: covariate for covariate in summary.covariates}
    covariates = [
        replace(c, order=known[c.name].order, ordered=known[c.name].ordered)
        if c.name in known
        else c
        for c in cohort.covariates
    ]
    windows = _taken_over(rows, earlier, run)
    levels = find_levels(windows.rows, covariates)
    return replace(windows, summary=replace(summary, covariates=covariates, levels=levels))


def _joined(table: DataFrame, summary: WindowSummary, cohort: Cohort, config: Config) -> DataFrame:
    grid, partitions = grid_of(cohort, config)
    known = table.where(F.col("t") == 0).join(cohort.subjects, "subject_id", "semi").count()
    if {known, cohort.subject_count} != {summary.subjects} or grid.count != len(summary.windows):
        raise DataError(
            "The cohort is not this run's any more: the input changed, or the new covariates "
            "make some subjects invalid. Run the analysis again with the new formula."
        )
    dropped = ["probability", "weight", *AUGMENTED, *summary.stored.values(), *summary.history]
    kept = [column for column in table.columns if column not in dropped]
    rows = in_subject_order(table.select(*kept, *summary.history), partitions)
    rows = rows.withColumn("_window", F.rint(F.col("t") * PER_UNIT / grid.every).cast("int"))
    rows, added = with_covariates(rows, cohort, grid, partitions)
    return rows.select(*kept, *added, *summary.history)
