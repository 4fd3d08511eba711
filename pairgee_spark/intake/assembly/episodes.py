"""Check episodes, put them on the cohort's clock, and take times such as a discharge from them."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pairgee_spark.config import Config
from pairgee_spark.config.inputs import Anchor
from pairgee_spark.errors import DataError
from pairgee_spark.intake.checks.attrition import Rule
from pairgee_spark.intake.parsing import instants
from pairgee_spark.intake.parsing.clock import Clock, number_ticks, readable
from pairgee_spark.intake.parsing.parser import Value
from pairgee_spark.intake.parsing.scan import ParsedTable, Scan
from pairgee_spark.intake.table import reading_errors
from pairgee_spark.records.notices import count, notice
from pairgee_spark.records.ticks import SECONDS_PER_UNIT
from pairgee_spark.stages.episodes import merged_spans

BACKWARDS = ("backwards", "end before start")
BACKWARDS_FIX = "Correct the times, and check that the two columns are not swapped."


def check_episodes(scan: Scan, start: Value, end: Value, fix: str = BACKWARDS_FIX) -> None:
    """Leave out the rows with neither time. One with no start, or an earlier end, is invalid."""
    scan.check("no_episode", "no episode", f"{start.sql} IS NULL AND {end.sql} IS NULL")
    scan.require(start, "start")
    check_order(scan, start, end, fix)


def check_order(scan: Scan, start: Value, end: Value, fix: str = BACKWARDS_FIX) -> None:
    """Make a row that ends before it starts invalid, unless only rounding made it so."""
    if start.kind == end.kind == "instant":
        # A stay from 14:15 to the bare date of that day ends as it starts.
        same_day = f"{end.form} = {instants.BARE} AND {start.sql} < {end.sql} + {instants.DAY}L"
        stop = f"IF({end.sql} < {start.sql} AND {same_day}, {start.sql}, {end.sql})"
        scan.columns["end"] = stop
        scan.check(*BACKWARDS, f"{stop} < {start.sql}", fix)
    elif start.kind == end.kind == "number":
        scan.check(*BACKWARDS, f"{end.sql} < {start.sql} - 5e-10", fix)
        scan.columns["end"] = f"IF({end.sql} < {start.sql}, {start.sql}, {end.sql})"


def finish_episodes(scan: Scan, end_title: str, open_length: float | None) -> ParsedTable:
    """Run the scan of a table of episodes, whose `start` and `end` have been declared.

    An episode with no end that is followed by another lasts `open_length`, or raises a warning.
    """
    for role, anchor in scan.config.anchors.items():
        if anchor.where:
            key = "omop.index" if scan.table.block == "omop" else f"subjects.{role}"
            scan.flag(f"marks_{role}", anchor.where, f"{key}.where")
    scan.statistics["ended"] = "count(`end`)"
    scan.statistics["first_open"] = "min(IF(`end` IS NULL, start, NULL))"
    if scan.kinds["start"] == scan.kinds["end"]:
        scan.statistics["lasting"] = "count_if(`end` > start)"
    rows = scan.finish(lazy=True)
    if rows.statistics["rows"] and not rows.statistics["ended"]:
        rows.account.assume(
            f"{scan.table.name}: no row has an end, so every episode is taken to be still "
            "going on. For events without a length, name the start column as the end too."
        )
    may_have_placeholders = rows.statistics.get("end_code_high") is not None
    if rows.statistics["ended"] < rows.statistics["rows"] or may_have_placeholders:
        if open_length is None:
            since = None if may_have_placeholders else rows.statistics["first_open"]
            _warn_of_open(rows, since, end_title, scan.config.windows.unit)
        else:
            _close_open(rows, open_length, scan.config.windows.unit)
    return rows


def _warn_of_open(rows: ParsedTable, since: float | None, end_title: str, unit: str) -> None:
    """No open episode starts before `since`. Most are recent, so that spares most of the rows."""
    table = rows.account.table
    recent = rows.frame if since is None else rows.frame.where(F.col("start") >= since)
    swallows = F.expr("min(IF(`end` IS NULL, start, NULL)) < max(start) AS swallows")
    with reading_errors(table.name):
        subjects = recent.groupBy("subject_id").agg(swallows).where("swallows").count()
    if subjects:
        warning = notice(
            "open_episodes",
            f"{table.name}: ",
            count(subjects),
            f" subjects have an episode with no '{end_title}' that is followed by another. It was "
            "taken to go on for good, so the later ones do not count. Fill in the ends from the "
            f"source, or set {table.block}.open_length to a typical length in {unit}.",
        )
        rows.account.notices.append(warning)


def _close_open(rows: ParsedTable, length: float, unit: str) -> None:
    kind = rows.kinds["start"]
    if not rows.has_one_kind:
        raise DataError(
            f"{rows.account.table.block}.open_length: the episodes' start and end must both be "
            "dates or both be numbers."
        )
    step = f"double('{length!r}')"
    if kind == "instant":
        step = f"{round(min(length * SECONDS_PER_UNIT[unit] * 1e6, 1e18))}L"
    is_followed = "`end` IS NULL AND start < max(start) OVER (PARTITION BY subject_id)"
    ends = {
        "end": F.expr(f"IF({is_followed}, start + {step}, `end`)"),
        "end_form": F.expr(f"IF({is_followed}, start_form, end_form)"),
    }
    rows.frame, rows.kinds["end"] = rows.frame.withColumns(ends), kind


def place_episodes(
    episodes: ParsedTable, origins: DataFrame, clock: Clock
) -> tuple[DataFrame, float]:
    """Episodes on the clock of `Shape.episode_origin`, and the ticks in one step of it."""
    kinds = episodes.kinds
    if episodes.has_one_kind and not clock.far:
        if kinds["start"] == "instant":
            return episodes.frame.select("subject_id", "start", "end"), clock.scale
        times = (f"{number_ticks(f'`{role}`')} AS `{role}`" for role in ("start", "end"))
        return episodes.frame.selectExpr("subject_id", *times), 1.0
    joined = episodes.frame.join(origins, "subject_id", "left")
    start, end = (clock.ticks(f"`{role}`", kinds[role]) for role in ("start", "end"))
    placed = {"start": f"IF(origin IS NULL, 0L, {start})", "end": f"IF(origin IS NULL, 0L, {end})"}
    frame, _ = episodes.account.screen(
        joined,
        [Rule(*BACKWARDS, f"origin IS NOT NULL AND {end} < {start}", BACKWARDS_FIX)],
        placed,
        shown={role: readable(role, kind) for role, kind in kinds.items()},
        save_as="episodes",
    )
    return frame, 1.0


def anchor_times(
    episodes: ParsedTable, role: str, anchor: Anchor, config: Config, clock: Clock
) -> DataFrame:
    """Each subject's time at `anchor`, as `role`. Episodes merge first: a transfer is no end."""
    if not episodes.has_one_kind:
        raise DataError(
            f"subjects.{role}: to take it from an episode, the episodes' start and end must both "
            "be dates or both be numbers."
        )
    kind, gap = episodes.kinds["start"], config.merge_gap + config.washout
    step = gap + 5e-10 if kind == "number" else round(min(gap * clock.micros_per_unit, 1e18))
    merged = merged_spans(
        episodes.frame,
        step,
        F.expr("min_by(start_form, struct(start, start_form)) AS start_form"),
        F.expr("max_by(end_form, struct(`end`, end_form)) AS end_form"),
        F.expr(f"max({f'marks_{role}' if anchor.where else 'true'}) AS _marked"),
    )
    order = "start" if anchor.episode == "first" else "start DESC"
    ranked = merged.where("_marked").selectExpr(
        "*", f"row_number() OVER (PARTITION BY subject_id ORDER BY {order}) AS _rank"
    )
    return ranked.where("_rank = 1").selectExpr(
        "subject_id",
        f"{clock.shift(f'`{anchor.at}`', kind, anchor.plus)} AS `{role}`",
        f"{anchor.at}_form AS {role}_form",
    )
