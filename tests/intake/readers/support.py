"""Open one table as a run does, and fetch what the reader delivers."""

from pathlib import Path

from pairgee_spark.config.inputs import InputConfig, Subjects
from pairgee_spark.intake.readers.opening import open_table

FILES = Path(__file__).with_name("files")
CASES = Path(__file__).parents[2] / "cases"


def opened(spark, place, uses=None, **keys):
    """With `uses`, the configuration mentions only the id and those columns."""
    where = {"path": str(place)} if isinstance(place, Path | str) else {"data": place}
    source = Subjects(**where, **{"id": "id"} | keys)
    config = None if uses is None else InputConfig(subjects=source, time_zone=" ".join(uses))
    return open_table(spark, "subjects", source, config)


def delivered(table, *titles):
    """{title: values}. Times come as text, in UTC if they have a zone, and durations in hours."""

    def value(column):
        kind = table.types[column]
        if kind == "timestamp":
            epoch = "TIMESTAMP_NTZ '1970-01-01 00:00:00'"
            return f"string({epoch} + make_dt_interval(0, 0, 0, 1) * unix_seconds({column}))"
        if kind.startswith("interval day"):
            return f"bigint(CAST({column} AS INTERVAL SECOND)) / 3600"
        return f"string({column})" if kind in ("date", "timestamp_ntz") else column

    rows = table.frame.selectExpr(*(value(table.column(title)) for title in titles)).collect()
    return {title: [row[i] for row in rows] for i, title in enumerate(titles)}


def declared(table, title):
    return table.declared[table.column(title)]
