"""Read CSV and TSV files with Spark, every cell as text."""

import bz2
import functools
import gzip
import os
import zlib
from collections.abc import Sequence
from typing import Any

import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from pairgee_spark.config.inputs import Source
from pairgee_spark.errors import DataError
from pairgee_spark.intake.parsing.cells import PADDING
from pairgee_spark.intake.readers.dialect import SAMPLE_ROWS, Dialect, fold, sniff
from pairgee_spark.intake.readers.formats import block_of
from pairgee_spark.intake.table import Table
from pairgee_spark.locations import files
from pairgee_spark.spark import sql

_HEAD_BYTES = 2**19
_UNICODE = ("utf-8", "utf-16", "utf-32")


def sniff_file(
    path: str, source: Source, block: str, limit: int = _HEAD_BYTES
) -> tuple[Dialect, list[list[str]], bool]:
    """A file's dialect, its first rows, and whether those are all."""
    try:
        with files.open_input(path) as raw:
            unpack: Any = {".gz": gzip.open, ".bz2": bz2.open}.get(os.path.splitext(path)[1])
            head = (unpack(raw) if unpack else raw).read(limit)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or "it is damaged, or not compressed as named"
        raise DataError(f"{block}.path: cannot read {path}: {cause}.") from None
    if head.startswith(b"\x1f\x8b"):
        raise DataError(f"{block}.path: {path} is gzipped. End its name with .gz.")
    whole = len(head) < limit
    dialect, rows = sniff(head, whole, source, [source.id, *source.time_columns], block)
    return dialect, rows, whole and len(rows) < SAMPLE_ROWS


def open_delimited(spark: SparkSession, name: str, source: Source, paths: Sequence[str]) -> Table:
    """Files may differ in dialect and column order. The table has the columns that all share."""
    block = block_of(name)
    first, rows, whole = sniff_file(paths[0], source, block)
    groups = {first: [paths[0]]}
    for path in paths[1:]:
        groups.setdefault(sniff_file(path, source, block, 2**16)[0], []).append(path)
    for dialect, members in groups.items():
        absent = {*map(fold, [source.id, *source.time_columns])} & {*map(fold, first.header)}
        absent -= {*map(fold, dialect.header)}
        if absent:
            raise DataError(
                f"{name}: {members[0]} lacks the column '{min(absent)}', which {paths[0]} has. "
                f"Narrow {block}.path to the files of one table."
            )
    headers = [[*map(fold, dialect.header)] for dialect in groups]
    kept = [i for i, title in enumerate(headers[0]) if all(title in other for other in headers)]
    frames = []
    for header, (dialect, members) in zip(headers, groups.items(), strict=True):
        places = kept if header == headers[0] else [header.index(headers[0][i]) for i in kept]
        frames.append(_read(spark, dialect, members, places))
    return Table(
        name,
        source,
        functools.reduce(lambda a, b: a.union(b), frames),
        [first.header[i] for i in kept],
        {"encoding": first.encoding, "delimiter": first.delimiter, "multiline": first.multiline}
        | {"rows_above_header": len(first.preamble)},
        untyped=True,
        samples={
            f"c{n}": [row[i] if i < len(row) else "" for row in rows] for n, i in enumerate(kept)
        }
        if rows
        else {},
        sampled_whole=whole and len(paths) == 1,
        assumptions=[
            f"{name} is not UTF-8 and was read as {encoding}. If its labels look wrong, set "
            f"{block}.encoding."
            for encoding in sorted({d.encoding for d in groups if d.guessed_encoding})
        ],
    )


def _read(
    spark: SparkSession, dialect: Dialect, paths: Sequence[str], places: Sequence[int]
) -> DataFrame:
    columns = [f"r{i}" for i in range(len(dialect.header))]
    unicode = dialect.encoding.startswith(_UNICODE)
    charset = dialect.encoding.upper().replace("-LE", "LE").replace("-BE", "BE")
    frame = spark.read.csv(
        [files.spark_read_path(path) for path in paths],
        schema=", ".join(f"{column} STRING" for column in [*columns, "_rest"]),
        sep=dialect.delimiter,
        encoding=charset if unicode else "ISO-8859-1",
        escape='"',
        multiLine=dialect.multiline or dialect.encoding.startswith(_UNICODE[1:]),
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        mode="PERMISSIVE",
        columnNameOfCorruptRecord="_rest",
    )
    if not unicode:
        frame = frame.select(*(_decoded(c, dialect.encoding).alias(c) for c in columns), "_rest")
    # Naming every column also stops Spark from pruning some, and so from overlooking ragged rows.
    blank = " AND ".join(f"coalesce({column}, '') = ''" for column in columns)
    frame = frame.selectExpr(
        *(f"r{place} AS c{i}" for i, place in enumerate(places)),
        f"{blank} AS _blank",
        "_rest IS NOT NULL AS _ragged",
        f"{sql.in_place(_is_heading(dialect, columns))} AS _heading",
    )
    return frame.where("NOT _heading").drop("_heading")


def _is_heading(dialect: Dialect, columns: Sequence[str]) -> str:
    """Spark cannot skip lines, so the header and the rows above it are known by their content."""
    noise = PADDING + '"'
    squeezed = f"translate(concat_ws('', {', '.join(columns)}), {sql.literal(noise)}, '')"
    headings = [
        "".join(row[: len(columns)]).translate(dict.fromkeys(map(ord, noise)))
        for row in (dialect.header, *dialect.preamble)
    ]
    test = sql.among(squeezed, filter(None, headings))
    if dialect.preamble:
        return test
    place = max(i for i, title in enumerate(dialect.header) if title)
    letter = next((c for c in dialect.header[place] if c not in noise), "")
    return f"IF(contains(r{place}, {sql.literal(letter)}), {test}, false)"


def _decoded(column: str, encoding: str) -> Column:
    """Spark knows few code pages, so it reads bytes as Latin-1 and they are decoded here."""
    high = bytes(range(128, 256))
    letters = high.decode(encoding, "replace")
    if letters == "".join(bytes([byte]).decode(encoding, "replace") for byte in high):
        return F.translate(column, high.decode("latin-1"), letters)

    def decode(cells: pd.Series) -> pd.Series:
        return cells.str.encode("latin-1").str.decode(encoding, "replace")

    return F.pandas_udf(decode, "string")(column)  # type: ignore[call-overload]
