"""Solve the weighted, unweighted and doubly robust GEE from sums. They share each pass."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pairgee_spark.errors import DataError
from pairgee_spark.stats.correlation import Correlation, estimate
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.equation import GeeBatch, Iterate, evaluate
from pairgee_spark.stats.identification import check_identified
from pairgee_spark.stats.inference import Estimates
from pairgee_spark.stats.links import Link
from pairgee_spark.stats.sums import Scan, Sums

_TOLERANCE = 1e-6
"""The last step, in standard errors, and the last change in a correlation."""


_CONSTANT = 1e-7
"""Pseudo-observations that span less than this share of τ differ by rounding alone."""


@dataclass(frozen=True)
class Settings:
    tau: float
    link: str = "identity"
    correlation: str = "independence"
    small_sample: bool = False
    max_iterations: int = 50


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
    difference_covariance: np.ndarray | None = None
    """For the doubly robust fit: the covariance of the weighted coefficients less its own."""
    df: int | None = None
    """Of Student's t, with the small-sample correction."""

    def estimates(self, design: Design) -> Estimates:
        return Estimates(design.names, self.beta, self.covariance, design.terms, self.df)


def solve(
    scan: Scan, design: Design, grid: np.ndarray, model: Settings, doubly_robust: bool = False
) -> dict[str, Fit]:
    """The fits `weighted`, `unweighted` and, if asked for, `doubly_robust`.

    `grid` holds every window start, in order. The batches of `scan` have `_subject`, `t`, `pseudo`,
    `weight` and the design's columns, and for the third fit `pseudo_augmented`.
    """
    link = Link(model.link, model.tau)
    names = ["weighted", "unweighted", *["doubly_robust"] * doubly_robust]
    solvers = {n: _iterate(design, len(grid), model, link, n == "doubly_robust") for n in names}
    points = {name: next(solver) for name, solver in solvers.items()}
    fits, paired = {}, None
    while points:
        sums = scan(partial(_fold, design, grid, dict(points)))
        paired = sums if "cross_meat" in sums else paired
        for name in list(points):
            try:
                points[name] = solvers[name].send(sums.get(name, {}))
            except StopIteration as finished:
                fits[name] = finished.value
                del points[name]
    if paired and fits["weighted"].converged and fits["doubly_robust"].converged:
        covariance = _difference_covariance(paired)
        fits["doubly_robust"] = replace(fits["doubly_robust"], difference_covariance=covariance)
    return {name: fits[name] for name in names}


def check_solvable(scan: Scan, design: Design, grid: np.ndarray, tau: float) -> None:
    """Refuse what `solve` would, from its first pass alone."""
    first = scan(partial(_fold, design, grid, {"unweighted": Iterate(Link("identity", tau))}))
    _check(first.get("unweighted", {}), design, tau)


def _check(first: Sums, design: Design, tau: float) -> None:
    check_identified(first, design)
    if first["max_y"] + first["max_minus_y"] < _CONSTANT * tau:
        raise DataError(
            f"windows: every window that is at risk and has the formula's covariates has the same "
            f"outcome, {first['max_y']:.6g}, so there is nothing to fit. Check the episodes' times "
            "and windows.unit, and whether the subjects with events lack a covariate."
        )


def _fold(
    design: Design, grid: np.ndarray, points: dict[str, Iterate], batch: pd.DataFrame
) -> Sums:
    rows = GeeBatch.of(batch, design, grid, "doubly_robust" in points)
    found = {name: evaluate(rows.for_fit(name), point) for name, point in points.items()}
    sums: Sums = {name: own for name, (own, _) in found.items()}
    pair = [found[name][1] if name in found else None for name in ("weighted", "doubly_robust")]
    if pair[0] is not None and pair[1] is not None:
        sums["cross_meat"] = pair[0].T @ pair[1]
    return sums


def _difference_covariance(sums: Sums) -> np.ndarray:
    """The two fits share their subjects, so their sandwich has a cross term."""
    weighted, robust = sums["weighted"], sums["doubly_robust"]
    cross = _solve(robust["bread"], _solve(weighted["bread"], sums["cross_meat"]).T)
    return _sandwich(weighted) + _sandwich(robust) - cross - cross.T


def _iterate(
    design: Design, windows: int, model: Settings, link: Link, with_reach: bool
) -> Generator[Iterate, Sums, Fit]:
    """Fisher scoring. Yields the point for the next pass, and is sent that pass's sums."""
    first = yield Iterate(link)
    _check(first, design, link.tau)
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
    fit = replace(fit, df=fit.subjects - len(beta) if model.small_sample else None)
    best_beta, best_squares, inverse_bread = beta, np.inf, inverse_gram

    while fit.iterations < model.max_iterations and not fit.converged:
        matrix = fit.correlation.matrix if fit.correlation else None
        point = Iterate(link, beta, matrix, windows if correlated else 0)
        point = replace(point, inverse_bread=inverse_bread if with_reach else None)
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
            inverse_bread = _solve(sums["bread"], np.eye(len(names)))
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

    if with_reach and fit.converged:
        # The reach needs the final bread. A last step that was small has had it already.
        scale = np.sqrt(np.abs(np.diag(sums["bread"])))
        drift = (point.inverse_bread @ sums["bread"] - np.eye(len(names))) * (
            scale[:, None] / scale
        )
        if np.abs(drift).max() > 1e-4:
            sums = yield replace(point, windows=0, inverse_bread=inverse_bread)
        fit = replace(fit, reach=sums["reach"])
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
