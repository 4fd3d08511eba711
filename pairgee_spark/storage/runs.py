"""Open, list and prune stored runs. Only tables need Spark."""

import json
import os
import posixpath
import re
import secrets
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from pairgee_spark.errors import ConfigError, DataError, SetupError
from pairgee_spark.locations import files
from pairgee_spark.spark.session import get_session
from pairgee_spark.storage import work_area
from pairgee_spark.storage.run_files import (
    CONTENTS,
    DELTA,
    PENDING,
    RESULT,
    run_folder,
)

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

FORMAT_VERSION = 1
_STAMP = "%Y%m%dT%H%M%S%f"
_RUN_ID = re.compile(r"\d{8}T\d{12}-[0-9a-f]{6}")
Location = str | os.PathLike[str]


def new_run_id() -> str:
    """Sorts by the time at which the run began, in UTC."""
    return f"{datetime.now(UTC).strftime(_STAMP)}-{secrets.token_hex(3)}"


def output_folder(result: str) -> str:
    """The output folder of a run's `result.json`, or the run's own folder if it stands alone."""
    above = files.parent(files.parent(result))
    return files.parent(above) if posixpath.basename(above) == "runs" else files.parent(result)


def read_run(location: Location, run_id: str | None = None) -> dict[str, Any]:
    """The `result.json` at a location: an output folder, a run's folder or the file itself.

    An output folder gives its newest run, or the run `run_id`. `outputs` says where the files
    are now, should the folder have been moved or copied.
    """
    place = _absolute(location)
    if run_id is not None and posixpath.basename(place) != run_id:
        known = _published(place)
        if run_id not in known:
            raise DataError(f"{place} has no run '{run_id}'. `pairgee runs` lists those it has.")
        place = run_folder(place, run_id)
    is_file = place.endswith(".json") and not files.exists(files.join(place, RESULT))
    result = place if is_file else files.join(place, RESULT)
    try:
        return _relocate(_parse(result), files.parent(result))
    except DataError:
        # An output folder's own file is only a copy, which may be in the middle of its replacement.
        folder = files.parent(result)
        if posixpath.basename(result) != RESULT or not (known := _published(folder)):
            raise
        return read_run(run_folder(folder, known[-1]))


def list_runs(path: Location) -> list[dict[str, Any]]:
    """The `result.json` of each published run in an output folder, oldest first."""
    root = _existing(path)
    return [read_run(run_folder(root, run_id)) for run_id in _published(root)]


def prune_runs(
    path: Location,
    keep: int | None = None,
    older_than_days: float | None = None,
    spark: "SparkSession | None" = None,
    *,
    dry_run: bool = False,
) -> list[str]:
    """Remove old runs, with their Delta rows and tables, and return their ids.

    A run goes if it is not among the `keep` newest and began more than `older_than_days` ago.
    Either rule may be left out. The run in the folder's own `result.json` always stays.
    """
    if keep is None and older_than_days is None:
        raise ConfigError("Say which runs to prune: give --keep, --older-than-days or both.")
    if (keep is not None and keep < 1) or not (older_than_days or 0) >= 0:
        raise ConfigError("--keep must be at least 1, and --older-than-days at least 0.")
    root = _existing(path)
    known = _published(root)
    in_use = {*work_area.live_runs(root), read_run(root).get("run_id") if known else None}
    doomed = [
        run_id
        for run_id in (known[:-keep] if keep else known)
        if run_id not in in_use and (older_than_days is None or _age(run_id) > older_than_days)
    ]
    if not dry_run:
        try:
            for run_id in doomed + _abandoned(root):
                _remove(root, run_id, spark)
            work_area.sweep(root, lambda *_: False)
        except OSError as error:
            raise SetupError(f"Cannot prune {root}: {error}. Check your permissions.") from None
    return doomed


def remove_unpublished(root: str, spark: "SparkSession") -> None:
    """Remove what failed or killed runs left of their publication."""
    for run_id in _abandoned(root):
        _remove(root, run_id, spark)


def _absolute(location: Location) -> str:
    return files.resolve(os.fspath(location), os.getcwd())


def _existing(location: Location) -> str:
    root = _absolute(location)
    if not files.exists(root):
        raise DataError(f"There is no folder {root}. Give the output.path of an analysis.")
    return root


def _parse(result: str) -> dict[str, Any]:
    try:
        document = json.loads(files.read_bytes(result))
        version = int(document["format_version"])
    except OSError as error:
        raise DataError(
            f"No stored run at {result}: {error.strerror or error}. "
            "Give an output folder, a run's folder or a result.json."
        ) from None
    except (ValueError, KeyError, TypeError):
        raise DataError(f"{result} is damaged, or is not pairgee's. Give another run.") from None
    if version > FORMAT_VERSION:
        raise DataError(
            f"{result} has format_version {version}, and this pairgee-spark reads up to "
            f"{FORMAT_VERSION}. Upgrade pairgee-spark."
        )
    return document


def _relocate(document: dict[str, Any], folder: str) -> dict[str, Any]:
    """Point `outputs` at the files that lie with the `result.json` found in `folder`."""
    outputs = document.get("outputs", {})
    was = files.parent(outputs.get("result", ""))
    below = run_folder(folder, str(document.get("run_id")))
    now = below if files.exists(below) else folder
    if was == now or not files.exists(files.join(now, CONTENTS["report"])):
        return document
    old_tables, tables = (files.join(files.parent(files.parent(f)), "tables") for f in (was, now))
    moves = {was: now, old_tables: tables}
    for key, place in outputs.items():
        if files.parent(place) in moves:
            outputs[key] = files.join(moves[files.parent(place)], posixpath.basename(place))
    return document


def _run_ids(root: str) -> list[str]:
    try:
        return list(filter(_RUN_ID.fullmatch, files.list_names(files.join(root, "runs"))))
    except OSError as error:
        raise DataError(f"Cannot list the runs in {root}: {error.strerror or error}.") from None


def _is_published(root: str, run_id: str) -> bool:
    """Some stores list a file from when it is opened, so an empty result publishes nothing."""
    folder = run_folder(root, run_id)
    result = files.file_info(files.join(folder, RESULT))
    return result is not None and result.size > 0 and not files.exists(files.join(folder, PENDING))


def _published(root: str) -> list[str]:
    return [run_id for run_id in _run_ids(root) if _is_published(root, run_id)]


def _abandoned(root: str) -> list[str]:
    # In this order: a run takes its lease before it has a folder, and publishes before it lets go.
    run_ids = _run_ids(root)
    live = work_area.live_runs(root)
    return [run_id for run_id in run_ids if run_id not in live and not _is_published(root, run_id)]


def _age(run_id: str) -> float:
    began = datetime.strptime(run_id.partition("-")[0], _STAMP).replace(tzinfo=UTC)
    return (datetime.now(UTC) - began).total_seconds() / 86400


def _remove(root: str, run_id: str, spark: "SparkSession | None") -> None:
    folder = run_folder(root, run_id)
    tables = None
    if files.exists(note := files.join(folder, DELTA)):
        from pairgee_spark.storage.delta_output import DeltaOutput  # only this needs pyspark

        session = get_session(spark, delta=True)
        tables = DeltaOutput.of_note(session, root, run_id, files.read_bytes(note))
    files.remove(files.join(folder, RESULT))  # first, so that no half-removed run is ever listed
    if tables:
        tables.remove()
    files.remove(folder)
