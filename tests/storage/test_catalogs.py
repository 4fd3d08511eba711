"""What Unity Catalog and Delta refuse, in their own words, on mocks."""

import pytest
from pyspark.errors import AnalysisException

from pairgee_spark.config.inputs import Source
from pairgee_spark.errors import DataError
from pairgee_spark.intake.readers.opening import open_table
from pairgee_spark.storage import delta, delta_output


class Protected:
    """A session whose one table refuses the statements that hold `refused`."""

    def __init__(self, spark, refused, error):
        self.spark, self.refused, self.error = spark, refused, error

    def sql(self, statement):
        if self.refused in statement:
            raise AnalysisException(f"[{self.error}] is not supported on this table")
        return self

    def collect(self):
        return [{"version": 3, "id": "a"}]

    def table(self, _):
        return self.spark.range(2)


@pytest.mark.parametrize(
    ("refused", "error"),
    [
        ("VERSION AS OF", "ROW_LEVEL_SECURITY_FEATURE_NOT_SUPPORTED.TIME_TRAVEL"),
        ("VERSION AS OF", "COLUMN_MASKS_FEATURE_NOT_SUPPORTED.TIME_TRAVEL"),
        ("DESCRIBE HISTORY", "ROW_LEVEL_SECURITY_FEATURE_NOT_SUPPORTED.UNSUPPORTED_COMMAND"),
    ],
)
def test_a_table_with_a_row_filter_is_read_unpinned(spark, monkeypatch, refused, error):
    monkeypatch.setattr(delta, "_is_delta", lambda *_: True)
    monkeypatch.setattr(delta, "require_delta", lambda _: None)
    session = Protected(spark, refused, error)
    table = open_table(session, "subjects", Source(table="main.ehr.people", id="id"))
    assert (table.names, table.identity, table.rereadable) == (["id"], None, False)
    assert "could not be pinned" in table.assumptions[0]
    with pytest.raises(DataError, match="earlier versions cannot be read"):
        open_table(session, "subjects", Source(table="main.ehr.people", id="id", version=1))


@pytest.mark.parametrize(
    ("message", "attempts"),
    [
        ("[DELTA_CONCURRENT_APPEND.WITHOUT_HINT] Transaction conflict detected.", 2),
        ("[DELTA_PROTOCOL_CHANGED] The protocol version of the Delta table has been changed", 2),
        ("[DELTA_METADATA_CHANGED] The metadata of the Delta table has been changed", 2),
        ("[PERMISSION_DENIED] User does not have MODIFY on the table", 1),
    ],
)
def test_only_conflicts_are_retried(monkeypatch, message, attempts):
    calls = []

    def commit():
        calls.append(message)
        if len(calls) == 1:
            raise AnalysisException(message)

    monkeypatch.setattr(delta_output.time, "sleep", lambda _: None)
    if attempts == 1:
        with pytest.raises(AnalysisException):
            delta_output._retry(commit)
    else:
        delta_output._retry(commit)
    assert len(calls) == attempts


def test_every_fit_has_its_own_rows(spark, monkeypatch):
    appended = {}
    monkeypatch.setattr(
        delta_output.DeltaOutput, "_append", lambda _, t, rows: appended.update({t: rows})
    )
    fits = {"weighted": 1.0, "doubly_robust": 2.0, "unweighted": 3.0}
    document = {fit: [{"estimate": estimate}] for fit, estimate in fits.items()}
    document["coefficients"] = document["doubly_robust"]
    delta_output.DeltaOutput(spark, "/out", "run", None).append_details(document)
    assert {row["fit"]: row["estimate"] for row in appended["coefficients"]} == fits
