"""Find a source's files and tell their format. No Spark."""

import dataclasses
import re

from pairgee_spark.config.inputs import Deaths, InputConfig, Omop, Options, Source
from pairgee_spark.errors import DataError
from pairgee_spark.locations import files

_EXTENSIONS = {
    "csv": r"\.(csv|tsv|tab|txt|psv|dat)(\.gz|\.bz2)?",
    "parquet": r"\.(parquet|parq|pq)",
    "xlsx": r"\.xls[xm]",
}
_UNSUPPORTED = r"\.(xls|ods|sas7bdat|xpt|dta|sav|rds|rdata|zip|json|jsonl|orc|avro|feather|zst|xz)$"


def sources(config: InputConfig) -> dict[str, Source]:
    """Every table that the configuration reads, by the name that messages give it."""
    found: dict[str, Source | None] = {}
    if config.omop:
        names = ["person", "observation_period", "visit_occurrence"] + [
            "death"
        ] * config.omop.deaths
        found = {name: _omop_source(config.omop, name) for name in names}
        found["cohort"] = config.omop.cohort
    else:
        found = {"subjects": config.subjects, "episodes": config.episodes, "scores": config.scores}
        found["states"] = getattr(config, "states", None)
        if config.subjects and isinstance(config.subjects.death, Deaths):
            found["deaths"] = config.subjects.death
    found |= {f"measurements[{i}]": source for i, source in enumerate(config.measurements)}
    return {name: source for name, source in found.items() if source is not None}


def block_of(name: str) -> str:
    """The block of the configuration that holds a table's keys."""
    if name in ("person", "observation_period", "visit_occurrence", "death"):
        return "omop"
    return {"deaths": "subjects.death", "cohort": "omop.cohort"}.get(name, name)


def _omop_source(omop: Omop, name: str) -> Source:
    options = {field.name: getattr(omop, field.name) for field in dataclasses.fields(Options)}
    if omop.path is None:
        return Source(table=f"{omop.schema}.{name}", id="person_id", **options)
    try:
        entries = [e for e in files.list_names(omop.path) if e.lower().split(".")[0] == name]
    except OSError as error:
        raise DataError(f"omop.path: cannot list {omop.path}: {error.strerror}.") from None
    if len(entries) != 1:
        raise DataError(
            f"omop.path: {omop.path} must hold one file or folder for the table {name}, such as "
            f"{name}.csv, but holds {len(entries)}."
            + (" Set omop.deaths to false if there is no such table." if name == "death" else "")
        )
    return Source(path=files.join(omop.path, entries.pop()), id="person_id", **options)


def needs_delta(config: InputConfig) -> bool:
    """Whether any input is a Delta table at a path, for which Spark needs Delta's jars."""
    return any(map(is_delta, sources(config).values()))


def is_delta(source: Source) -> bool:
    if source.path is None or source.format is not None:
        return source.format == "delta"
    try:
        return files.exists(files.join(source.path, "_delta_log"))
    except OSError:
        return False


def _list(path: str, block: str) -> list[files.FileInfo]:
    try:
        found = files.list_files(path)
    except FileNotFoundError:
        found = []
    except OSError as error:
        raise DataError(f"{block}.path: cannot list {path}: {error.strerror or error}.") from None
    if not found:
        raise DataError(
            f"{block}.path: there is no file at {path}. "
            "A relative path starts at the configuration's folder."
        )
    return sorted(found, key=lambda file: file.path)


def data_files(source: Source, block: str) -> tuple[str, list[files.FileInfo]]:
    """The format and the files of a source that is not Delta."""
    found = _list(str(source.path), block)
    formats = {source.format or _format_of(file.path, block) for file in found}
    if len(formats) > 1:
        raise DataError(
            f"{block}.path: {source.path} holds files of several formats "
            f"({', '.join(sorted(formats))}). Narrow it with a pattern such as *.parquet."
        )
    return formats.pop(), found


def _format_of(path: str, block: str) -> str:
    for name, extension in _EXTENSIONS.items():
        if re.search(extension + "$", path, re.IGNORECASE):
            return name
    if unsupported := re.search(_UNSUPPORTED, path, re.IGNORECASE):
        raise DataError(
            f"{block}.path: {unsupported[0]} files cannot be read. Save the table as CSV, Parquet "
            "or .xlsx, or load it in Python and pass the DataFrame."
        )
    return "parquet" if files.read_bytes(path, 4) == b"PAR1" else "csv"
