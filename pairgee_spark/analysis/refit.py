"""Fit another model to a finished run, reusing as much of it as is still valid."""

from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from pairgee_spark.analysis.fitting import design_of, fit_and_publish
from pairgee_spark.analysis.pipeline import analyse, weigh
from pairgee_spark.analysis.progress import Progress
from pairgee_spark.analysis.publish import Published
from pairgee_spark.analysis.routes import save_weighted
from pairgee_spark.analysis.state import Run, WindowTable
from pairgee_spark.analysis.windows import (
    check_correlation,
    describe_covariates,
    grid_of,
    read_cohort,
)
from pairgee_spark.config import Config
from pairgee_spark.errors import DataError
from pairgee_spark.intake import open_inputs
from pairgee_spark.records.cohort import Cohort
from pairgee_spark.records.serial import from_json, to_json
from pairgee_spark.records.ticks import PER_UNIT
from pairgee_spark.records.weighting import ForestRecord
from pairgee_spark.records.windows import WindowSummary
from pairgee_spark.spark.parts import Parts
from pairgee_spark.stages.covariates import with_covariates
from pairgee_spark.stages.windows import with_subject_hash
from pairgee_spark.stats.formula import ParsedFormula
from pairgee_spark.storage.runs import read_table
from pairgee_spark.storage.workspace import Stage, Workspace, parts_at


def refit(
    document: dict[str, Any], before: Config, config: Config, spark: SparkSession
) -> Published:
    """`config` differs from the earlier run's in `model` and `effects` alone."""
    old, new = before.model, config.model
    if (old.outcome, old.death, old.strata) != (new.outcome, new.death, new.strata):
        return analyse(config, spark)
    layout, outputs = from_json(WindowSummary, document["layout"]), document["outputs"]
    check_correlation(new, layout.deaths, len(layout.windows))
    weighted = WindowTable(
        rows=parts_at(read_table(spark, document, "windows"), outputs["windows"], config.output),
        stored=outputs["windows"],
        invalid=outputs.get("invalid"),
        summary=layout,
        forest=from_json(ForestRecord, document["forest"]),
        inputs=document["inputs"],
    )
    reused = ["windows", "pseudo-observations", "weights"]
    seen = [*ParsedFormula(old.formula).variables, *before.weights.covariates]
    wanted = ParsedFormula(new.formula).variables
    progress = Progress(spark)
    with Workspace(spark, config.output) as workspace:
        if set(wanted) - set(layout.start_names) <= set(seen):
            # Record what the forest saw, so that this configuration reproduces the result.
            unused = tuple(dict.fromkeys(name for name in seen if name not in wanted))
            config = replace(config, weights=replace(config.weights, covariates=unused))
        else:
            weighted = _weigh_again(weighted, config, workspace, progress)
            reused.pop()
        with progress.stage("design"):
            design = design_of(weighted.rows.frame, weighted.summary, config)
        return fit_and_publish(weighted, design, Run(config, workspace, progress, reused, document))


def _weigh_again(
    earlier: WindowTable, config: Config, workspace: Workspace, progress: Progress
) -> WindowTable:
    """Read the new model's covariates onto the stored windows, and grow a forest that sees them."""
    inputs = open_inputs(workspace.spark, config)
    if inputs.fingerprint != earlier.inputs["fingerprint"]:
        raise DataError(
            "The input tables have changed since this run, so their covariates cannot be joined "
            "to its windows. Run the analysis again with the new formula."
        )

    with progress.stage("covariates"):
        cohort = read_cohort(inputs, config, workspace)
        attached = workspace.stage("covariates", None, partial(_attach, earlier, cohort, config))
    layout = from_json(WindowSummary, to_json(earlier.summary) | attached.facts)
    windows = with_subject_hash(attached.load("windows"))
    build = partial(
        weigh, Parts(windows), partial(save_weighted, windows), layout, config, progress
    )
    scored = workspace.stage("weights", None, build)
    return replace(
        earlier,
        rows=scored.parts("windows"),
        stored=(scored, "windows"),
        summary=layout,
        forest=from_json(ForestRecord, scored.facts["forest"]),
    )


def _attach(earlier: WindowTable, cohort: Cohort, config: Config, stage: Stage) -> dict[str, Any]:
    layout, (grid, partitions) = earlier.summary, grid_of(cohort, config)
    windows = earlier.rows.frame
    known = windows.where(F.col("t") == 0).join(cohort.subjects, "subject_id", "semi").count()
    if {known, cohort.subject_count} != {layout.subjects} or grid.count != len(layout.windows):
        raise DataError(
            "The cohort is not this run's any more: the input changed, or the new covariates "
            "make some subjects invalid. Run the analysis again with the new formula."
        )
    dropped = ["probability", "weight", *layout.stored.values(), *layout.history]
    kept = [column for column in windows.columns if column not in dropped]
    rows = windows.select(*kept, *layout.history).repartition(partitions, "subject_id")
    rows = rows.sortWithinPartitions("subject_id", "t")
    rows = rows.withColumn("_window", F.rint(F.col("t") * PER_UNIT / grid.every).cast("int"))
    rows, added = with_covariates(rows, cohort, grid, partitions)
    rows = stage.save("windows", rows.select(*kept, *added, *layout.history))
    return to_json(describe_covariates(rows, cohort.covariates))
