"""Spark's windows and history against the literal definitions, on data full of ties."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pairgee_spark import DataError
from pairgee_spark.config.analysis import History, Windows
from pairgee_spark.records.cohort import Cohort, Covariate, Series
from pairgee_spark.records.grid import Grid
from pairgee_spark.stages.windows import Rules, history_columns, window_rows
from tests import literal

TICK = 10**9
WINDOWS = Windows(tau=3, every=2, until=17)
STARTS = range(0, 15, 2)


def ticks(value):
    return None if value is None else value * TICK


def cohort_of(spark, people):
    """From (follow-up, died, history start, episodes) for each subject, in whole units."""
    subjects = [(i, ticks(c), died, ticks(h), 0) for i, (c, died, h, _) in enumerate(people)]
    episodes = [(i, ticks(a), ticks(b)) for i, person in enumerate(people) for a, b in person[3]]
    columns = (
        "subject_id long, follow_up long, died boolean, history_start long, episode_origin long"
    )
    return Cohort(
        spark.createDataFrame(subjects, columns).coalesce(1),
        spark.createDataFrame(
            [*episodes, (-1, 0, 0)], "subject_id long, start long, end long"
        ).coalesce(1),
        1.0,
        len(subjects),
        len(episodes) + 1,
        0,
        max(row[1] for row in subjects),
    )


def expand(cohort, rules, windows=WINDOWS):
    rows = window_rows(cohort, Grid.of(windows, cohort.longest_follow_up), rules, 2)
    table = pd.DataFrame(rows.collect(), columns=rows.columns)
    return table.sort_values(["subject_id", "t"], ignore_index=True)


@pytest.fixture(scope="module")
def people():
    random = np.random.default_rng(0)

    def episode():
        start, length = int(random.integers(-12, 19)), random.choice([0, 0, 1, 1, 2, 3, 8, None])
        return start, None if length is None and start > 2 else start + (length or 0)

    return [
        (
            int(random.integers(1, 19)),
            bool(random.random() < 0.3),
            [None, 0, -4, -11][random.integers(4)],
            [episode() for _ in range(random.integers(9))],
        )
        for _ in range(500)
    ]


@pytest.mark.parametrize(
    "rules",
    [
        pytest.param(Rules(History(lookback=8), death="event"), marks=pytest.mark.core),
        Rules(History(max_episodes=1), "recovery", "competing", merge_gap=1),
        Rules(History(lookback=10, max_episodes=0, step=1), washout=1),
        Rules(History(covariates="paper", lookback=10, max_episodes=2), death="competing"),
        Rules(History(covariates="paper"), "recovery", washout=2),
        pytest.param(Rules(History(covariates="reflective", lookback=6)), marks=pytest.mark.core),
        Rules(History(covariates="reflective", lookback=9, max_episodes=1), "recovery"),
        Rules(History(covariates="none"), death="censor", merge_gap=2, washout=1),
    ],
    ids=lambda rules: f"{rules.history.covariates}-{rules.outcome}-{rules.death}",
)
def test_rows_match_the_definitions(spark, people, rules):
    history, names = rules.history, history_columns(rules.history)
    expected, tallies, captured = [], np.zeros(4, int), set()
    for i, (end, died, known, episodes) in enumerate(people):
        merged = literal.merge(episodes, end, rules.washout, rules.merge_gap)
        limits = [known, None if history.lookback is None else -history.lookback]
        h = max([limit for limit in limits if limit is not None], default=0)
        for t in (t for t in STARTS if t < end):
            row = literal.window(merged, end, died, t, rules.outcome, rules.death)
            if row["at_risk"] and row["event"] and row["time"] <= 3:
                captured.add((i, t + row["time"]))
            if names:
                settings = (rules.outcome, history.covariates, history.max_episodes, history.step)
                row.update(zip(names, literal.history(merged, end, t, h, *settings), strict=True))
            expected.append({"subject_id": i, "t": t, **row})
        events = {e[rules.outcome == "recovery"] for e in merged} - {literal.INF}
        composite = rules.death == "event" and died and all(e[1] < end for e in merged)
        timely = sum(start <= end for start, _ in episodes)
        tallies += [len(episodes), timely, len(merged), sum(e > 0 for e in events) + composite]

    found, expected = expand(cohort_of(spark, people), rules), pd.DataFrame(expected)
    rows = found[found["t"].notna()].reset_index(drop=True)
    pd.testing.assert_frame_equal(
        rows[expected.columns].astype(float), expected.astype(float), atol=1e-12, rtol=0
    )
    assert np.sum(found["_tallies"].dropna().tolist(), axis=0).tolist() == tallies.tolist()
    assert rows["_captured"].sum() == len(captured)


def test_the_literal_history_matches_a_worked_example():
    episodes = [(-6, -4), (2, 3), (7, 9)]
    for t, rates, seven in [
        (0, [8 / 10, 1 / 8, 10], [1, 4, 4, 2, 2, 6, 4]),
        (7, [14 / 17, 2 / 14, 17], [2, 5, 6, 1.5, 1, 5, 4]),
        (8, [14 / 18, 3 / 14, 18], [2, 5, 6, 1.5, 1, 6, 5]),
    ]:
        assert literal.history(episodes, 20, t, -10, "onset", "rates") == rates
        assert literal.history(episodes, 20, t, -10, "onset", "paper") == seven


@pytest.mark.core
def test_measurements_never_look_past_the_windows_start(spark, people):
    random = np.random.default_rng(1)
    taken = [
        (i, int(random.integers(-4, 17)), [None, 1.0, 2.0, 6.0][random.integers(4)], f"v{k}")
        for i in range(len(people))
        for k in range(random.integers(7))
    ]
    rows = [(i, ticks(time), number, text) for i, time, number, text in taken]
    frame = spark.createDataFrame(rows, "subject_id long, time long, start double, now string")
    cohort = replace(
        cohort_of(spark, people),
        covariates=(Covariate("start", "start", False, True), Covariate("now", "now", True, True)),
        series=(Series(frame, ("start",), 3), Series(frame, ("now",), None)),
    )
    found = expand(cohort, Rules(History())).dropna(subset="t")

    def latest(subject, t, position, max_age, combine):
        seen = [r for r in taken if r[0] == subject and t - max_age <= r[1] <= t and r[position]]
        newest = [r[position] for r in seen if r[1] == max(other[1] for other in seen)]
        return combine(newest) if newest else None

    keys = list(zip(found["subject_id"], found["t"], strict=True))
    numbers = np.array([latest(*key, 2, 3, np.mean) for key in keys], dtype=float)
    np.testing.assert_allclose(found["start"], numbers)
    assert found["now"].tolist() == [latest(*key, 3, 99, max) for key in keys]


def test_the_grid_is_exact_in_tenths():
    assert Grid.of(Windows(tau=0.1, until=0.7), 10 * TICK).starts.tolist() == [
        0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6,
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("windows", "message"),
    [(Windows(tau=30, every=1e-3), "limit is 10,000"), (Windows(tau=400), "no window of 400 fits")],
)
def test_an_impossible_grid_is_refused(windows, message):
    with pytest.raises(DataError, match=message):
        Grid.of(windows, 365 * TICK)
