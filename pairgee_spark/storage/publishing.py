"""Store a run whole or not at all.

Everything goes into a folder of the run's own. Its `result.json` is written after the rest and
is what makes it a run: readers ignore a folder without one, and a later run removes it.
"""

import json
import posixpath
from typing import Any

from pyspark.sql import SparkSession

from pairgee_spark.config.output import Output
from pairgee_spark.errors import DataError
from pairgee_spark.locations import files
from pairgee_spark.storage import runs
from pairgee_spark.storage.delta_output import DeltaOutput
from pairgee_spark.storage.stage import Stage

TableSource = tuple[Stage, str] | str
"""A stage and the name of one of its tables, or an entry of an earlier run's `outputs`."""


class Publication:
    """The places of one run's outputs, and the writing of them."""

    def __init__(self, spark: SparkSession, output: Output, root: str, run_id: str) -> None:
        self.spark = spark
        self.root = root
        self.folder = runs.run_folder(root, run_id)
        self.delta = DeltaOutput(spark, root, run_id, output.schema) if output.needs_delta else None

    def check(self) -> None:
        """Fail now if publishing would fail for want of a permission or of Delta Lake."""
        latest = files.join(self.root, runs.RESULT)
        content = files.read_bytes(latest) if files.exists(latest) else b""
        if content and b'"format_version"' not in content:
            raise FileExistsError(f"its {runs.RESULT} was not written by pairgee")
        for folder in (self.root, files.parent(self.folder)):
            probe = files.join(folder, f".{posixpath.basename(self.folder)}")
            files.write_bytes(probe, b"")
            files.remove(probe)
        if self.delta:
            self.delta.check()

    def outputs(self, has_invalid: bool) -> dict[str, str]:
        places = {key: files.join(self.folder, name) for key, name in runs.CONTENTS.items()}
        if self.delta:
            places |= self.delta.outputs()
        if not has_invalid:
            del places["invalid"]
        return places

    def publish(
        self,
        document: dict[str, Any],
        windows: TableSource,
        invalid: TableSource | None,
        contents: dict[str, bytes],
    ) -> None:
        places = self.outputs(has_invalid=True)
        text = (json.dumps(document, indent=2, allow_nan=False) + "\n").encode()
        for key, content in contents.items():
            files.write_bytes(places[key], content)
        if invalid is not None:
            self._store_parquet(invalid, places["invalid"])
        if self.delta is None:
            self._store_parquet(windows, places["windows"])
            files.write_bytes(places["result"], text)
        else:
            if isinstance(windows, str):
                self.delta.write_windows(runs.read_location(self.spark, windows))
            else:
                self.delta.write_windows(windows[0].load(windows[1]))
            self.delta.append_details(document)
            # Until the row of `runs` is there, the marker keeps the folder from counting as a run.
            files.write_bytes(files.join(self.folder, runs.PENDING), b"")
            files.write_bytes(places["result"], text)
            self.delta.append_run(document)
            files.remove(files.join(self.folder, runs.PENDING))
        files.write_bytes(files.join(self.root, runs.RESULT), text)

    def _store_parquet(self, rows: TableSource, target: str) -> None:
        source = rows if isinstance(rows, str) else rows[0].location(rows[1])
        if not runs.is_parquet(source):
            runs.read_location(self.spark, source).write.parquet(files.spark_path(target))
            return
        parts = files.list_files(source) if files.exists(source) else []
        if not parts:
            raise DataError(f"The rows in {source} have been removed. Run the analysis again.")
        for part in parts:
            files.copy(part.path, files.join(target, posixpath.basename(part.path)))
