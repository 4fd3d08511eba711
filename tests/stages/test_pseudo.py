import numpy as np
import pandas as pd
import pytest

from pairgee_spark.analysis.routes import Direct
from pairgee_spark.config.analysis import Weights
from pairgee_spark.spark.parts import Parts
from pairgee_spark.stages import profile, pseudo, pseudo_join
from pairgee_spark.stages.weights import Weigher
from pairgee_spark.stages.windows import with_subject_hash
from pairgee_spark.storage.stage import Stage
from pairgee_spark.transforms import add_pseudo_observations
from tests import literal


def through_spark(windows, tau, folder):
    return add_pseudo_observations(windows, tau=tau, strata=["site"])


def directly(windows, tau, folder):
    """In four parts, of which one has nobody at risk."""
    laid_out, values, scored = (Stage(windows.sparkSession, f"{folder}/{k}", True) for k in "abc")
    rows = with_subject_hash(pseudo.with_cells(windows, tau, ["site"]))
    laid_out.save("windows", rows.repartitionByRange(4, "subject_id"))
    route = Direct(laid_out.parts("windows"), pseudo.Curves(tau, 40, 150))
    values.finish(route.save_values(values))
    route.save_windows(values, Weigher(Weights(method="none")), scored)
    return scored.load("windows")


@pytest.mark.core
@pytest.mark.parametrize("route", [through_spark, directly])
@pytest.mark.parametrize("in_blocks", [False, True])
def test_stratified_competing_values_match_the_literal_jackknife(
    spark, monkeypatch, tmp_path, route, in_blocks
):
    unit = 1
    if in_blocks:  # the path that continuous times take in a large cohort
        monkeypatch.setattr(pseudo, "CELLS_PER_BLOCK", 12)
        monkeypatch.setattr(pseudo_join, "BROADCAST_CELLS", 12)
        monkeypatch.setattr(pseudo_join, "partitions_for", lambda rows: 2)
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
    schema = "subject_id long, t double, at_risk int, time double, event int, died int, site string"
    found = route(spark.createDataFrame(rows, schema), 5 * unit, tmp_path).toPandas()

    assert len(found) == len(rows)
    assert found["pseudo"].isna().equals(found["at_risk"] == 0)
    for _, own in found.query("at_risk == 1").fillna("missing").groupby(["t", "site"]):
        expected = literal.jackknife(own["time"] / unit, own["event"] + 2 * own["died"], 5)
        np.testing.assert_allclose(own["pseudo"] / unit, expected, atol=1e-8)


def test_a_curve_is_short_when_it_stops_above_zero_before_tau(spark):
    ends = {0: [(2, 1), (4, 0)], 1: [(2, 0), (4, 1)], 2: [(4, 1), (4, 0)], 3: [(2, 0), (5, 0)]}
    rows = [(t, 1, time, event) for t, own in ends.items() for time, event in own]
    rows = pd.DataFrame([*rows, (4, 0, 2, 0)], columns=["t", "at_risk", "time", "event"])
    windows = pseudo.with_cells(spark.createDataFrame(rows).repartition(3), 5, [])
    found = profile.count_curves(Parts(windows), 5)
    assert found["short"].tolist() == [True, False, True, False, False]
    assert found["early"].tolist() == [2, 2, 2, 1, 0]
