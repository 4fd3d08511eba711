"""Materialise a stage by writing and re-reading it. The one place where lineage is cut."""

import json
import os
import posixpath
from typing import Any

from pyspark import TaskContext
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from pairgee_spark.errors import DataError
from pairgee_spark.locations import files
from pairgee_spark.spark.parts import Batches, Parts, write
from pairgee_spark.storage.work_area import FINISHED, REJECTED


class Stage:
    """The tables and facts that one stage left behind."""

    def __init__(self, spark: SparkSession, folder: str, direct: bool = False) -> None:
        self.spark = spark
        self.folder = folder
        self.direct = direct
        """Whether tasks may open the stage's files themselves."""
        self.facts: dict[str, Any] = {}
        self.reused = False
        self.key = posixpath.basename(folder)
        """Identifies the stage's content. Later stages depend on it."""
        self._tables: dict[str, dict[str, Any]] = {}

    def location(self, name: str) -> str:
        """The folder of a table's Parquet files."""
        return files.join(self.folder, name)

    def save(self, name: str, frame: DataFrame) -> DataFrame:
        """Write `frame` as Parquet and return it as read back.

        A partition becomes one file, in the order of its rows. Spark never splits a row group,
        and no row group splits a run of one subject, so a later task sees the whole of each run.
        """
        folder = self.location(name)
        if self.direct and "binary" not in dict(frame.dtypes).values():  # whose rows are huge
            _write_directly(frame, folder)
        else:
            options = {
                "parquet.block.size": str(2**30),
                "maxRecordsPerFile": "0",
                # Give up early on a dictionary for ids and continuous numbers: it is slow to build.
                "parquet.dictionary.page.size": str(2**14),
            }
            frame.write.options(**options).parquet(files.spark_path(folder))
        self.record(name, frame.schema)
        return self.load(name)

    def save_by(self, name: str, frame: DataFrame, column: str) -> None:
        """Write a folder for each value of `column`, for tasks to find with `files_by`."""
        options = {"compression": "none", "parquet.enable.dictionary": "false"}
        writer = frame.write.options(**options).partitionBy(column)
        writer.parquet(files.spark_path(self.location(name)))
        self.record(name, frame.schema)

    def record(self, name: str, schema: StructType) -> None:
        """Note that a table's files have all been written."""
        self._tables[name] = {"schema": schema.jsonValue(), "files": self._sizes(name)}

    def parts(self, name: str) -> Parts:
        paths = [files.join(self.location(name), file) for file in self._tables[name]["files"]]
        return Parts(self.load(name), paths if self.direct else ())

    def files_by(self, name: str, column: str) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for file in self._tables[name]["files"]:
            value = posixpath.dirname(file).removeprefix(f"{column}=")
            found.setdefault(value, []).append(files.join(self.location(name), file))
        return found

    def has(self, name: str) -> bool:
        return name in self._tables

    def load(self, name: str) -> DataFrame:
        if not files.exists(self.location(name)):
            raise DataError(
                f"The work data in {self.folder} have been removed, by a later run or by "
                "output.keep_work: false. Run the analysis again."
            )
        reader = self.spark.read.schema(StructType.fromJson(self._tables[name]["schema"]))
        return reader.parquet(files.spark_read_path(self.location(name)))

    def finish(self, facts: dict[str, Any]) -> None:
        """Record that the stage is whole. Its facts read the same now as when it is reused."""
        record = json.dumps({"facts": facts, "tables": self._tables}, default=lambda x: x.tolist())
        files.write_bytes(self.location(FINISHED), record.encode())
        self.facts = json.loads(record)["facts"]

    def resume(self) -> bool:
        """Take over what an earlier run left here, if it finished and every file is intact."""
        try:
            record = json.loads(files.read_bytes(self.location(FINISHED)))
            if any(self._sizes(name) != table["files"] for name, table in record["tables"].items()):
                return False
            self.facts, self._tables, self.reused = record["facts"], record["tables"], True
        except (OSError, ValueError, KeyError):
            return False
        return True

    def keep_only(self, name: str) -> None:
        """Give up the stage, but leave one table for the user to look at."""
        for other in files.list_names(self.folder):
            if other != name:
                files.remove(self.location(other))
        files.write_bytes(self.location(REJECTED), b"")

    def _sizes(self, name: str) -> dict[str, int]:
        folder = self.location(name)
        return {info.path[len(folder) + 1 :]: info.size for info in files.list_files(folder)}


def _write_directly(frame: DataFrame, folder: str) -> None:
    width = len(frame.columns)

    def write_part(batches: Batches) -> Batches:
        write(folder, TaskContext.get().partitionId(), batches, width)  # type: ignore
        yield from ()

    os.makedirs(folder)
    frame.mapInArrow(write_part, "nothing int").collect()  # type: ignore
