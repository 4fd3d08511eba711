"""Records to JSON and back. A field that an older file lacks takes its default."""

import dataclasses
import math
import types
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from pairgee_spark.config.parsing import Section, plain

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
_hints = cache(get_type_hints)


def to_json(value: Any) -> Any:
    """Plain Python values, with null for any number that is not finite."""
    if isinstance(value, Section):
        return plain(value)
    if dataclasses.is_dataclass(value):
        return {f.name: to_json(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        return to_json(value.tolist())
    if isinstance(value, Mapping):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def from_json(kind: type[T], value: Any) -> T:
    """The record of this kind that `to_json` turned into `value`. Unknown fields are skipped."""
    return _restore(kind, value)


def records_of(kind: type[T], table: "pd.DataFrame") -> list[T]:
    """A record for each row of a table whose columns are its fields."""
    return [from_json(kind, to_json(row)) for row in table.to_dict("records")]


def _restore(kind: Any, value: Any) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if value is None:
        return None
    if origin in (Union, types.UnionType):
        return _restore(next((o for o in arguments if _holds(o, value)), Any), value)
    if origin in (list, tuple):
        return origin(_restore(arguments[0], item) for item in value)
    if origin is dict:
        return {key: _restore(arguments[1], item) for key, item in value.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = _hints(kind)
        known = [field.name for field in dataclasses.fields(kind) if field.name in value]
        return kind(**{name: _restore(hints[name], value[name]) for name in known})
    return value


def _holds(kind: Any, value: Any) -> bool:
    """Whether `kind` is the member of a union that was stored as this list or mapping."""
    if isinstance(value, Mapping):
        return dataclasses.is_dataclass(kind) or get_origin(kind) is dict
    return isinstance(value, list) and get_origin(kind) in (list, tuple)
