"""Read CSV and TSV files with Spark, every cell as text."""

import functools
from collections.abc import Mapping, Sequence

import pandas as pd
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from pairgee_spark.config.inputs import Source
from pairgee_spark.errors import DataError
from pairgee_spark.intake.parsing.cells import PADDING
from pairgee_spark.intake.readers import limits
from pairgee_spark.intake.readers.dialect import SAMPLE_ROWS, Dialect, fold, sniff
from pairgee_spark.intake.readers.formats import block_of
from pairgee_spark.intake.readers.selection import Selection
from pairgee_spark.intake.table import Table
from pairgee_spark.locations import files
from pairgee_spark.spark import sql

_HEAD_BYTES = 2**19
_HEAD_LINES = 4
_FAIR_SAMPLE = 200
_UNICODE = ("utf-8", "utf-16", "utf-32")


def sniff_file(
    path: str, source: Source, block: str, limit: int = _HEAD_BYTES
) -> tuple[Dialect, list[list[str]], bool]:
    """A file's dialect, its first rows, and whether those are all."""
    with limits.opened_text(path, block) as (text, _):
        head = text.read(limit)
        while len(head) == limit < limits.MAX_LINE and _lines(head) < _HEAD_LINES:
            head += text.read(limit)
            limit *= 2
    if head.startswith(b"\x1f\x8b"):
        raise DataError(f"{block}.path: {path} is gzipped. End its name with .gz.")
    whole = len(head) < limit
    dialect, rows = sniff(head, whole, source, [source.id, *source.time_columns], block)
    if len(dialect.header) > limits.MAX_COLUMNS:
        raise DataError(
            f"{block}.path: {path} has more than {limits.MAX_COLUMNS:,} columns. "
            "Export those that the analysis uses."
        )
    return dialect, rows, whole and len(rows) < SAMPLE_ROWS


def _lines(head: bytes) -> int:
    return max(head.count(b"\n"), head.count(b"\r"))


def open_delimited(
    spark: SparkSession, name: str, source: Source, paths: Sequence[str], selection: Selection
) -> Table:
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
                f"If both are parts of one table, add the column. If not, narrow {block}.path."
            )
    headers = [[*map(fold, dialect.header)] for dialect in groups]
    shared = set.intersection(*map(set, headers))
    kept = [i for i, title in enumerate(headers[0]) if title in shared]
    names = [first.header[i] for i in kept]
    used = {f"c{n}": kept[n] for n in selection.places(names)}
    frames = []
    for header, (dialect, members) in zip(headers, groups.items(), strict=True):
        places = used
        if header != headers[0]:
            places = {column: header.index(headers[0][i]) for column, i in used.items()}
        frames.append(_read(spark, dialect, members, places, narrow=len(used) < len(kept)))
    if not whole and len(rows) < _FAIR_SAMPLE:  # the rows are long, so Spark takes the sample
        rows = []
    return Table(
        name,
        source,
        functools.reduce(lambda a, b: a.union(b), frames),
        names,
        {"encoding": first.encoding, "delimiter": first.delimiter, "multiline": first.multiline}
        | {"rows_above_header": len(first.preamble)},
        untyped=True,
        samples={c: [row[i] if i < len(row) else "" for row in rows] for c, i in used.items()}
        if rows
        else {},
        sampled_whole=whole and len(paths) == 1,
        assumptions=_assumptions(name, list(groups)),
    )


def _assumptions(name: str, dialects: Sequence[Dialect]) -> list[str]:
    notes = [
        f"{name} is not UTF-8 and was read as {encoding}. If its labels look wrong, set "
        f"{block_of(name)}.encoding."
        for encoding in sorted({d.encoding for d in dialects if d.guessed_encoding})
    ]
    if any(dialect.row_names for dialect in dialects):
        notes.append(
            f"{name}: each row has one cell more than the header, so the first was taken for the "
            "row's name, as R's write.table writes it. If R did not write the file, add the "
            "missing name to its header."
        )
    return notes


def _read(
    spark: SparkSession,
    dialect: Dialect,
    paths: Sequence[str],
    places: Mapping[str, int],
    narrow: bool,
) -> DataFrame:
    """The cells at `places`. With `narrow`, the others are counted but never converted."""
    width = len(dialect.header)
    read = sorted({0, *places.values()}) if narrow else list(range(width))
    columns = [f"r{i}" for i in read]
    fields = [
        StructField(name, StringType()) for name in (*(f"r{i}" for i in range(width)), "_rest")
    ]
    unicode = dialect.encoding.startswith(_UNICODE)
    charset = dialect.encoding.upper().replace("-LE", "LE").replace("-BE", "BE")
    # Spark overlooks ragged rows when it prunes columns while it parses.
    frame = spark.read.option("columnPruning", "false").csv(
        [files.spark_read_path(path) for path in paths],
        schema=StructType(fields),
        maxColumns=max(20_480, 2 * width),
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
    blank = " AND ".join(f"coalesce({column}, '') = ''" for column in columns)
    frame = frame.selectExpr(
        *(f"r{place} AS {column}" for column, place in places.items()),
        f"{blank} AS _blank",
        "_rest IS NOT NULL AS _ragged",
        f"{sql.in_place(_is_heading(dialect, read))} AS _heading",
    )
    return frame.where("NOT _heading").drop("_heading")


def _is_heading(dialect: Dialect, read: Sequence[int]) -> str:
    """Spark cannot skip lines, so the header and the rows above it are known by their content."""
    noise = PADDING + '"'
    columns = ", ".join(f"r{i}" for i in read)
    squeezed = f"translate(concat_ws('', {columns}), {sql.literal(noise)}, '')"
    titles = dialect.header[1:] if dialect.row_names else dialect.header
    headings = [
        "".join(row[i] for i in read if i < len(row)).translate(dict.fromkeys(map(ord, noise)))
        for row in (titles, *dialect.preamble)
    ]
    if not any(headings):
        return "false"
    test = sql.among(squeezed, filter(None, headings))
    if dialect.preamble:
        return test
    place = max((i for i in read if i < len(titles) and titles[i]), default=0)
    letter = next((c for c in titles[place] if c not in noise), "")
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
