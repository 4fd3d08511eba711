"""The two routes from expanded windows to the finished table. They give the same rows.

`ThroughSpark` works everywhere. `Direct` is faster, and needs tasks that can open the files.
Each saves the laid-out windows in one stage, the pseudo-observations in the next, and the finished
table "windows" in the last.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pairgee_spark.records.cohort import WINDOW_COLUMNS
from pairgee_spark.spark import parts
from pairgee_spark.stages import profile, pseudo_join, pseudo_parts
from pairgee_spark.stages.pseudo import Curves, block_cuts
from pairgee_spark.stages.weights import Weigher
from pairgee_spark.stages.windows import only_windows
from pairgee_spark.storage.stage import Stage

_NEVER_MISSING = ("subject_id", "t", "at_risk", "time", "event", "weight", "_subject", "_curve")


@dataclass(frozen=True)
class ThroughSpark:
    rows: parts.Parts
    curves: Curves

    @staticmethod
    def save_layout(rows: DataFrame, tau: float, partitions: int, stage: Stage) -> pd.DataFrame:
        """Save `rows` as the table "windows", and give their `profile.count_curves`."""
        stage.save("windows", rows)
        return profile.count_curves(stage.parts("windows"), tau)

    def save_values(self, stage: Stage) -> dict[str, Any]:
        table = pseudo_join.pseudo_table(
            self.rows.frame, self.curves, partial(stage.save, "counts")
        )
        table = stage.save("values", table)
        if self.curves.early <= pseudo_join.BROADCAST_CELLS:  # a bound that costs no pass
            return {"cells": self.curves.early}
        return {"cells": table.selectExpr("sum(size(_cells))").collect()[0][0]}

    def save_windows(self, values: Stage, weigher: Weigher, stage: Stage) -> None:
        windows, table = only_windows(self.rows.frame), values.load("values")
        rows = pseudo_join.with_pseudo(windows, table, self.curves, values.facts["cells"])
        save_weighted(rows, weigher, stage)


@dataclass(frozen=True)
class Direct:
    rows: parts.Parts
    curves: Curves

    @staticmethod
    def save_layout(rows: DataFrame, tau: float, partitions: int, stage: Stage) -> pd.DataFrame:
        """The task that writes a part counts it too, so the bookkeeping is never stored."""
        schema, folder = only_windows(rows).schema, stage.location("windows")

        def store(tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
            number = TaskContext.get().partitionId()  # type: ignore[union-attr]
            with parts.PartWriter(folder, number, _NEVER_MISSING, "lz4") as part:
                for table in tables:
                    part.add(table.select(schema.names).filter(table["t"].is_valid()))
                    yield table

        curves = profile.count_in_passing(rows, tau, store, partitions)
        stage.record("windows", schema)
        return curves

    def save_values(self, stage: Stage) -> dict[str, Any]:
        cuts, counted = block_cuts(self.rows.frame, self.curves), partial(stage.save, "counts")
        table = pseudo_parts.pseudo_table(self.rows, self.curves.tau, cuts, counted)
        stage.save_by("values", table, pseudo_parts.PART)
        return {"cuts": cuts}

    def save_windows(self, values: Stage, weigher: Weigher, stage: Stage) -> None:
        added = dict.fromkeys(("pseudo", "probability", "weight"), F.lit(0.0))
        schema = _finished(self.rows.frame.withColumns(added)).schema
        names, folder = schema.names, stage.location("windows")
        read = ["_subject", *(name for name in names if name not in added)]
        cuts, found = values.facts["cuts"], values.files_by("values", pseudo_parts.PART)

        def finish(own: Sequence[tuple[int, str]]) -> parts.Batches:
            for number, path in own:
                pseudo = pseudo_parts.pseudo_column(path, cuts, found.get(str(number), []))
                batches = _finish(parts.read(path, read), pseudo, weigher, names)
                parts.write(folder, number, batches, len(names), _NEVER_MISSING)
            return []

        self.rows.each(finish, "nothing int").collect()
        stage.record("windows", schema)


def save_weighted(with_pseudo: DataFrame, weigher: Weigher, stage: Stage) -> None:
    stage.save("windows", _finished(weigher.add_to(with_pseudo)))


def _finished(rows: DataFrame) -> DataFrame:
    """The window table's columns. No name of a covariate starts with an underscore."""
    others = [name for name in rows.columns if name not in WINDOW_COLUMNS and name[0] != "_"]
    return rows.select(*WINDOW_COLUMNS, *others)


def _finish(
    batches: parts.Batches, pseudo: pa.Array, weigher: Weigher, names: list[str]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        table = pa.Table.from_batches([batch]).append_column("pseudo", pseudo[: len(batch)])
        pseudo = pseudo[len(batch) :]
        yield from weigher.add_to_batch(table).select(names).to_batches()
