"""The example configurations on raw public files, against a separate calculation in pandas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import pairgee_spark
from tests.intake.support import GUARDS

pytestmark = pytest.mark.slow

CONF = Path(__file__).parents[2] / "conf"
DAY = pd.Timedelta(days=1)


def run(spark, tmp_path, name, folder, data):
    text = (CONF / f"{name}.yml").read_text().replace(f"../data/{folder}", str(data))
    values = yaml.safe_load(text) | {"output": {"path": str(tmp_path)}, "weights": {"trees": 20}}
    return pairgee_spark.run(values, spark).to_dict()


def merge(spans, gap):
    merged = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1] + gap:
            merged[-1][1] = max(merged[-1][1], end)
        else:
            merged.append([start, end])
    return merged


def expected(zero, stop, stays, every, until=None, gap=0):
    """Counts from time zero and the end of follow-up by id, and stays as (id, start, end)."""
    follow_up = ((stop - zero) / DAY).loc[lambda days: days > 0]
    spans = {subject: [] for subject in follow_up.index}
    for subject, start, end in stays.itertuples(index=False):
        if subject in spans and start <= stop[subject] and end >= start:
            spans[subject].append(((start - zero[subject]) / DAY, (end - zero[subject]) / DAY))
    return count(follow_up, spans, every, until or follow_up.max(), gap)


def count(follow_up, spans, every, until, gap=0):
    counts = {"subjects": len(follow_up), "episodes": 0, "windows": 0, "at_risk_windows": 0}
    for subject, last in follow_up.items():
        episodes = merge(spans[subject], gap)
        starts = [t for t in range(0, int(until) - every + 1, every) if t < last]
        counts["episodes"] += len(episodes)
        counts["windows"] += len(starts)
        counts["at_risk_windows"] += sum(all(not a <= t < b for a, b in episodes) for t in starts)
    return counts


def assert_counts(document, counts):
    episodes = [row for row in document["attrition"] if row["table"] == "episodes"]
    found = document["counts"] | {"episodes": episodes[-1]["remaining"]}
    assert {key: found[key] for key in counts} == counts
    assert all(np.isfinite(row["std_error"]) for row in document["coefficients"])
    assert [warning for warning in document["warnings"] if warning["code"] in GUARDS] == []


def earlier(end, death):
    return pd.concat([end, death.reindex(end.index)], axis=1).min(axis=1)


def test_mimic4(spark, tmp_path, public_data):
    data = public_data / "mimic4_demo"
    stays = pd.read_csv(data / "admissions.csv.gz", parse_dates=["admittime", "dischtime"])
    deaths = pd.read_csv(data / "patients.csv.gz", parse_dates=["dod"], index_col=0)["dod"]
    zero = {}
    for subject, own in stays.groupby("subject_id"):
        alive = own.loc[own["hospital_expire_flag"] == 0, "dischtime"].min()
        spans = merge(zip(own["admittime"], own["dischtime"], strict=True), 0 * DAY)
        zero[subject] = next((end for _, end in spans if end >= alive), pd.NaT)
    zero = pd.Series(zero).dropna()
    stop = earlier(zero + 365 * DAY, deaths + DAY)
    counts = expected(zero, stop, stays[["subject_id", "admittime", "dischtime"]], 30, 360)
    assert_counts(run(spark, tmp_path, "mimic4", "mimic4", data), counts)


def test_omop(spark, tmp_path, public_data):
    data = public_data / "omop_mimic4_demo"
    periods = pd.read_csv(data / "observation_period.csv", index_col=1, parse_dates=[2, 3])
    deaths = pd.read_csv(data / "death.csv", index_col=0, parse_dates=[1])["death_date"]
    visits = pd.read_csv(data / "visit_occurrence.csv", parse_dates=[3, 5])
    stays = visits[visits["visit_concept_id"] != 38004207].iloc[:, [1, 3, 5]]
    stop = earlier(periods["observation_period_end_date"], deaths)
    document = run(spark, tmp_path, "omop", "omop", data)
    assert_counts(
        document, expected(periods["observation_period_start_date"], stop, stays, 30, 360)
    )


def test_synthea(spark, tmp_path, public_data):
    data = public_data / "synthea"
    people = pd.read_csv(data / "patients.csv", index_col=0, parse_dates=[1, 2])
    people = people[people["BIRTHDATE"] < "2014"]
    visits = pd.read_csv(data / "encounters.csv.gz")
    visits = visits[visits["ENCOUNTERCLASS"].isin(["inpatient", "emergency"])]
    stays = visits[["PATIENT"]].assign(
        **{c: pd.to_datetime(visits[c].str[:-1]) for c in ("START", "STOP")}
    )
    zero, end = (pd.Series(pd.Timestamp(year), people.index) for year in ("2014", "2023"))
    counts = expected(zero, earlier(end, people["DEATHDATE"] + DAY), stays, 180)
    assert_counts(run(spark, tmp_path, "synthea", "synthea", data), counts)


def test_claims(spark, tmp_path, public_data):
    data = public_data / "desynpuf"
    years = [pd.read_csv(path, dtype=str, index_col=0) for path in sorted(data.glob("*Summary*"))]
    deaths = pd.to_datetime(pd.concat(years)["BENE_DEATH_DT"].dropna()).groupby(level=0).min()
    claims = pd.read_csv(next(data.glob("*Claims*")), dtype=str)
    times = {c: pd.to_datetime(claims[c]) for c in ("CLM_ADMSN_DT", "NCH_BENE_DSCHRG_DT")}
    zero, end = (pd.Series(pd.Timestamp(day), years[0].index) for day in ("2009", "2010-12-31"))
    counts = expected(
        zero, earlier(end, deaths), claims[["DESYNPUF_ID"]].assign(**times), 90, gap=1
    )
    assert_counts(run(spark, tmp_path, "claims", "desynpuf", data), counts)


def test_scores(spark, tmp_path, public_data):
    data = public_data / "bdi_enrichd"
    scores = pd.read_csv(data / "BDIdata.csv").groupby(["ID", "time"])["BDI"].mean()
    follow_up, spans = {}, {}
    for subject, own in scores.groupby(level=0):
        own = own.droplevel(0)
        if own.index[0] > 0:
            continue
        baseline = own[own.index <= 0].iloc[-1]
        steps = list(zip(own.index, [*own.index[1:], np.inf], own, strict=True))
        last = min(own.index[-1], next(a + 60 for a, b, _ in steps if b - a > 60))
        if last > 0:
            follow_up[subject] = last
            spans[subject] = [
                (a, b) for a, b, score in steps if score - baseline >= 3 and a <= last
            ]
    document = run(spark, tmp_path, "scores", "bdi_enrichd", data)
    assert_counts(document, count(follow_up, spans, 30, 180))
