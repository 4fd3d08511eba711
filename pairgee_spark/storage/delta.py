"""Read a Delta or catalog table as it is at one version."""

import re
from typing import Any, NamedTuple

from pyspark.sql import DataFrame, SparkSession

from pairgee_spark.errors import DataError
from pairgee_spark.locations import files
from pairgee_spark.locations.names import quote, sql_name
from pairgee_spark.spark.session import require_delta
from pairgee_spark.storage.failures import SPARK_ERRORS, brief

_PROTECTED = re.compile(
    r"ROW_LEVEL_SECURITY|COLUMN_MASKS?_|ROW_(OR_)?COLUMN_ACCESS|row filter|column mask", re.I
)
"""How Unity Catalog refuses history and time travel on a table that hides rows or values."""


class Pinned(NamedTuple):
    frame: DataFrame
    identity: dict[str, Any] | None
    """The table's `id` and `version`. None where it could not be pinned."""
    is_protected: bool = False
    """Whether a row filter or a column mask prevented that."""


def read_pinned(
    spark: SparkSession,
    *,
    path: str | None = None,
    table: str | None = None,
    version: int | None = None,
) -> Pinned:
    """The table at `version`, or at its latest.

    Later commits never show in the DataFrame. A view, a catalog table that is not Delta, and
    one with a row filter or a column mask cannot be pinned.
    """
    if table is not None and not _is_delta(spark, table):
        if version is not None:
            raise DataError(f"{table} is not a Delta table, so it has no versions. Drop 'version'.")
        return Pinned(spark.table(sql_name(table)), None)
    require_delta(spark)
    target = sql_name(table) if table is not None else path_in_sql(str(path))
    try:
        latest = spark.sql(f"DESCRIBE HISTORY {target} LIMIT 1").collect()[0]["version"]
        table_id = spark.sql(f"DESCRIBE DETAIL {target}").collect()[0]["id"]
    except SPARK_ERRORS as error:
        if table is not None and _PROTECTED.search(str(error)):
            return _unpinned(spark, table, version)
        raise DataError(
            f"Cannot read {table or path} as a Delta table: {brief(error)} "
            "Check its location, its format and your permissions."
        ) from None
    asked, version = version, latest if version is None else version
    try:
        frame = spark.sql(f"SELECT * FROM {target} VERSION AS OF {int(version)}")
        frame.schema  # noqa: B018 (Spark Connect resolves the table only now)
    except SPARK_ERRORS as error:
        if table is not None and _PROTECTED.search(str(error)):
            return _unpinned(spark, table, asked)
        raise DataError(
            f"Cannot read version {version} of {table or path}, whose latest is {latest}: "
            f"{brief(error)} Set 'version' to one that DESCRIBE HISTORY lists."
        ) from None
    return Pinned(frame, {"id": table_id, "version": version})


def _unpinned(spark: SparkSession, table: str, version: int | None) -> Pinned:
    if version is not None:
        raise DataError(
            f"{table} has a row filter or a column mask, so its earlier versions cannot be read. "
            "Without 'version' it is read as it is today, which may give another result."
        )
    return Pinned(spark.table(sql_name(table)), None, is_protected=True)


def path_in_sql(location: str) -> str:
    """How SQL names the Delta table at a location."""
    return f"delta.{quote(files.spark_path(location))}"


def _is_delta(spark: SparkSession, table: str) -> bool:
    try:
        rows = spark.sql(f"DESCRIBE TABLE EXTENDED {sql_name(table)}").collect()
    except SPARK_ERRORS as error:
        raise DataError(
            f"Cannot read the table {table}: {brief(error)} "
            "Check its name (catalog.schema.table) and your permissions."
        ) from None
    labels = [row[0] for row in rows]
    heading = "# Detailed Table Information"
    # The table's columns come first, and one of them may be called Provider.
    details = {row[0]: row[1] for row in rows[labels.index(heading) :]} if heading in labels else {}
    is_view = "VIEW" in details.get("Type", "")
    return details.get("Provider", "").lower() == "delta" and not is_view
