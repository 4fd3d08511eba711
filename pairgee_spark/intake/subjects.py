"""One row for each subject, with its follow-up in ticks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pairgee_spark.errors import DataError
from pairgee_spark.intake.account import Account, Rule
from pairgee_spark.intake.clock import Clock, readable
from pairgee_spark.intake.episodes import BACKWARDS, BACKWARDS_FIX
from pairgee_spark.intake.reading import ParsedTable


@dataclass
class Entries:
    """Candidate subjects, while their times are gathered from other tables.

    `frame` has `subject_id`, covariates, and any of the times `start`, `end`, `history_start`
    and `death`. It keeps one row for each row of the account.
    """

    account: Account
    frame: DataFrame
    kinds: dict[str, str | None]
    rules: list[Rule] = field(default_factory=list)
    own_span: bool = True
    """Whether start and end are both the row's own, so that an end before the start is a fault."""
    limit: str | None = None
    """A column of ticks at which follow-up ends at the latest."""

    def add(self, other: DataFrame) -> None:
        self.frame = self.frame.join(other, "subject_id", "left")


def entries_of(rows: ParsedTable) -> Entries:
    """Rows that agree on the columns in use count once. Rows that disagree are invalid."""
    frame = _mark_repeats(rows)
    fix = (
        "Keep one row for each subject, with `where` if need be, and list covariates that "
        "change over time under measurements."
    )
    rules = [
        Rule("repeats another row of the subject", "_repeat"),
        Rule("rows of one subject disagree", "_conflict", fix),
    ]
    entries = Entries(rows.account, frame, dict(rows.kinds), rules)
    for invalid in rows.account.invalid if rows.account.table.source.on_invalid == "drop" else ():
        kind = rows.frame.schema["subject_id"].dataType.simpleString()
        entries.add(
            invalid.selectExpr(f"{kind}(subject_id) AS subject_id", "true AS _tainted").distinct()
        )
        rules.append(Rule("another row of the subject is invalid", "_tainted", "Correct that row."))
    return entries


def _mark_repeats(rows: ParsedTable) -> DataFrame:
    """Add `_repeat` and `_conflict`. Rows are compared only if some id may come twice."""
    if "ids" in rows.statistics and rows.statistics["ids"] == rows.statistics["rows"]:
        return rows.frame.selectExpr("*", "false AS _repeat", "false AS _conflict")
    values = [f"`{column}`" for column in (*rows.kinds, *rows.labels)]
    row = f"struct({', '.join(['0', *values])})"
    window = "PARTITION BY subject_id ORDER BY _values"
    whole = f"OVER ({window} ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)"
    return rows.frame.selectExpr("*", f"{row} AS _values").selectExpr(
        *(f"`{column}`" for column in rows.frame.columns),
        f"lag(_values) OVER ({window}) <=> _values AS _repeat",
        f"NOT (first(_values) {whole} <=> last(_values) {whole}) AS _conflict",
    )


def add_deaths(entries: Entries, deaths: ParsedTable, clock: Clock) -> None:
    """A subject's earliest time in the table of deaths counts."""
    kind = deaths.kinds["time"]
    earliest = f"min(struct({clock.day_end('time', kind)} AS effective, time, time_form)) AS first"
    times = deaths.frame.groupBy("subject_id").agg(F.expr(earliest))
    entries.add(
        times.selectExpr("subject_id", "first.time AS death", "first.time_form AS death_form")
    )
    entries.kinds["death"] = kind


def with_origin(entries: Entries) -> DataFrame:
    return entries.frame.selectExpr(
        "*", f"{'start' if 'start' in entries.kinds else '0D'} AS origin"
    )


def finish_subjects(
    entries: Entries, clock: Clock, columns: dict[str, str], shown: dict[str, str]
) -> tuple[DataFrame, dict[str, Any]]:
    """The cohort's subjects, with `origin` and the further `columns`, and their totals."""
    kinds = entries.kinds
    end = clock.ticks(clock.day_end("end", kinds.get("end")), kinds.get("end"))
    frame = with_origin(entries).selectExpr(
        "*",
        f"{f'least({end}, {entries.limit})' if entries.limit else end} AS _end",
        f"{clock.ticks('history_start', kinds.get('history_start'))} AS _history",
    )
    frame = frame.selectExpr("*", f"{_death_ticks(kinds, clock)} AS _death")
    follow_up = "least(_end, _death)"
    fill = "Fill it in, or remove the row."
    rules = [
        *entries.rules,
        Rule("missing time zero", "origin IS NULL", fill),
        Rule("missing end of follow-up", f"{follow_up} IS NULL", fill),
        *([Rule(BACKWARDS, "_end < 0", BACKWARDS_FIX)] if entries.own_span else []),
        Rule("died before time zero", "_death < 0"),
        Rule("no follow-up", f"{follow_up} <= 0"),
        Rule("history starts after time zero", "_history > 0", "Correct it, or leave it empty."),
    ]
    subjects, totals = entries.account.screen(
        frame,
        rules,
        {
            "subject_id": "subject_id",
            "follow_up": follow_up,
            "died": f"coalesce(_death = {follow_up}, false)",
            "history_start": "_history",
            "_origin": "origin",
            "_dead": "_death IS NOT NULL",
            **columns,
        },
        shown={role: readable(role, kind) for role, kind in kinds.items()} | shown,
        statistics={
            "deaths": "count_if(died)",
            "longest": "max(follow_up)",
            "dead": "count_if(_dead)",
        },
        save_as="subjects",
    )
    if not totals["rows"]:
        raise no_subjects(entries.account)
    return subjects, totals


def origins(subjects: DataFrame) -> DataFrame:
    return subjects.selectExpr("subject_id", "_origin AS origin")


def _death_ticks(kinds: Mapping[str, str | None], clock: Clock) -> str:
    """Follow-up that ends during a bare day of death ends in that death."""
    kind = kinds.get("death")
    death = clock.ticks(clock.day_end("death", kind), kind)
    if kind != "instant" or not clock.timed:
        return death
    during = (
        "`end` >= death" if kinds.get("end") == kind else f"_end > {clock.ticks('death', kind)}"
    )
    return f"IF({during}, least(_end, {death}), {death})"


def no_subjects(account: Account) -> DataError:
    first, *steps = account.attrition
    story = "".join(f"; {step.step}: {step.removed:,}" for step in steps)
    return DataError(
        f"{account.table.name}: no subject is left (rows read: {first.remaining:,}{story}). "
        "Check the table, its `where`, and the columns that give time zero and the end."
    )
