"""One run's use of an output folder: its stages, its publication and the tidying afterwards."""

import atexit
import copy
import hashlib
import json
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata, resources
from importlib.resources.abc import Traversable
from typing import Any, Self

from pyspark.sql import SparkSession

from pairgee_spark.config.output import Output
from pairgee_spark.errors import ConfigError, DataError, SetupError
from pairgee_spark.locations import files
from pairgee_spark.spark.session import is_connect, is_one_machine
from pairgee_spark.storage import runs, work_area
from pairgee_spark.storage.failures import STORAGE_ERRORS, brief
from pairgee_spark.storage.publishing import Publication, TableSource
from pairgee_spark.storage.stage import Stage

__all__ = ["Stage", "Workspace"]

logger = logging.getLogger("pairgee_spark")


class Workspace:
    """The work area of one run. Entering it proves that the output can be written."""

    def __init__(self, spark: SparkSession, output: Output) -> None:
        self.spark = spark
        self.output = output
        self.run_id = runs.new_run_id()
        self.root = files.resolve(output.path or _temporary_folder(spark), os.getcwd())
        self._publication = Publication(spark, output, self.root, self.run_id)
        self._finished: set[str] = set()
        self._rejected: set[str] = set()
        self._kept: set[str] = set()
        self._is_resumable = self._is_published = False

    def __enter__(self) -> Self:
        try:
            self._lease = work_area.Lease(self.root, self.run_id)
        except OSError as error:
            raise self._unwritable(error) from None
        try:
            self._check_output()
        except BaseException:
            self.__exit__(SetupError)
            raise
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        discard_all = failure is None and not self.output.keep_work
        # A refit or a check replaces only the stages that it has another version of.
        replaces_all = self._is_published and self._is_resumable

        def is_obsolete(stage: str, folder: str, is_rejected: bool) -> bool:
            replaced = stage in self._finished or (is_rejected and stage in self._rejected)
            return discard_all or ((replaces_all or replaced) and folder not in self._kept)

        try:
            self._lease.release()
            work_area.sweep(self.root, is_obsolete)
            runs.remove_unpublished(self.root, self.spark)
        except Exception as error:  # tidying must neither fail a run nor hide why it failed
            logger.warning("Old work data remain in %s: %s", self.root, brief(error))

    def stage(
        self, name: str, depends_on: Any | None, build: Callable[[Stage], dict[str, Any]]
    ) -> Stage:
        """The finished stage for `depends_on` (any JSON value), built only if there is none.

        `build` saves tables and returns facts that are fit for JSON and hold no patient ids.
        With `depends_on` None the stage is always built.
        """
        inputs = json.dumps([code_digest(), depends_on], sort_keys=True)
        digest = hashlib.sha256(inputs.encode()).hexdigest()
        earlier = [] if depends_on is None else work_area.attempts(self.root, name, digest)
        stage = next((attempt for attempt in map(self._claim, earlier) if attempt.resume()), None)
        if stage is None:
            stage = self._claim(work_area.new_stage_name(name, digest))
            try:
                stage.finish(build(stage))
            except DataError:
                if stage.has("invalid"):
                    stage.keep_only("invalid")
                    self._rejected.add(name)
                    self._kept.add(stage.key)
                raise
        self._is_resumable |= depends_on is not None
        self._finished.add(name)
        self._kept.add(stage.key)
        return stage

    def nested(self, output: Output) -> "Workspace":
        """The workspace of a run that shares this one's stages, and is stored in `output.path`."""
        other = copy.copy(self)  # with the same lease, and the same sets of stages to keep
        other.output, other.run_id = output, runs.new_run_id()
        other._publication = Publication(self.spark, output, str(output.path), other.run_id)
        return other

    def outputs(self, has_invalid: bool, has_windows: bool = True) -> dict[str, str]:
        """Where `publish` will put each output."""
        return self._publication.outputs(has_invalid, has_windows)

    def publish(
        self,
        document: dict[str, Any],
        windows: TableSource | None,
        invalid: TableSource | None,
        files: dict[str, bytes],
        timelines: TableSource | None = None,
    ) -> None:
        """Store the run, whole or not at all.

        Each table is a stage's, or an earlier run's. `files` holds the bytes of "report" and
        "coefficients", and of any other file by its name.
        """
        try:
            self._publication.publish(document, windows, invalid, files, timelines)
        except STORAGE_ERRORS as error:
            raise SetupError(
                f"Cannot store the run in {self.root}: {brief(error)} Earlier runs are unharmed. "
                "Check the space and the permissions there, and run again."
            ) from None
        self._is_published = True

    def _claim(self, name: str) -> Stage:
        self._lease.claim(name)
        return Stage(self.spark, files.join(work_area.work_folder(self.root), name))

    def _check_output(self) -> None:
        """Write where the run will write, through Spark too unless it shares the driver's disk."""
        try:
            self._publication.check()
            if _shares_disk(self.spark, self.root):
                return
            probe = self._claim(work_area.new_stage_name("probe", "0" * 24))
            location = probe.location("rows")
            tasks = 1 if is_one_machine(self.spark) else 8
            self.spark.range(0, tasks, 1, tasks).write.parquet(files.spark_path(location))
            shared = files.exists(location) and len(files.list_files(location)) == tasks
        except STORAGE_ERRORS as error:
            raise self._unwritable(error) from None
        if not shared:
            raise SetupError(
                f"output.path: what Spark writes to {self.root} cannot be seen from here. "
                "Choose storage that the whole cluster shares: a Volume, a URI or a common mount."
            )

    def _unwritable(self, error: Exception) -> SetupError:
        return SetupError(
            f"output.path: cannot write to {self.root}: {brief(error)} "
            "Choose a folder that you and Spark may write to."
        )


def _shares_disk(spark: SparkSession, location: str) -> bool:
    return is_one_machine(spark) and not is_connect(spark) and files.is_local(location)


@cache
def code_digest() -> str:
    """Changes with this package's source, and with the libraries that compute a stage."""
    digest = hashlib.sha256()

    def add(folder: Traversable) -> None:
        for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
            if entry.is_dir():
                add(entry)
            elif entry.name.endswith(".py"):
                digest.update(entry.name.encode() + entry.read_bytes())

    add(resources.files("pairgee_spark"))
    for package in ("pairgee-spark", "pyspark", "numpy", "pandas", "scikit-learn", "formulaic"):
        with suppress(metadata.PackageNotFoundError):
            digest.update(metadata.version(package).encode())
    return digest.hexdigest()


def _temporary_folder(spark: SparkSession) -> str:
    if not is_one_machine(spark):
        raise ConfigError(
            "output.path: on a cluster this key is required, because stages are stored there. "
            "Give a folder that the whole cluster shares, such as a Volume."
        )
    folder = tempfile.mkdtemp(prefix="pairgee-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
