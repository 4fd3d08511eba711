"""Assemble `result.json`. It holds aggregates only, never a subject's id."""

import platform
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

from pairgee_spark.config import Config
from pairgee_spark.config.parsing import plain
from pairgee_spark.records.notices import attrition_steps
from pairgee_spark.records.windows import WindowSummary
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.gee import Fit
from pairgee_spark.stats.inference import Estimates
from pairgee_spark.storage.runs import FORMAT_VERSION

_PACKAGES = ("pairgee-spark", "numpy", "pandas", "pyarrow", "scikit-learn", "formulaic", "numba")


def header(run_id: str, config: Config, spark_version: str) -> dict[str, Any]:
    versions = {"python": platform.python_version(), "spark": spark_version}
    return {
        "format_version": FORMAT_VERSION,
        "run_id": run_id,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "config": plain(config),
        "versions": versions | {package: _version(package) for package in _PACKAGES},
    }


def model(
    fits: Mapping[str, Fit],
    estimates: Mapping[str, Estimates],
    design: Design,
    layout: WindowSummary,
) -> dict[str, Any]:
    """The coefficients, how they were reached, and the counts behind them."""
    tables = {name: fit.table().reset_index().to_dict("records") for name, fit in estimates.items()}
    at_risk, fitted = int(layout.by_window["at_risk"].sum()), fits["weighted"]
    remaining = {
        "windows built": layout.rows,
        "not at risk": at_risk,
        "missing a covariate": fitted.rows,
    }
    attrition = layout.attrition + attrition_steps("windows", layout.rows, remaining)
    tables_in_order = list(dict.fromkeys(step.table for step in attrition))
    return {
        "coefficients": tables["weighted"],
        "unweighted": tables["unweighted"],
        "covariance": fitted.covariance,
        "unweighted_covariance": fits["unweighted"].covariance,
        "terms": design.terms,
        "term_tests": estimates["weighted"].wald_tests().reset_index().to_dict("records"),
        "fits": {
            name: {
                "converged": fit.converged,
                "iterations": fit.iterations,
                "effective_subjects": fit.effective_subjects,
                "df": estimates[name].df,
                "correlation": fit.correlation and fit.correlation.matrix,
                "correlation_repaired": bool(fit.correlation and fit.correlation.repaired),
            }
            for name, fit in fits.items()
        },
        "counts": {
            "subjects": layout.subjects,
            "windows": layout.rows,
            "at_risk_windows": at_risk,
            "fitted_windows": fitted.rows,
            "fitted_subjects": fitted.subjects,
            "events": layout.events,
            "deaths": layout.deaths,
        },
        "attrition": sorted(attrition, key=lambda step: tables_in_order.index(step.table)),
        "layout": layout,
    }


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # shipped as a zip file
        return None
