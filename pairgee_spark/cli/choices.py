"""Refuse a configuration that still holds a choice that `pairgee init` left open."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_OPEN = re.compile(r"CHOOSE_(A_COLUMN|A_CONDITION|A_TIME|STATES|DEATHS)")


def open_choices(values: Any, key: str = "") -> Iterator[str]:
    """A problem for each open choice in these nested values."""
    if isinstance(values, Mapping):
        for name, value in values.items():
            yield from open_choices(value, f"{key}.{name}" if key else name)
    elif isinstance(values, list):
        for value in values:
            yield from open_choices(value, key)
    elif isinstance(values, str) and _OPEN.fullmatch(values):
        yield (
            f"{key}: `pairgee init` could not tell this from the data. Replace {values}, as the "
            "comment there describes."
        )
