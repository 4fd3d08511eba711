"""The last step of a run: describe the fits, and store them with their report."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from pairgee_spark.analysis import document as documents
from pairgee_spark.analysis import effects
from pairgee_spark.analysis.diagnostics import diagnose
from pairgee_spark.analysis.state import Run, Solution, WindowTable
from pairgee_spark.analysis.warnings import find_warnings
from pairgee_spark.config import Config
from pairgee_spark.records.serial import to_json
from pairgee_spark.report.page import render_files
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.links import Link


@dataclass(frozen=True)
class Published:
    """A stored run, with what a `Result` would otherwise have to work out again."""

    document: dict[str, Any]
    config: Config
    design: Design


def publish(windows: WindowTable, solution: Solution, run: Run) -> Published:
    config, workspace, design = run.config, run.workspace, solution.design
    with run.progress.stage("report"):
        estimates = {n: fit.estimates(design, config.model) for n, fit in solution.fits.items()}
        scan = partial(windows.scan, list(design.columns.values()), len(design.names))
        link = Link(config.model.link, config.windows.tau)
        document = {
            **documents.header(workspace.run_id, config, workspace.spark.version),
            **documents.model(solution.fits, estimates, design, windows.summary),
            "effects": effects.requested(config.effects, estimates, design, link, scan),
            "diagnostics": diagnose(windows, config, solution.diagnostic_sums),
            "forest": windows.forest,
            "inputs": windows.inputs,
            "reused": run.reused,
            "seconds": run.progress.seconds,
            "outputs": workspace.outputs(windows.invalid is not None),
        }
        document = to_json(document)
        document["warnings"] = find_warnings(document)
        assert windows.stored is not None
        workspace.publish(document, windows.stored, windows.invalid, render_files(document))
    return Published(document, config, design)
