"""The first pass over a table: parse the columns in use, and judge each row on its own."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from pyspark.sql import DataFrame

from pairgee_spark.errors import DataError
from pairgee_spark.intake.account import Account, Rule
from pairgee_spark.intake.parsing import cells, instants
from pairgee_spark.intake.parsing.conditions import content, with_condition
from pairgee_spark.intake.parsing.parser import Parser, Value
from pairgee_spark.intake.readers.dialect import fold
from pairgee_spark.intake.table import Declared, Table, reading_errors
from pairgee_spark.records.notices import attrition_steps
from pairgee_spark.spark import sql

_TOTALS = ("Total", "TOTAL", "total", "Totals", "Total:", "Sum", "SUM", "Grand Total")


@dataclass
class ParsedTable:
    """Parsed rows: `subject_id`, each time with its form as `<role>_form`, and the covariates."""

    account: Account
    frame: DataFrame
    kinds: dict[str, str | None]
    """For each time: number, instant, or None where there is no value."""
    statistics: dict[str, Any]
    labels: dict[str, bool] = field(default_factory=dict)
    """For each covariate's column: whether it is text."""
    declared: dict[str, Declared] = field(default_factory=dict)
    """For each covariate's column: what its source says of it."""

    @property
    def timed(self) -> bool:
        """Whether any time has a time of day."""
        return any(self.statistics.get(f"{role}_timed") for role in self.kinds)


class Reading:
    """Declare a table's times, covariates and rules, and then `finish`."""

    def __init__(
        self, account: Account, zone: str | None, long_ids: bool, names: Sequence[str] = ()
    ) -> None:
        """`names` are the covariates to come, so that one action can sample them all."""
        table, source = account.table, account.table.source
        self.account = account
        self.rules: list[Rule] = []
        self.statistics: dict[str, str] = {}
        self.kinds: dict[str, str | None] = {}
        self._labels: dict[str, bool] = {}
        self._declared: dict[str, Declared] = {}
        self._texts: dict[str, str] = {}
        self._checks: list[Rule] = []
        self._prefiltered = False
        if table.untyped:
            self.rules.append(Rule("empty row", "_blank"))
            self._reject_ragged()
        if source.where:
            table = with_condition(table, source.where, "_kept", f"{table.block}.where", zone)
            self._filter(table)
            kept = table.frame.where("_kept")
            sampled = dataclasses.replace(table, frame=kept, samples={})
            self._prefiltered = not table.untyped
            self.frame = kept if self._prefiltered else table.frame
        else:
            sampled, self.frame = table, table.frame
        self.table = table
        along = [table.column(name) for name in names if table.has(name)]
        self.parser = Parser(sampled, zone, along)
        self.shown = {table.title(table.column(source.id)): table.column(source.id)}
        self.columns = {"subject_id": self._identifier(long_ids)}

    def _reject_ragged(self) -> None:
        block = self.account.table.block
        fix = (
            "Quote cells that hold the delimiter, and remove notes below the data. "
            f"If cells hold line breaks, set {block}.multiline: true."
        )
        self.rules.append(Rule("more or fewer cells than the header", "_ragged", fix))

    def _filter(self, table: Table) -> None:
        if table.untyped:
            fix = (
                f"Correct the cell, or list its column under {table.block}.categorical to compare "
                "it as text."
            )
            self.rules.append(
                Rule("unreadable value in a column of `where`", "_kept_unreadable", fix)
            )
            self.rules.append(Rule("excluded by where", "NOT _kept"))

    def _identifier(self, long_ids: bool) -> str:
        column = self.table.column(self.table.source.id)
        title = self.table.title(column)
        value = self.parser.identifier(column, long_ids)
        fix = "It has been through a float, which merges ids. Export the ids as text."
        self._checks += [
            Rule(f"rounded or fractional id in '{title}'", value.unreadable, fix),
            Rule(
                f"missing id in '{title}'",
                f"{value.sql} IS NULL",
                "Fill it in, or remove the row if it holds units or a note.",
            ),
        ]
        if self.table.types[column] == "string":
            self._checks.append(
                Rule("a row of totals", sql.among(value.sql, _TOTALS), "Remove it.")
            )
            padded = (
                f"startswith(subject_id, '0') AND {sql.matches('subject_id', cells.ZERO_PADDED)}"
            )
            self.statistics["padded_ids"] = f"count_if({padded})"
        return value.sql

    def _column(self, name: str) -> tuple[str, str]:
        column = self.table.column(name)
        self.shown[self.table.title(column)] = column
        return column, self.table.title(column)

    def time(self, role: str, given: str | float | date, fallback: str | None = None) -> Value:
        """Read a column or a constant as `role`.

        A `fallback` column of dates fills its missing values, and makes its midnights bare dates.
        """
        is_column = isinstance(given, str) and self.table.has(given)
        value = None if is_column else self.parser.constant(given)
        value = value or self._time_column(str(given))
        if fallback is not None:
            other = self._time_column(fallback)
            has_time = f"{value.sql} % {instants.DAY}L != 0"
            form = f"IF({has_time}, {value.form}, {other.form})"
            value = Value(
                f"coalesce({value.sql}, {other.sql})", kind=value.kind or other.kind, form=form
            )
        value = dataclasses.replace(value, sql=self.parser.let(value.sql))
        self.kinds[role] = value.kind
        self.columns[role] = value.sql
        self.columns[f"{role}_form"] = f"IF({value.sql} IS NULL, NULL, {value.form})"
        if value.kind == "number":
            self.statistics |= {f"{role}_min": f"min(`{role}`)", f"{role}_max": f"max(`{role}`)"}
        elif value.kind == "instant":
            self.statistics |= {
                f"{role}_timed": f"max(`{role}` % {instants.DAY}L != 0)",
                f"{role}_lowest_form": f"min({role}_form)",
                f"{role}_highest_form": f"max({role}_form)",
            }
        return value

    def _time_column(self, name: str) -> Value:
        column, title = self._column(name)
        value = self.parser.time(column)
        fix = (
            "Correct it, and remove any row of units. If it is a date in another spelling, set "
            f"{self.table.block}.date_format."
        )
        self._checks.append(Rule(f"unreadable time in '{title}'", value.unreadable, fix))
        return value

    def number(self, role: str, name: str) -> str:
        column, title = self._column(name)
        return self._numeric(role, self.parser.number(column), title, "")

    def _numeric(self, role: str, value: Value, title: str, alternative: str) -> str:
        fix = (
            "Replace words, units, spreadsheet errors and infinities by numbers or empty cells. "
            f"For numbers such as 1,234 set {self.table.block}.decimal.{alternative}"
        )
        self._checks.append(Rule(f"not a finite number in '{title}'", value.unreadable, fix))
        self.columns[role] = value.sql
        return value.sql

    def covariate(self, role: str, name: str) -> None:
        column, title = self._column(name)
        block, source = self.table.block, self.table.source
        kind = content(self.parser, column)
        self._declared[role] = self.table.declared.get(column, Declared())
        if block == "omop" and fold(title).endswith("_id") and title not in source.numeric:
            kind = "label"
        if kind == "date":
            raise DataError(
                f"{self.table.name}: the covariate '{title}' holds dates. Turn it into a number, "
                f"such as an age, or list it under {block}.categorical."
            )
        self._labels[role] = kind == "label"
        if kind != "label":
            value = (self.parser.flag if kind == "flag" else self.parser.number)(column)
            if self.table.untyped and title.lower() not in map(str.lower, source.numeric):
                padded = f"startswith({column}, '0') AND {sql.matches(column, cells.ZERO_PADDED)}"
                fix = f"List '{title}' under {block}.categorical, or under {block}.numeric."
                self._checks.append(Rule(f"a code with a leading zero in '{title}'", padded, fix))
            self._numeric(
                role, value, title, f" If it holds labels, list it under {block}.categorical."
            )
            return
        value = self.parser.label(column)
        fix = f"Set {block}.encoding, or save the whole file in one encoding."
        self._checks.append(Rule(f"wrongly encoded text in '{title}'", value.unreadable, fix))
        self.columns[role] = value.sql
        if block != "omop" and fold(title) not in map(fold, source.categorical):
            self._texts[role] = title
            self.statistics[f"{role}_count"] = f"count({role})"
            self.statistics[f"{role}_numeric"] = f"count_if({sql.matches(role, cells.NUMBER_LIKE)})"

    def flag(self, role: str, condition: str, key: str) -> None:
        """Keep a user's SQL condition as the boolean column `role`."""
        table = dataclasses.replace(self.table, frame=self.frame)
        self.table = with_condition(table, condition, f"_{role}", key, self.parser.zone)
        self.frame, self.columns[role] = self.table.frame, f"_{role}"
        fix = "Correct the cell."
        self._checks.append(Rule(f"unreadable value for {key}", f"_{role}_unreadable", fix))

    def require(self, value: Value, what: str) -> None:
        self.check(
            Rule(f"missing {what}", f"{value.sql} IS NULL", "Fill it in, or remove the row.")
        )

    def check(self, rule: Rule) -> None:
        self._checks.append(rule)

    def finish(self, lazy: bool = False) -> ParsedTable:
        """Run the pass. With `lazy`, a table that is cheap to parse again is not copied."""
        account, table = self.account, self.table
        lazy = lazy and table.rereadable and not self.parser.reads_text
        frame, statistics = account.screen(
            self.parser.apply(self.frame),
            [*self.rules, *(rule for rule in self._checks if rule.condition != "false")],
            self.columns,
            shown=self.shown,
            statistics=self.statistics,
            save_as=None if lazy else "parsed_" + re.sub(r"\W", "", table.name),
        )
        if self._prefiltered:
            self._count_excluded()
        for role, title in self._texts.items():
            if 2 * statistics[f"{role}_numeric"] >= statistics[f"{role}_count"] > 0:
                account.assumptions.append(
                    f"{table.name}: '{title}' was read as categories, although it mostly looks "
                    f"like numbers. List it under {table.block}.categorical if that is right, and "
                    f"under {table.block}.numeric if not."
                )
        return ParsedTable(account, frame, self.kinds, statistics, self._labels, self._declared)

    def _count_excluded(self) -> None:
        """On a typed table `where` runs in the scan itself, so the rows are counted apart."""
        first = self.account.attrition[0]
        with reading_errors(self.table.name):
            total = self.account.table.frame.count()
        if total > first.remaining:
            remaining = {first.step: total, "excluded by where": first.remaining}
            self.account.attrition[:1] = attrition_steps(first.table, total, remaining)
