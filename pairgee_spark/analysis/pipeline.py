"""The method on one screen: cohort, windows, history, pseudo-observations, weights, GEE."""

from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

from pyspark.sql import SparkSession

from pairgee_spark.analysis.fitting import design_of, fit_and_publish
from pairgee_spark.analysis.progress import Progress
from pairgee_spark.analysis.publish import Published
from pairgee_spark.analysis.routes import Direct, ThroughSpark
from pairgee_spark.analysis.state import Run, WindowTable
from pairgee_spark.analysis.windows import check_correlation, lay_out, predictors_of
from pairgee_spark.config import Config
from pairgee_spark.config.parsing import plain
from pairgee_spark.intake import open_inputs
from pairgee_spark.records.serial import from_json
from pairgee_spark.records.weighting import ForestRecord
from pairgee_spark.records.windows import WindowSummary
from pairgee_spark.spark.parts import Parts
from pairgee_spark.stages import weights
from pairgee_spark.stages.pseudo import Curves
from pairgee_spark.stages.weights import Weigher
from pairgee_spark.stages.windows import only_windows
from pairgee_spark.stats.trees import ForestSettings
from pairgee_spark.storage.workspace import Stage, Workspace


def analyse(config: Config, spark: SparkSession) -> Published:
    """Run the whole analysis and store it. Finished stages are reused where they are valid."""
    progress = Progress(spark)
    with Workspace(spark, config.output) as workspace:
        with progress.stage("windows"):
            inputs = open_inputs(spark, config)
            laid_out = lay_out(inputs, config, workspace)
            layout, windows = (
                from_json(WindowSummary, laid_out.facts),
                only_windows(laid_out.load("windows")),
            )
            check_correlation(config.model, layout.deaths, len(layout.windows))
        with progress.stage("design"):
            design = design_of(windows, layout, config)
        with progress.stage("pseudo-observations"):
            rows = laid_out.parts("windows")
            curves = Curves(config.windows.tau, layout.longest_curve, layout.early_rows)
            route = (Direct if laid_out.direct else ThroughSpark)(rows, curves)
            values = workspace.stage("pseudo", [laid_out.key], route.save_values)
        depends_on = [values.key, plain(config.weights), predictors_of(layout, config).columns]
        save = partial(route.save_windows, values)
        scored = workspace.stage(
            "weights", depends_on, partial(weigh, rows, save, layout, config, progress)
        )
        stages = {"windows": laid_out, "pseudo-observations": values, "weights": scored}
        weighted = WindowTable(
            rows=scored.parts("windows"),
            stored=(scored, "windows"),
            invalid=(laid_out, "invalid") if layout.details.get("invalid_rows") else None,
            summary=layout,
            forest=from_json(ForestRecord, scored.facts["forest"]),
            inputs={"fingerprint": inputs.fingerprint, "tables": inputs.versions},
        )
        reused = [name for name, stage in stages.items() if stage.reused]
        return fit_and_publish(weighted, design, Run(config, workspace, progress, reused))


def weigh(
    windows: Parts,
    save: Callable[[Weigher, Stage], None],
    layout: WindowSummary,
    config: Config,
    progress: Progress,
    stage: Stage,
) -> dict[str, Any]:
    """Grow the forest on `windows`, and `save` the finished table with it."""
    forest, facts = None, None
    if config.weights.method != "none":
        plan, predictors = (
            ForestSettings.of(config.weights, layout.subjects),
            predictors_of(layout, config),
        )
        shares = layout.by_window["at_risk"] / layout.by_window["rows"]
        with progress.stage("forest"):
            forest = weights.grow_forest(windows, plan, predictors, shares, layout.subjects)
        if forest is not None:
            importance = dict(zip(predictors.columns, forest.importance.tolist(), strict=True))
            facts = {**asdict(plan), "always_drawn": forest.always_drawn, "importance": importance}
    with progress.stage("weights"):
        save(Weigher(config.weights, forest), stage)
    return {"forest": facts}
