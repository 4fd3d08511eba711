"""Materialise a stage by writing and re-reading it. The one place where lineage is cut."""

import json
import posixpath
from collections.abc import Mapping
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from pairgee_spark.errors import DataError
from pairgee_spark.locations import files
from pairgee_spark.spark.spark_blocks import SparkBlocks
from pairgee_spark.storage.work_area import FINISHED, REJECTED

_ROW_OPTIONS = {
    # A partition is one row group, which no reader splits.
    "parquet.block.size": str(2**30),
    "maxRecordsPerFile": "0",
    # Give up early on a dictionary for ids and continuous numbers: it is slow to build.
    "parquet.dictionary.page.size": str(2**14),
}
_BLOCK_OPTIONS = {
    # Spark reads up to 4,096 values at once, but never beyond a row group. So these stay small.
    "parquet.block.size": str(2**23),
    "parquet.page.size.row.check.min": "1",
    "parquet.page.size.row.check.max": "1",
    # Blocks are compressed already, so a task's input is as large in memory as it is on disk.
    "compression": "none",
    "parquet.enable.dictionary": "false",
    "parquet.column.statistics.enabled": "false",
}


class Stage:
    """The tables and facts that one stage left behind."""

    def __init__(self, spark: SparkSession, folder: str) -> None:
        self.spark = spark
        self.folder = folder
        self.facts: dict[str, Any] = {}
        self.reused = False
        self.key = posixpath.basename(folder)
        """Identifies the stage's content. Later stages depend on it."""
        self._tables: dict[str, dict[str, Any]] = {}

    def location(self, name: str) -> str:
        """The folder of a table's Parquet files."""
        return files.join(self.folder, name)

    def save(self, name: str, frame: DataFrame) -> DataFrame:
        """Write `frame` as Parquet, a file a partition, and return it as read back."""
        self._write(name, frame, _ROW_OPTIONS)
        return self.load(name)

    def save_blocks(self, name: str, blocks: SparkBlocks) -> SparkBlocks:
        self._write(name, blocks.frame, _BLOCK_OPTIONS)
        self._tables[name] |= {"columns": blocks.schema.jsonValue(), "parts": blocks.partitions}
        return self.load_blocks(name)

    def load_blocks(self, name: str) -> SparkBlocks:
        table = self._tables[name]
        return SparkBlocks(self.load(name), StructType.fromJson(table["columns"]), table["parts"])

    def _write(self, name: str, frame: DataFrame, options: Mapping[str, str]) -> None:
        writer = frame.write.options(**options).mode("overwrite")
        writer.parquet(files.spark_path(self.location(name)))
        self._tables[name] = {"schema": frame.schema.jsonValue(), "files": self._sizes(name)}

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
