"""Pieces of Spark SQL.

Cells are parsed by expressions built as text, which reach Spark in one call for each layer.
Users' column names never enter them: a table's columns are renamed c0, c1, ... when it is opened.
"""

import re
from collections.abc import Iterable


def literal(text: str) -> str:
    """`text` as a constant, whatever it holds and however the session treats backslashes."""
    if re.fullmatch(r"[\w ./:<>#,+-]*", text, re.ASCII):
        return f"'{text}'"
    return f"CAST(X'{text.encode().hex()}' AS STRING)"


def among(value: str, choices: Iterable[str]) -> str:
    return f"{value} IN ({', '.join(map(literal, choices))})"


def matches(value: str, pattern: str) -> str:
    return f"{value} RLIKE {literal(f'^(?:{pattern})$')}"


def replaced(value: str, pattern: str, replacement: str) -> str:
    return f"regexp_replace({value}, {literal(pattern)}, {literal(replacement)})"


def case(branches: Iterable[tuple[str, str]], otherwise: str = "NULL") -> str:
    whens = " ".join(f"WHEN {condition} THEN {value}" for condition, value in branches)
    return f"CASE {whens} ELSE {otherwise} END" if whens else otherwise


def in_place(condition: str) -> str:
    """`condition`, in a form that Spark will not move below the columns that it is built from.

    Once a filter has been moved there, planning it takes time exponential in their number.
    """
    return f"(({condition}) OR spark_partition_id() < 0)"
