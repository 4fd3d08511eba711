"""Read episodes, and take times such as the first discharge from them."""

from collections.abc import Mapping

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pairgee_spark.config.inputs import Anchor
from pairgee_spark.errors import DataError
from pairgee_spark.intake.account import Rule
from pairgee_spark.intake.clock import Clock, number_ticks, readable
from pairgee_spark.intake.parsing import instants
from pairgee_spark.intake.parsing.parser import Value
from pairgee_spark.intake.reading import ParsedTable, Reading

BACKWARDS = "end before start"
BACKWARDS_FIX = "Correct the times, and check that the two columns are not swapped."


def finish_episodes(
    reading: Reading, start: Value, end: Value, anchors: Mapping[str, Anchor]
) -> ParsedTable:
    reading.check(Rule("no episode", f"{start.sql} IS NULL AND {end.sql} IS NULL"))
    reading.require(start, "start")
    if start.kind == end.kind == "instant":
        # A stay from 14:15 to the bare date of that day ends as it starts.
        same_day = f"{end.form} = {instants.BARE} AND {start.sql} < {end.sql} + {instants.DAY}L"
        stop = f"IF({end.sql} < {start.sql} AND {same_day}, {start.sql}, {end.sql})"
        reading.columns["end"] = stop
        reading.check(Rule(BACKWARDS, f"{stop} < {start.sql}", BACKWARDS_FIX))
    elif start.kind == end.kind == "number":
        reading.check(Rule(BACKWARDS, f"{end.sql} < {start.sql} - 5e-10", BACKWARDS_FIX))
        reading.columns["end"] = f"IF({end.sql} < {start.sql}, {start.sql}, {end.sql})"
    for role, anchor in anchors.items():
        if anchor.where:
            key = "omop.index" if reading.table.block == "omop" else f"subjects.{role}"
            reading.flag(f"marks_{role}", anchor.where, f"{key}.where")
    rows = reading.finish(lazy=True)
    if rows.statistics["rows"] and end.kind is None:
        rows.account.assumptions.append(
            f"{reading.table.name}: no row has an end, so every episode is taken to be still "
            "going on. For events without a length, name the start column as the end too."
        )
    return rows


def single_kind(episodes: ParsedTable) -> bool:
    return len(set(episodes.kinds.values()) - {None}) <= 1


def place_episodes(
    episodes: ParsedTable, origins: DataFrame, clock: Clock
) -> tuple[DataFrame, float]:
    """Episodes on the clock that `episode_origin` names, and the ticks in one step of it."""
    kinds = episodes.kinds
    if single_kind(episodes) and not clock.far:
        if kinds["start"] == "instant":
            return episodes.frame.select("subject_id", "start", "end"), clock.scale
        times = (f"{number_ticks(f'`{role}`')} AS `{role}`" for role in ("start", "end"))
        return episodes.frame.selectExpr("subject_id", *times), 1.0
    joined = episodes.frame.join(origins, "subject_id", "left")
    start, end = (clock.ticks(f"`{role}`", kinds[role]) for role in ("start", "end"))
    frame, _ = episodes.account.screen(
        joined,
        [Rule(BACKWARDS, f"origin IS NOT NULL AND {end} < {start}", BACKWARDS_FIX)],
        {
            "subject_id": "subject_id",
            "start": f"IF(origin IS NULL, 0L, {start})",
            "end": f"IF(origin IS NULL, 0L, {end})",
        },
        shown={role: readable(role, kind) for role, kind in kinds.items()},
        statistics={},
        save_as="episodes",
    )
    return frame, 1.0


def episode_origin(episodes: ParsedTable, clock: Clock) -> str:
    """SQL: time zero on the clock of the episodes that `place_episodes` returns."""
    if not single_kind(episodes) or clock.far:
        return "0L"
    if episodes.kinds["start"] == "instant":
        return "origin"
    return number_ticks("origin") if clock.origin == "number" else "0L"


def chains(frame: DataFrame, reach: str, *totals: str) -> DataFrame:
    """Merge spans that start within `reach`, SQL over `_latest`, the latest end before them."""
    order = "PARTITION BY subject_id ORDER BY start, `end` NULLS LAST"
    before = f"OVER ({order} ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)"
    so_far = f"OVER ({order} RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW)"
    frame = frame.selectExpr(
        "*", f"max(`end`) {before} AS _latest", f"max(`end` IS NULL) {before} AS _open"
    ).selectExpr("*", f"count_if(NOT _open AND start > {reach}) {so_far} AS _chain")
    return frame.groupBy("subject_id", "_chain").agg(
        F.expr("min(start) AS start"),
        F.expr("min_by(start_form, struct(start, start_form)) AS start_form"),
        F.expr("IF(max(`end` IS NULL), NULL, max(`end`)) AS `end`"),
        F.expr("max_by(end_form, struct(`end`, end_form)) AS end_form"),
        *map(F.expr, totals),
    )


def anchor_times(
    episodes: ParsedTable, role: str, anchor: Anchor, gap: float, clock: Clock
) -> DataFrame:
    """`subject_id`, `role` and its form. Episodes merge first: a transfer is no discharge."""
    if not single_kind(episodes):
        raise DataError(
            f"subjects.{role}: to take it from an episode, the episodes' start and end must both "
            "be dates or both be numbers."
        )
    kind = episodes.kinds["start"]
    reach = clock.shift("_latest", kind, gap + 5e-10 * (kind == "number"))
    marked = f"max({f'marks_{role}' if anchor.where else 'true'}) AS _marked"
    order = "start" if anchor.episode == "first" else "start DESC"
    ranked = (
        chains(episodes.frame, reach, marked)
        .where("_marked")
        .selectExpr("*", f"row_number() OVER (PARTITION BY subject_id ORDER BY {order}) AS _rank")
    )
    return ranked.where("_rank = 1").selectExpr(
        "subject_id",
        f"{clock.shift(f'`{anchor.at}`', kind, anchor.plus)} AS `{role}`",
        f"{anchor.at}_form AS {role}_form",
    )
