"""Read Parquet files, including those with the nanosecond timestamps that pandas writes."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

from pairgee_spark.errors import DataError
from pairgee_spark.intake.readers.dialect import SAMPLE_ROWS
from pairgee_spark.locations import files

_NUMBERS = (pa.int32(), pa.int64(), pa.float64())
_FEW_FILES = 16


def read_parquet(
    spark: SparkSession, location: str, paths: Sequence[str], block: str
) -> tuple[DataFrame, bool]:
    """The rows of the files `paths` at `location`, and whether Spark's own reader took them."""
    folder = location.rstrip("/") + "/"
    partitioned = all(path.startswith(folder) and "=" in path[len(folder) :] for path in paths)
    with parquet_errors(paths[0], block), files.open_input(paths[0]) as stream:
        file = pq.ParquetFile(stream)
        schema, columns = file.schema_arrow, [column.logical_type for column in file.schema]
    if not partitioned and any("nanoseconds" in str(column) for column in columns):
        return _through_arrow(spark, paths, schema), False
    reader = spark.read.option("mergeSchema", len(paths) > 1)
    if not partitioned and _all_plain(schema, paths, block):  # which spares Spark a job
        reader = reader.schema(from_arrow_schema(schema))
    return reader.parquet(*map(files.spark_read_path, [location] if partitioned else paths)), True


def first_numbers(paths: Sequence[str], names: Sequence[str], block: str) -> dict[str, list[str]]:
    """A sample, as text, of those of `names` that hold plain numbers, if the first file has one."""
    with parquet_errors(paths[0], block), files.open_input(paths[0]) as stream:
        file = pq.ParquetFile(stream, buffer_size=2**20)
        wanted = [f.name for f in file.schema_arrow if f.name in names and f.type in _NUMBERS]
        if not wanted or file.metadata.num_rows < (SAMPLE_ROWS if len(paths) > 1 else 1):
            return {}
        cells = next(file.iter_batches(SAMPLE_ROWS, columns=wanted)).to_pydict()
    return {name: ["" if v is None else str(v) for v in values] for name, values in cells.items()}


def _all_plain(schema: pa.Schema, paths: Sequence[str], block: str) -> bool:
    """Whether a few files all have this schema, and Spark and Arrow read its types alike."""
    if len(paths) > _FEW_FILES or len({name.lower() for name in schema.names}) < len(schema):
        return False
    if any(field.type not in (*_NUMBERS, pa.string(), pa.bool_(), pa.date32()) for field in schema):
        return False
    for path in paths[1:]:
        with parquet_errors(path, block), files.open_input(path) as stream:
            if not pq.read_schema(stream).equals(schema):
                return False
    return True


@contextmanager
def parquet_errors(path: str, block: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException):
        raise DataError(
            f"{block}.path: {path} is damaged, cut short or not Parquet. Export it again."
        ) from None


def _through_arrow(spark: SparkSession, paths: Sequence[str], schema: pa.Schema) -> DataFrame:
    """Spark refuses nanoseconds, so its tasks read the files with Arrow, a batch at a time."""
    fields = [(field.name, _supported(field.type)) for field in schema]
    target = pa.schema([(name, kind) for name, kind in fields if kind is not None])

    def read(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for path in (path for batch in batches for path in batch.column(0).to_pylist()):
            with files.open_input(path) as stream:
                for batch in pq.ParquetFile(stream).iter_batches(columns=target.names):
                    arrays = [
                        batch[f.name].cast(f.type, safe=not pa.types.is_timestamp(f.type))
                        for f in target
                    ]
                    yield pa.RecordBatch.from_arrays(arrays, schema=target)

    listing = spark.createDataFrame([(path,) for path in paths], "path STRING")
    spark_schema = from_arrow_schema(target, prefer_timestamp_ntz=True)
    return listing.repartition(len(paths)).mapInArrow(read, spark_schema)


def _supported(kind: pa.DataType) -> pa.DataType | None:
    """The nearest type that Spark takes from Arrow. None for those that no analysis can use."""
    if pa.types.is_dictionary(kind):
        return _supported(kind.value_type)
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", "UTC" if kind.tz else None)
    if pa.types.is_uint64(kind) or pa.types.is_large_string(kind) or pa.types.is_null(kind):
        return pa.string()
    if pa.types.is_integer(kind):
        return pa.int64()
    plain = (pa.string(), pa.bool_(), pa.float32(), pa.float64(), pa.date32())
    return kind if kind in plain or pa.types.is_decimal128(kind) else None
