"""A trial with deaths, in which more than half of the patients start inside an episode.

The data are the prothrombin trial in liver cirrhosis of Andersen, Borgan, Gill and Keiding (1993),
from R's mstate package. State 2 is a low prothrombin index, and state 3 is death.
"""

import pandas as pd
import pytest

import pairgee_spark
from tests import literal
from tests.cohorts import codes


def reshaped(public_data):
    rows = pd.read_csv(public_data / "prothr/prothr.csv")
    subjects = rows.groupby("id").agg(end=("Tstop", "max"), treat=("treat", "first"))
    subjects["died"] = rows.query("to == 3 and status == 1").groupby("id")["Tstop"].max()
    low = rows.query("`from` == 2 and to == 1")
    episodes = low.assign(start=low["Tstart"], end=low["Tstop"].where(low["status"] == 1))
    return subjects.reset_index(), episodes[["id", "start", "end"]]


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "death"), [("onset", "event"), ("recovery", "competing")])
def test_both_outcomes_run_and_admit_that_the_first_window_has_no_history(
    spark, public_data, outcome, death
):
    subjects, episodes = reshaped(public_data)
    result = pairgee_spark.fit(
        subjects,
        episodes,
        formula="treat",
        tau=180,
        until=1800,
        death_time="died",
        outcome=outcome,
        death=death,
        spark=spark,
    )
    at_risk = 0
    for subject in subjects.itertuples():
        own = episodes[episodes["id"] == subject.id].fillna(literal.INF)
        merged = literal.merge(own[["start", "end"]].to_numpy().tolist(), subject.end)
        for t in range(0, min(subject.end, 1621), 180):
            at_risk += literal.window(merged, subject.end, False, t, outcome, None)["at_risk"]
    assert result.counts["at_risk_windows"] == at_risk
    assert {"no_history", "extreme_weights"} <= codes(result)
    assert not {"coarse_history", "sparse_terms"} & codes(result)
