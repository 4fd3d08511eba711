"""Store a run whole or not at all.

Everything goes into a folder of the run's own. Its `result.json` is written after the rest and
is what makes it a run: readers ignore a folder without one, and a later run removes it.
"""

import json
import posixpath
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from pairgee_spark.config.output import Output
from pairgee_spark.errors import DataError
from pairgee_spark.locations import files
from pairgee_spark.storage import run_files
from pairgee_spark.storage.delta_output import DeltaOutput
from pairgee_spark.storage.stage import Stage

TableSource = tuple[Stage, str] | str | DataFrame
"""A stage and the name of one of its tables, an entry of an earlier run's `outputs`, or rows."""
_OF_WINDOWS = ("windows", "windows_table")


class Publication:
    """The places of one run's outputs, and the writing of them."""

    def __init__(self, spark: SparkSession, output: Output, root: str, run_id: str) -> None:
        self.spark = spark
        self.root = root
        self.folder = run_files.run_folder(root, run_id)
        self.delta = DeltaOutput(spark, root, run_id, output.schema) if output.needs_delta else None

    def check(self) -> None:
        """Fail now if publishing would fail for want of a permission or of Delta Lake."""
        latest = files.join(self.root, run_files.RESULT)
        content = files.read_bytes(latest) if files.exists(latest) else b""
        if content and b'"format_version"' not in content:
            raise FileExistsError(f"its {run_files.RESULT} was not written by pairgee")
        for folder in (self.root, files.parent(self.folder)):
            probe = files.join(folder, f".{posixpath.basename(self.folder)}")
            files.write_bytes(probe, b"")
            files.remove(probe)
        if self.delta:
            self.delta.check()

    def outputs(self, has_invalid: bool, has_windows: bool = True) -> dict[str, str]:
        places = {key: files.join(self.folder, name) for key, name in run_files.CONTENTS.items()}
        if self.delta:
            places |= self.delta.outputs()
        absent = {"invalid": not has_invalid} | dict.fromkeys(_OF_WINDOWS, not has_windows)
        return {key: place for key, place in places.items() if not absent.get(key)}

    def publish(
        self,
        document: dict[str, Any],
        windows: TableSource | None,
        invalid: TableSource | None,
        contents: dict[str, bytes],
        timelines: TableSource | None = None,
    ) -> None:
        places = self.outputs(has_invalid=True)
        text = (json.dumps(document, indent=2, allow_nan=False) + "\n").encode()
        for key, content in contents.items():
            files.write_bytes(places.get(key, files.join(self.folder, key)), content)
        if timelines is not None:
            self._store_parquet(timelines, files.join(self.folder, run_files.TIMELINES))
        if invalid is not None:
            self._store_parquet(invalid, places["invalid"])
        if self.delta is None:
            if windows is not None:
                self._store_parquet(windows, places["windows"])
            files.write_bytes(places["result"], text)
        else:
            self.delta.write_windows(None if windows is None else self._frame(windows))
            self.delta.append_details(document)
            # Until the row of `runs` is there, the marker keeps the folder from counting as a run.
            files.write_bytes(files.join(self.folder, run_files.PENDING), b"")
            files.write_bytes(places["result"], text)
            self.delta.append_run(document)
            files.remove(files.join(self.folder, run_files.PENDING))
        files.write_bytes(files.join(self.root, run_files.RESULT), text)

    def _frame(self, rows: TableSource) -> DataFrame:
        if isinstance(rows, tuple):
            return rows[0].load(rows[1])
        return run_files.read_location(self.spark, rows) if isinstance(rows, str) else rows

    def _store_parquet(self, rows: TableSource, target: str) -> None:
        source = rows[0].location(rows[1]) if isinstance(rows, tuple) else rows
        if not (isinstance(source, str) and run_files.is_parquet(source)):
            self._frame(rows).write.parquet(files.spark_path(target))
            return
        parts = files.list_files(source) if files.exists(source) else []
        if not parts:
            raise DataError(f"The rows in {source} have been removed. Run the analysis again.")
        for part in parts:
            files.copy(part.path, files.join(target, posixpath.basename(part.path)))
