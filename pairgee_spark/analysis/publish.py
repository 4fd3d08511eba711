"""The last step of a run: describe the fits, and store them with their report."""

import json
import platform
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np

from pairgee_spark.analysis import effects
from pairgee_spark.analysis.description import Describer
from pairgee_spark.analysis.diagnostics import diagnose
from pairgee_spark.analysis.selection import check_selection
from pairgee_spark.analysis.state import Analysis, Run, Solution, WindowTable
from pairgee_spark.analysis.warnings import find_warnings
from pairgee_spark.analysis.withholding import find_withheld
from pairgee_spark.config import Config, conditions
from pairgee_spark.records.estimates import (
    Coefficient,
    FitDetails,
    Sensitivity,
    TermTest,
    TippingPoint,
    Variation,
)
from pairgee_spark.records.notices import AttritionStep, attrition_steps
from pairgee_spark.records.result import FITS, Counts, RunRecord
from pairgee_spark.records.serial import from_json, records_of, to_json
from pairgee_spark.records.windows import WindowSummary
from pairgee_spark.report.page import render_files
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.gee import Fit
from pairgee_spark.stats.inference import Estimates, tipping_points
from pairgee_spark.stats.links import Link
from pairgee_spark.storage.run_files import CONDITIONS
from pairgee_spark.storage.runs import FORMAT_VERSION

_PACKAGES = ("pairgee-spark", "numpy", "pandas", "pyarrow", "scikit-learn", "formulaic", "numba")


@dataclass(frozen=True)
class Published:
    """A stored run, with what a `Result` would otherwise have to work out again."""

    record: RunRecord
    document: dict[str, Any]
    """The content of `result.json`."""
    config: Config
    """Unlike the record's, it still holds any DataFrames."""
    design: Design


def publish(
    windows: WindowTable, solution: Solution, run: Run, variations: Sequence[Variation] = ()
) -> Published:
    workspace, stored = run.workspace, windows.stored
    assert stored is not None
    outputs = workspace.outputs(windows.invalid is not None, has_windows=bool(stored))
    if not stored:
        outputs["work"] = str(windows.folder)
    with run.timed("report"):
        record = replace(
            record_of(windows, solution, run),
            run_id=workspace.run_id,
            versions={"python": platform.python_version(), "spark": workspace.spark.version}
            | {package: _version(package) for package in _PACKAGES},
            variations=list(variations),
            reused=run.reused,
            seconds=dict(run.progress.seconds),
            outputs=outputs,
        )
        document, files = to_json(record), render_files(record)
        if withheld := conditions.withhold(document["config"]):
            files[CONDITIONS] = json.dumps(withheld, indent=2).encode()
        workspace.publish(
            document, stored.get("windows"), windows.invalid, files, stored.get("timelines")
        )
    return Published(record, document, run.config, solution.design)


def record_of(windows: WindowTable, solution: Solution, run: Analysis) -> RunRecord:
    """All that the analysis found, with its warnings. What only a stored run has is empty."""
    record = _record(windows, solution, run)
    record = from_json(RunRecord, to_json(record))  # as it will be read: None in place of NaN
    return replace(record, warnings=find_warnings(record))


def _record(windows: WindowTable, solution: Solution, run: Analysis) -> RunRecord:
    config, design, layout = run.config, solution.design, windows.summary
    sums, leading = solution.diagnostic_sums, config.model.estimator
    in_order = sorted(FITS, key=lambda name: name != leading)
    fits = {name: solution.fits[name] for name in in_order if name in solution.fits}
    estimates = {name: fit.estimates(design) for name, fit in fits.items()}
    tables = {n: records_of(Coefficient, fit.table().reset_index()) for n, fit in estimates.items()}
    covariances = {name: fit.covariance.tolist() for name, fit in fits.items()}
    reach = fits["doubly_robust"].reach if "doubly_robust" in fits else None
    scan = partial(
        windows.scan, effects.scanned_columns(design, windows.has_case_weights), len(design.names)
    )
    link = Link(config.model.link, config.windows.tau)
    describer = Describer.of(windows, design, config)
    curves, counts = describer.curves(windows, sums, config), _counts(layout, fits["weighted"])
    cohort = None
    if run.earlier and run.keeps_formula and run.earlier.layout is layout:
        cohort = run.earlier.cohort  # a refit of the same windows describes the same cohort
    if cohort is None and windows.has_timelines:
        cohort = describer.cohort_table(windows, sums, config, grouped=curves is not None)
    with run.timed("checks"):
        selection = check_selection(windows, solution, run)
    return RunRecord(
        format_version=FORMAT_VERSION,
        run_id="",
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        config=config,
        versions={},
        coefficients=tables[leading],
        weighted=tables["weighted"],
        doubly_robust=tables.get("doubly_robust"),
        unweighted=tables["unweighted"],
        covariance=covariances[leading],
        weighted_covariance=covariances["weighted"],
        doubly_robust_covariance=covariances.get("doubly_robust"),
        unweighted_covariance=covariances["unweighted"],
        terms=design.terms,
        term_tests=records_of(TermTest, estimates[leading].wald_tests().reset_index()),
        fits={name: _details(name, fit, estimates[name], solution) for name, fit in fits.items()},
        sensitivity=None
        if reach is None
        else _sensitivity(estimates["doubly_robust"], reach, solution.explained_gap),
        selection=selection,
        counts=counts,
        attrition=_attrition(layout, counts),
        layout=layout,
        effects=effects.requested(config.effects, estimates, design, link, scan, reach),
        diagnostics=diagnose(windows, config, sums),
        cohort=cohort,
        curves=curves,
        variables=describer.variable_records(sums, sums["balance"]),
        withheld=find_withheld(sums["suspects"].groups(), design, config.effects, scan),
        forest=windows.forest,
        memory=windows.memory,
        inputs=windows.inputs,
        reused=[],
        seconds={},
        outputs={},
    )


def _details(name: str, fit: Fit, estimates: Estimates, solution: Solution) -> FitDetails:
    difference = solution.difference_covariance
    errors = None
    if name == "doubly_robust" and difference is not None:
        errors = np.sqrt(np.maximum(np.diag(difference), 0)).tolist()
    return FitDetails(
        converged=fit.converged,
        iterations=fit.iterations,
        effective_subjects=to_json(fit.effective_subjects),
        df=estimates.df,
        correlation=fit.correlation.matrix.tolist() if fit.correlation else None,
        correlation_repaired=bool(fit.correlation and fit.correlation.repaired),
        rows=fit.rows,
        difference_errors=errors,
        clusters=fit.clusters,
        coefficient_df=to_json(fit.coefficient_df),
    )


def _sensitivity(fit: Estimates, reach: np.ndarray, explained_gap: float | None) -> Sensitivity:
    points = zip(fit.names, reach, tipping_points(fit.table(), reach), strict=True)
    return Sensitivity(explained_gap, [TippingPoint(*point) for point in points])


def _counts(layout: WindowSummary, weighted: Fit) -> Counts:
    return Counts(
        subjects=layout.subjects,
        windows=layout.rows,
        at_risk_windows=sum(window.at_risk for window in layout.windows),
        fitted_windows=weighted.rows,
        fitted_subjects=weighted.subjects,
        events=layout.events,
        deaths=layout.deaths,
    )


def _attrition(layout: WindowSummary, counts: Counts) -> list[AttritionStep]:
    """Every table's steps together, from the rows read to the windows fitted."""
    steps = layout.attrition + attrition_steps(
        "windows",
        counts.windows,
        ("built", "windows built", counts.windows),
        ("not_at_risk", "not at risk", counts.at_risk_windows),
        ("missing_covariate", "missing a covariate", counts.fitted_windows),
    )
    tables = list(dict.fromkeys(step.table for step in steps))
    return sorted(steps, key=lambda step: tables.index(step.table))


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # shipped as a zip file
        return None
