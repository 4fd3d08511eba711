import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pairgee_spark import transforms
from pairgee_spark.spark.blocks import LocalBlocks
from pairgee_spark.stages import pseudo
from pairgee_spark.stages.cells import Curves
from pairgee_spark.stages.profile import profile_of
from pairgee_spark.transforms import add_pseudo_observations
from tests import literal


def on_spark(spark, rows, tau):
    schema = "subject_id long, t double, at_risk int, time double, event int, died int, site string"
    frame = spark.createDataFrame(rows, schema)
    return add_pseudo_observations(frame, tau=tau, strata=["site"]).toPandas()


def in_one_process(spark, rows, tau):
    """In four blocks, of which one has nobody at risk."""
    names = ["subject_id", "t", "at_risk", "time", "event", "died", "site"]
    table = pa.table(dict(zip(names, zip(*rows, strict=True), strict=True)))
    blocks = LocalBlocks([table.slice(first, 90) for first in range(0, 360, 90)])
    found = pseudo.with_pseudo_observations(blocks, Curves(tau, ["site"]), 40, 150)
    return pa.concat_tables(found.tables).to_pandas()


@pytest.mark.core
@pytest.mark.parametrize("route", [on_spark, in_one_process])
@pytest.mark.parametrize("in_spans", [False, True])
def test_stratified_competing_values_match_the_literal_jackknife(
    spark, monkeypatch, route, in_spans
):
    unit = 1
    if in_spans:  # the path that continuous times take in a large cohort
        monkeypatch.setattr(pseudo, "CELLS_PER_SPAN", 12)
        monkeypatch.setattr(transforms, "partitions_for", lambda rows: 3)
        unit = 2**27  # so that a cell and a curve do not fit in one number
    random = np.random.default_rng(0)
    rows = [
        (
            i,
            float(t),
            int(random.random() < 0.8 and i >= 60),
            float(random.integers(1, 30) / 4 + (i % 3 > 0) * random.integers(999) / 4096) * unit,
            *outcome,
            ["a", None][i % 2],
        )
        for i in range(180)
        for t in range(2)
        for outcome in [[(0, 0), (1, 0), (0, 1)][random.integers(3)]]
    ]
    found = route(spark, rows, 5 * unit)

    assert len(found) == len(rows)
    assert found["pseudo"].isna().equals(found["at_risk"] == 0)
    for _, own in found.query("at_risk == 1").fillna("missing").groupby(["t", "site"]):
        expected = literal.jackknife(own["time"] / unit, own["event"] + 2 * own["died"], 5)
        np.testing.assert_allclose(own["pseudo"] / unit, expected, atol=1e-8)


def test_a_curve_is_short_when_it_stops_above_zero_before_tau():
    ends = {0: [(2, 1), (4, 0)], 1: [(2, 0), (4, 1)], 2: [(4, 1), (4, 0)], 3: [(2, 0), (5, 0)]}
    rows = [(t, 1, time, event) for t, own in ends.items() for time, event in own]
    rows = pd.DataFrame([*rows, (4, 0, 2, 0)], columns=["t", "at_risk", "time", "event"])
    blocks = LocalBlocks([pa.Table.from_pandas(rows[first::3]) for first in range(3)])
    found = profile_of(blocks, Curves(5)).curves
    assert found["short"].tolist() == [True, False, True, False, False]
    assert found["early"].tolist() == [2, 2, 2, 1, 0]
