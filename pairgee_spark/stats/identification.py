"""Refuse a design whose coefficients the at-risk rows cannot determine, and say why."""

from collections.abc import Sequence

import numpy as np

from pairgee_spark.errors import DataError
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.sums import Sums

_ALIASED = 1e-11


def check_identified(first: Sums, design: Design) -> None:
    """`first` has XᵀWX as `bread`, and the numbers of at-risk `rows` and `subjects`."""
    names = design.names
    if not first.get("rows"):
        raise DataError(
            "No window is both at risk and complete in the formula's covariates, so there is "
            "nothing to fit. Check model.outcome, the episodes and the missing values."
        )
    problems = _aliased_terms(first["bread"], names)
    if problems:
        shown = problems[:10] + [f"and {len(problems) - 10} more"] * (len(problems) > 10)
        raise DataError(
            f"model.formula: the design is singular on the at-risk rows: {'; '.join(shown)}. "
            "Remove one of these terms, merge sparse categories, or center() a large covariate."
        )
    if first["subjects"] <= len(names):
        raise DataError(
            f"model.formula: {len(names)} coefficients need more than the {first['subjects']} "
            "subjects who are ever at risk. Use a smaller formula or a larger cohort."
        )


def _aliased_terms(gram: np.ndarray, names: Sequence[str]) -> list[str]:
    """Sweep the columns in order, and describe each that the earlier ones reproduce."""
    scale = np.sqrt(np.diag(gram))
    unit = np.where(scale > 0, scale, 1)
    swept = gram / np.outer(unit, unit)
    kept: list[int] = []
    problems = []
    for j, name in enumerate(names):
        if scale[j] == 0:
            problems.append(f"'{name}' is always zero")
        elif swept[j, j] < _ALIASED:
            partners = [f"'{names[k]}'" for k in kept if abs(swept[k, j]) > 1e-6]
            problems.append(f"'{name}' is determined by {', '.join(partners[:8])}")
        else:
            pivot_row = swept[j] / swept[j, j]
            swept -= np.outer(swept[:, j], pivot_row)
            swept[j] = pivot_row
            kept.append(j)
    return problems
