"""Read JSON Lines: an object to a line, whose keys are the columns."""

from collections.abc import Sequence

from pyspark.sql import DataFrame, SparkSession

from pairgee_spark.errors import DataError
from pairgee_spark.locations import files
from pairgee_spark.storage.failures import SPARK_ERRORS


def read_json_lines(spark: SparkSession, paths: Sequence[str], block: str) -> DataFrame:
    """Spark scans the files for their keys and types, since a line may leave out any key."""
    try:
        frame = spark.read.json([*map(files.spark_read_path, paths)], mode="FAILFAST")
        if frame.columns:
            return frame
    except SPARK_ERRORS as error:
        if not any(sign in str(error) for sign in ("MALFORMED", "Malformed", "INVALID_JSON")):
            raise
    raise not_json_lines(paths[0] if len(paths) == 1 else files.parent(paths[0]), block)


def not_json_lines(path: str, block: str) -> DataError:
    return DataError(
        f"{block}.path: {path} is empty, or has a line that is not one whole JSON object. "
        "Export it again, in UTF-8 and with one object to a line."
    )
