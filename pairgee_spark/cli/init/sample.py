"""The first rows of a table, as text, and what kind of thing each column holds."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import pandas as pd

from pairgee_spark.cli.init import names
from pairgee_spark.cli.init.draft import Block, listed
from pairgee_spark.errors import DataError
from pairgee_spark.intake.parsing import cells, dates
from pairgee_spark.intake.readers.preview import Found, first_rows

Kind = Literal["flag", "number", "date", "ambiguous date", "label", "empty"]
_FLAGS = {"0", "1", "0.0", "1.0", "true", "false"}
_DURATION = r"-?\d+ days? [\d:.+]+"
_FEW = 12
"""The most distinct values of a column of states."""


@dataclass(frozen=True)
class Sample:
    source: Found
    rows: pd.DataFrame
    """Cells are text, or None where they are missing."""
    ids: list[str]
    """The columns that may hold the subject's id. More or fewer than one is a choice."""
    value_labels: dict[str, dict[str, str]]
    _kinds: dict[str, Kind] = field(default_factory=dict)

    @property
    def id(self) -> str:
        """The likeliest id, by which the rows are grouped while their shape is worked out."""
        return self.ids[0] if self.ids else self.rows.columns[0]

    @cached_property
    def columns(self) -> list[str]:
        return [name for name in self.rows.columns if name not in (*self.ids, self.id)]

    @property
    def repeats_ids(self) -> bool:
        return bool(self.rows[self.id].dropna().duplicated().any())

    def values(self, column: str) -> list[str]:
        """The distinct values that are not missing, in order."""
        return sorted(self.rows[column].dropna().unique(), key=lambda text: (len(text), text))

    def kind(self, column: str) -> Kind:
        if column not in self._kinds:
            self._kinds[column] = _kind(self.values(column))
        return self._kinds[column]

    def times(self, columns: Iterable[str]) -> list[str]:
        """Those of `columns` that could hold times."""
        return [name for name in columns if self.kind(name) not in ("flag", "label")]

    def coded(self, columns: Iterable[str]) -> list[str]:
        """Those of `columns` that have a few distinct values, as a state has."""
        return [name for name in columns if 0 < len(self.values(name)) <= _FEW]

    def is_dated(self, column: str) -> bool:
        return self.kind(column) in ("date", "ambiguous date")

    def meaning(self, column: str, pattern: str) -> list[str]:
        """The values whose words, or whose value labels, match `pattern`."""
        labels = self.value_labels.get(column, {})
        return [v for v in self.values(column) if names.has(labels.get(v, v), pattern)]

    def is_constant(self, column: str) -> bool:
        """Whether all of a subject's rows agree."""
        return len(self.rows[[self.id, column]].drop_duplicates()) == self._subjects

    def as_numbers(self, column: str) -> pd.Series:
        """Times as numbers, and ISO dates as days. Times in other spellings are missing."""
        text = self.rows[column]
        if not self.is_dated(column):
            return pd.to_numeric(text, errors="coerce")
        days = pd.to_datetime(text.str[:10], format="%Y-%m-%d", errors="coerce")
        return (days - pd.Timestamp(0)).dt.days

    def in_time_order(self, column: str) -> pd.DataFrame:
        """The rows by `column`, or as they stand where its times cannot be read."""
        return self.rows.loc[self.as_numbers(column).sort_values(kind="stable").index]

    def once_a_subject(self, without: Collection[str]) -> "Sample":
        """The columns that describe the subject, in a table that may have many rows for each."""
        others = (name for name in self.columns if name not in without)
        kept = [name for name in others if not self.repeats_ids or self.is_constant(name)]
        rows = self.rows[list(dict.fromkeys([self.id, *self.ids, *kept]))]
        return replace(self, rows=rows.drop_duplicates(self.id), _kinds={})

    def matched_to(self, people: "Sample") -> "Sample":
        """With the id that names the patient, or else holds the values of the subjects' id."""
        if names.matching(self.ids, *names.SUBJECT_ID[:2]) and len(self.ids) == 1:
            return self
        known = set(people.values(people.id))
        same = [name for name in self.rows if names.words(name) == names.words(people.id)]
        candidates = dict.fromkeys([*same, *names.matching(self.rows, r"id$"), *self.rows])
        sharing = [name for name in candidates if known & set(self.values(name))]
        by_name = [name for name in sharing if name in same or names.has(name, r"(^|_)id$")]
        if len(by_name) > 1:  # a row's own number is unique, and a subject's id need not be
            by_name = [name for name in by_name if self.rows[name].duplicated().any()] or by_name
        by_text = [name for name in sharing if self.kind(name) == "label"]
        return replace(self, ids=by_name or by_text or same)

    def block(self, name: str, *notes: str) -> Block:
        """A block of the configuration that starts by naming this table."""
        block = Block(name, [*notes, f"Columns: {listed(self.rows.columns, 100)}"])
        block.put("path", self.source.path)
        if self.source.sheet is not None:
            block.put("sheet", self.source.sheet)
        block.column("id", self.ids, "" if len(self.ids) == 1 else "the subject's id")
        return block

    def ask_for_date_format(self, block: Block) -> None:
        if any(self.kind(name) == "ambiguous date" for name in block.columns if name in self.rows):
            block.offer("date_format", "dd/MM/yyyy", "these dates are ambiguous: give their format")

    @cached_property
    def _subjects(self) -> int:
        return self.rows[self.id].nunique(dropna=False)


def read(source: Found) -> Sample:
    rows = first_rows(source.path, "init", source.sheet)
    declared = rows.attrs.get("declared", {})
    rows = rows.loc[:, [bool(name) for name in rows.columns] & ~rows.columns.duplicated()]
    if rows.columns.empty:
        raise DataError(f"{source.path} has no named columns. Put their names in its first row.")
    rows.attrs = {}
    labels = {name: dict(column.value_labels) for name, column in declared.items()}
    return Sample(source, rows, names.matching(rows.columns, *names.SUBJECT_ID), labels)


def condition(column: str, values: list[str]) -> str:
    """SQL for the rows with one of these values."""
    name = column if re.fullmatch(r"[A-Za-z]\w*", column) else f"`{column.replace('`', '``')}`"
    literals = [v if v.isdigit() else "'" + v.replace("'", "\\'") + "'" for v in values]
    return f"{name} = {literals[0]}" if len(values) == 1 else f"{name} IN ({', '.join(literals)})"


def _kind(values: list[str]) -> Kind:
    values = [value for value in values if value not in cells.NO_QUANTITY]
    if not values:
        return "empty"
    if {value.lower() for value in values} <= _FLAGS:
        return "flag"
    if cells.count(_DURATION, values) == len(values):
        return "number"
    try:
        style = dates.time_style(values, (), None, cells.decimal_mark(values), "", "")
    except DataError:
        return "ambiguous date"
    if style.kind == "number":
        is_numeric = 2 * cells.count(cells.NUMBER_LIKE, [v.lstrip("+-") for v in values])
        return "number" if is_numeric > len(values) else "label"
    is_date = style.kind != "text" or style.spellings or cells.count(dates.ISO_DATE + ".*", values)
    return "date" if is_date else "label"
