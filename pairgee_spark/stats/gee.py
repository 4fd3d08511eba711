"""Solve the weighted and the unweighted GEE from sums, sharing each pass over the data."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pairgee_spark.config.analysis import Model
from pairgee_spark.stats.correlation import Correlation, estimate
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.equation import GeeBatch, Iterate, evaluate
from pairgee_spark.stats.identification import check_identified
from pairgee_spark.stats.inference import Estimates
from pairgee_spark.stats.links import Link
from pairgee_spark.stats.sums import Scan, Sums

_TOLERANCE = 1e-6
"""The last step, in standard errors, and the last change in a correlation."""


@dataclass(frozen=True)
class Fit:
    beta: np.ndarray
    covariance: np.ndarray
    converged: bool
    iterations: int
    rows: int
    subjects: int
    correlation: Correlation | None = None
    effective_subjects: np.ndarray | None = None
    """For each coefficient, how many equally influential subjects it rests on in effect."""
    reach: np.ndarray | None = None
    """For the doubly robust fit: Σ |∂β/∂y*| over the rows that are not at risk."""

    def estimates(self, design: Design, model: Model) -> Estimates:
        df = self.subjects - len(self.beta) if model.small_sample else None
        return Estimates(design.names, self.beta, self.covariance, design.terms, df)


def solve(scan: Scan, design: Design, grid: np.ndarray, model: Model, tau: float) -> dict[str, Fit]:
    """The fits `weighted` and `unweighted`. `grid` holds every window start, in order."""
    link = Link(model.link, tau)
    solvers = {name: _iterate(design, len(grid), model, link) for name in _WEIGHTS}
    points = {name: next(solver) for name, solver in solvers.items()}
    fits = {}
    while points:
        sums = scan(partial(_fold, design, grid, dict(points)))
        for name in list(points):
            try:
                points[name] = solvers[name].send(sums.get(name, {}))
            except StopIteration as finished:
                fits[name] = finished.value
                del points[name]
    return fits


_WEIGHTS = {"weighted": "weight", "unweighted": "at_risk"}


def _fold(
    design: Design, grid: np.ndarray, points: dict[str, Iterate], batch: pd.DataFrame
) -> Sums:
    rows = GeeBatch.of(batch, design, grid)
    return {name: evaluate(rows, getattr(rows, _WEIGHTS[name]), at) for name, at in points.items()}


def _iterate(
    design: Design, windows: int, model: Model, link: Link
) -> Generator[Iterate, Sums, Fit]:
    """Fisher scoring. Yields the point for the next pass, and is sent that pass's sums."""
    first = yield Iterate(link)
    check_identified(first, design)
    names = design.names
    if link.name == "identity":
        beta = _solve(first["bread"], first["score"])
    else:  # the constant fit, which exists whatever the sign of the pseudo-observations
        beta = _solve(first["bread"], first["x"]) * link.start(first["y"] / first["weight"])
    inverse_gram = _solve(first["bread"], np.eye(len(names)))
    spread = np.diag(inverse_gram) * first["weight"]
    rounding = 1e-10 * np.sqrt(spread) * (link.tau if link.name == "identity" else 1)
    correlated = model.correlation != "independence"
    unknown = np.full((len(names),) * 2, np.nan)
    fit = Fit(beta, unknown, False, 1, int(first["rows"]), int(first["subjects"]))
    best_beta, best_squares = beta, np.inf

    while fit.iterations < model.max_iterations and not fit.converged:
        matrix = fit.correlation.matrix if fit.correlation else None
        point = Iterate(link, beta, matrix, windows if correlated else 0)
        sums = yield replace(point, inverse_gram=inverse_gram) if fit.iterations == 1 else point
        if "influence" in sums:
            fit = replace(fit, effective_subjects=sums["influence"][0] ** 2 / sums["influence"][1])
        fit = replace(fit, iterations=fit.iterations + 1)
        if matrix is None and sums["squares"] > best_squares * (1 + 1e-10):
            beta = (beta + best_beta) / 2
            continue
        best_beta, best_squares = beta, sums["squares"]
        try:
            step, covariance = _solve(sums["bread"], sums["score"]), _sandwich(sums)
        except np.linalg.LinAlgError:
            break
        errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        settled = bool((np.abs(step) <= _TOLERANCE * errors + rounding).all())
        if correlated and (matrix is not None or (np.abs(step) <= errors + rounding).all()):
            repaired = bool(fit.correlation and fit.correlation.repaired)
            latest = estimate(
                model.correlation, sums["products"], sums["pairs"], link.tau, repaired
            )
            settled &= matrix is not None and np.abs(latest.matrix - matrix).max() <= _TOLERANCE
            fit = replace(fit, correlation=latest)
        beta = beta + step
        fit = replace(fit, beta=beta, covariance=covariance, converged=bool(settled))

    if model.small_sample and fit.converged:
        sums = yield replace(point, beta=beta, windows=0, bread=sums["bread"])
        fit = replace(fit, covariance=_sandwich(sums))
    return fit


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """matrix⁻¹ right, unaffected by the units of the covariates."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if not (np.isfinite(matrix).all() and scale.all()):
        raise np.linalg.LinAlgError
    scaled = np.linalg.solve(matrix / np.outer(scale, scale), (right.T / scale).T)
    return (scaled.T / scale).T


def _sandwich(sums: Sums) -> np.ndarray:
    """A⁻¹ B A⁻ᵀ. A is not symmetric in general."""
    covariance = _solve(sums["bread"], _solve(sums["bread"], sums["meat"]).T)
    return (covariance + covariance.T) / 2
