"""Between blocks and the ordinary tables that a run stores, or that `transforms` is given.

Beside its windows a run stores each subject's time line, which only a refit reads. Those stay in
blocks, which cost almost nothing to write.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, LongType, StructField, StructType

from pairgee_spark.analysis.state import Run, WindowTable
from pairgee_spark.analysis.windows import summarise
from pairgee_spark.config import Config
from pairgee_spark.errors import DataError
from pairgee_spark.records.cohort import WINDOW_COLUMNS, Covariate
from pairgee_spark.records.result import RunRecord
from pairgee_spark.records.serial import from_json, to_json
from pairgee_spark.records.windows import WindowSummary
from pairgee_spark.spark.batches import subject_starts
from pairgee_spark.spark.spark_blocks import SparkBlocks
from pairgee_spark.stages.cells import Curves
from pairgee_spark.stages.packing import TIMELINE_COLUMNS
from pairgee_spark.stages.weights import AUGMENTED
from pairgee_spark.stages.windows import partitions_for, with_subject_hash
from pairgee_spark.storage.run_files import read_location, stored_tables
from pairgee_spark.storage.workspace import Stage

_TIMELINES = ("subject_id", *TIMELINE_COLUMNS)
_FACTS = "pairgee"
"""The key of what the column `t` says of its table, in Spark's metadata."""


def window_frame(windows: WindowTable, config: Config) -> DataFrame:
    """The windows in ordinary rows, without the working columns, which start with `_`."""
    present = windows.rows.columns
    first, last = ([n for n in names if n in present] for names in (WINDOW_COLUMNS, AUGMENTED))
    others = [name for name in present if name not in (*first, *last) and name[0] != "_"]
    return with_facts(
        windows.spark_rows.select(first + others + last).to_frame(), windows.summary, config
    )


def with_facts(table: DataFrame, summary: WindowSummary, config: Config) -> DataFrame:
    """Note in the table's metadata what a later fit must know, and its rows cannot show."""
    facts = {"deaths": summary.deaths, "covariates": to_json(summary.covariates)}
    facts["counts"] = [summary.rows, summary.events, summary.captured_events]
    return table.withMetadata("t", {_FACTS: {**facts, "cluster": config.model.cluster or ""}})


class Facts(NamedTuple):
    """What `with_facts` noted of a table, if it did."""

    deaths: int
    covariates: dict[str, Covariate]
    """By column."""
    cluster: str
    """The user's name for the column `cluster`."""
    counts: list[int]
    """The rows, the events in follow-up, and those that the windows capture."""

    @classmethod
    def of(cls, table: DataFrame) -> "Facts":
        noted = table.schema["t"].metadata.get(_FACTS, {})
        covariates = {c["column"]: from_json(Covariate, c) for c in noted.get("covariates", ())}
        return cls(
            noted.get("deaths", 0),
            covariates,
            noted.get("cluster", ""),
            noted.get("counts", [0, 0, 0]),
        )


def from_frame(table: DataFrame, columns: Mapping[str, str], config: Config) -> WindowTable:
    """A caller's table of windows as blocks. `columns` gives the column of each covariate."""
    types, (deaths, known, _, counts) = dict(table.dtypes), Facts.of(table)
    covariates = [
        replace(
            known.get(c, Covariate(name, c, False)), name=name, categorical=types[c] == "string"
        )
        for name, c in columns.items()
        if c != "t"
    ]
    # The blocks are made anew for each pass, so the order of their rows must be fixed.
    strata = [columns[name] for name in config.model.strata]
    order = dict.fromkeys(["subject_id", *Curves(1, strata).columns(table.columns)])
    rows, subjects = table.agg(F.count(F.lit(1)), F.count_distinct("subject_id")).collect()[0]
    partitions = partitions_for(rows)
    table = table.repartition(partitions, "subject_id").sortWithinPartitions(*order)
    blocks = SparkBlocks.pack(with_subject_hash(table), partitions)
    history = [name for name in table.columns if name.startswith("history_")]
    summary = summarise(blocks, covariates, config)[0]
    summary = replace(summary, history=history, subjects=subjects, deaths=deaths)
    if rows == counts[0]:  # no row was filtered out, so the noted events still hold
        summary = replace(summary, events=counts[1], captured_events=counts[2])
    return WindowTable(blocks, replace(summary, partitions=partitions))


def with_ordinary_tables(windows: WindowTable, run: Run) -> WindowTable:
    """Ready the tables for publishing, unless a refit has left the earlier run's as they were."""
    if not run.config.output.windows:
        return replace(windows, stored={})
    if windows.stored:
        return windows
    frame, needs_delta = window_frame(windows, run.config), run.config.output.needs_delta

    def build(stage: Stage) -> dict[str, Any]:
        if not needs_delta:  # Delta takes the rows straight from the blocks
            stage.save("windows", frame)
        if windows.has_timelines:
            stage.save_blocks("timelines", windows.spark_rows.select(_TIMELINES))
        return {}

    with run.timed("window table"):
        stage = run.workspace.stage("table", windows.key and [windows.key, needs_delta], build)
    stored = {name: (stage, name) for name in ("windows", "timelines") if stage.has(name)}
    return replace(windows, stored={"windows": frame, **stored})


def stored_windows(spark: SparkSession, record: RunRecord) -> DataFrame:
    """A finished run's windows, from its published table or else from its work data."""
    if "work" in record.outputs:
        return window_frame(WindowTable(_work_blocks(spark, record), record.layout), record.config)
    return with_facts(read_location(spark, record.outputs["windows"]), record.layout, record.config)


def _work_blocks(spark: SparkSession, record: RunRecord) -> SparkBlocks:
    stage = Stage(spark, record.outputs["work"])
    if not stage.resume():
        raise DataError(
            "This run published no window table, and its work data have been removed, by a later "
            "run or by output.keep_work: false. Run the analysis again, with output.windows: true "
            "if you need the table to last."
        )
    blocks = stage.load_blocks("windows")
    if record.config.subject_weight and "case_weight" not in blocks.columns:
        return blocks.with_copy("subject_weight", "case_weight")  # as `add_case_weights` did
    return blocks


def timeline_frame(blocks: SparkBlocks) -> DataFrame:
    """The time lines in ordinary rows, one for each subject."""
    return blocks.select(_TIMELINES).to_frame(lambda block: block.take(subject_starts(block)))


def with_timelines(table: DataFrame, record: RunRecord) -> DataFrame:
    """A run's windows with each subject's time line on the first row, if the run kept them."""
    spark, place = table.sparkSession, stored_tables(record.outputs).get("timelines")
    if "work" in record.outputs:
        blocks = _work_blocks(spark, record)
    elif place:
        fields = [StructField(name, ArrayType(LongType())) for name in TIMELINE_COLUMNS]
        schema = StructType([table.schema["subject_id"], *fields])
        blocks = SparkBlocks(read_location(spark, place), schema, record.layout.partitions)
    else:
        return table
    joined = table.join(timeline_frame(blocks).hint("shuffle_hash"), "subject_id", "left")
    lists = {name: F.when(F.col("t") == 0, F.col(name)) for name in TIMELINE_COLUMNS}
    return joined.withColumns({name: F.coalesce(first, F.array()) for name, first in lists.items()})
