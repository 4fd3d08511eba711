"""The functions of R that formulaic lacks, under the names that `r_syntax` gives them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform
from formulaic.transforms.contrasts import TreatmentContrasts
from formulaic.utils.stateful_transforms import stateful_eval

from pairgee_spark.errors import DataError


def categories(data: Any, contrasts: Any = None, **options: Any) -> Any:
    """formulaic's C(). As in R, the level 2 of a numeric column may also be written '2'."""
    if pd.api.types.is_float_dtype(getattr(data, "dtype", None)):
        if isinstance(contrasts, TreatmentContrasts) and isinstance(contrasts.base, str):
            contrasts = replace(contrasts, base=float(contrasts.base))
        if options.get("levels") is not None:
            options["levels"] = [float(v) if isinstance(v, str) else v for v in options["levels"]]
    return TRANSFORMS["C"](data, contrasts, **options)  # type: ignore[operator]


@stateful_transform
def ns(
    x: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    _state: Any = None,
) -> Any:
    """The natural cubic spline of R's splines::ns, with the same basis.

    It is the cubic B-spline basis without its first column, turned so that every second
    derivative is zero at the two boundary knots, and continued as a straight line beyond them.
    """
    from scipy.interpolate import BSpline

    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        low = x.min() if lower_bound is None else lower_bound
        high = x.max() if upper_bound is None else upper_bound
        if knots is None:
            knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, (df or 1) + 1))[1:-1]
        _state["knots"] = [float(knot) for knot in (low, *np.sort(np.atleast_1d(knots)), high)]
    low, *inner, high = _state["knots"]
    if not all(low < knot < high for knot in inner) or low == high:
        raise DataError(
            f"model.formula: a knot of ns() is not between its column's extremes, {low:g} and "
            f"{high:g}, as when many rows share one of them. Lower df, or give knots=c(...)."
        )
    splines = BSpline([low] * 4 + inner + [high] * 4, np.eye(len(inner) + 4)[:, 1:], 3)
    natural = np.linalg.qr(splines([low, high], 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, low, high)
    basis = (splines(inside) + (x - inside)[:, None] * splines(inside, 1)) @ natural
    return FactorValues(dict(enumerate(basis.T, 1)), kind="numerical", spans_intercept=False)


def cut(
    x: pd.Series,
    breaks: Sequence[float],
    labels: Sequence[str] | None = None,
    include_lowest: bool = False,
    right: bool = True,
) -> pd.Series:
    """R's cut() at given breaks. A value outside them is an error, where R would drop its row."""
    breaks = sorted(breaks)
    if labels is None:
        opening, closing = "(]" if right else "[)"
        labels = [f"{opening}{low:g},{high:g}{closing}" for low, high in pairwise(breaks)]
        if include_lowest:
            labels[0] = "[" + labels[0][1:]
            labels[-1] = labels[-1][:-1] + "]"
    if len(labels) != len(breaks) - 1:
        raise DataError("model.formula: cut() needs one label fewer than it has breaks.")
    values = np.asarray(x, dtype=float)
    band = np.searchsorted(breaks, values, side="left" if right else "right") - 1
    if include_lowest:
        band[values == breaks[0]], band[values == breaks[-1]] = 0, len(labels) - 1
    if ((band < 0) | (band >= len(labels))).any():
        raise DataError(
            f"model.formula: some values lie outside the bands of cut(), from {labels[0]} to "
            f"{labels[-1]}. Make the first break -Inf and the last Inf."
        )
    return pd.Series(pd.Categorical.from_codes(band, [str(label) for label in labels]))


def ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    chosen = np.where(np.asarray(test, dtype=float) != 0, yes, no)
    return pd.Series(chosen.astype(str).astype(object) if chosen.dtype.kind in "OU" else chosen)


def as_numeric(x: Any) -> pd.Series:
    """A number, or for ranked categories the rank, from 1."""
    x = pd.Series(x)
    return x.cat.codes + 1.0 if isinstance(x.dtype, pd.CategoricalDtype) else x.astype(float)


FUNCTIONS: dict[str, Any] = {
    "C": categories,
    "ns": ns,
    "cut": cut,
    "ifelse": ifelse,
    "as_numeric": as_numeric,
    "as_integer": lambda x: np.trunc(as_numeric(x)),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "ceiling": np.ceil,
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "floor", "sign", "sin", "cos")},
}
SCOPE = {**TRANSFORMS, **FUNCTIONS}


def evaluate(expression: str, data: pd.DataFrame) -> pd.Series:
    """An expression's value on each row of `data`, whose columns are the formula's variables."""
    scope = {**SCOPE, **dict(data.items()), "Q": data.__getitem__}
    with np.errstate(all="ignore"):
        values = stateful_eval(expression, scope, None, None, None)
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return pd.Series(values)
    return pd.Series(np.asarray(values))
