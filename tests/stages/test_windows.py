"""Spark's windows and history against the literal definitions, on data full of ties."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from pairgee_spark import DataError
from pairgee_spark.config.analysis import History, Windows
from pairgee_spark.records.cohort import Cohort, Covariate, Series
from pairgee_spark.records.grid import Grid
from pairgee_spark.stages.memory import histories_of
from pairgee_spark.stages.packing import pack_windows, tallies_of
from pairgee_spark.stages.windows import Rules, history_columns, window_rows
from pairgee_spark.stats.memory import clock_and_counts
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
    blocks = pack_windows(rows, 2)
    return blocks.reduce(blocks.columns, lambda block: block, lambda *both: pa.concat_tables(both))


def in_order(table):
    return table.to_pandas().sort_values(["subject_id", "t"], ignore_index=True)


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
    expected, tallies, captured = [], np.zeros(6, int), set()
    faded = {}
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
                values = literal.history(merged, end, t, h, *settings, tau=3)
                row.update(zip(names, values, strict=True))
                settings = (rules.outcome, "faded", *settings[2:])
                faded[i, t] = literal.history(merged, end, t, h, *settings, tau=3)
            expected.append({"subject_id": i, "t": t, **row})
        events = {e[rules.outcome == "recovery"] for e in merged} - {literal.INF}
        fatal = died and all(e[1] < end for e in merged) and rules.outcome == "onset"
        timely = sum(start <= end for start, _ in episodes)
        tallies += [len(episodes), timely, len(merged), sum(e > 0 for e in events), fatal, died]

    found, expected = expand(cohort_of(spark, people), rules), pd.DataFrame(expected)
    rows = in_order(found)
    pd.testing.assert_frame_equal(
        rows[expected.columns].astype(float), expected.astype(float), atol=1e-12, rtol=0
    )
    counted = tallies_of(found)
    counted["fatal"] *= rules.outcome == "onset"
    assert counted.sum()[:6].tolist() == tallies.tolist()
    assert sorted(counted["follow_up"]) == sorted(ticks(person[0]) for person in people)
    if history.covariates == "rates":
        keys = zip(found["subject_id"].to_pylist(), found["t"].to_pylist(), strict=True)
        counts = clock_and_counts(histories_of(found), 3)
        np.testing.assert_allclose(counts, [faded[key] for key in keys], atol=1e-12)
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
    found = in_order(expand(cohort, Rules(History())))

    def latest(subject, t, position, max_age, combine):
        seen = [r for r in taken if r[0] == subject and t - max_age <= r[1] <= t and r[position]]
        newest = [r[position] for r in seen if r[1] == max(other[1] for other in seen)]
        return combine(newest) if newest else None

    keys = list(zip(found["subject_id"], found["t"], strict=True))
    numbers = np.array([latest(*key, 2, 3, np.mean) for key in keys], dtype=float)
    np.testing.assert_allclose(found["start"], numbers)
    assert found["now"].tolist() == [latest(*key, 3, 99, max) for key in keys]


@pytest.mark.parametrize(("seed", "days_a_unit"), [(0, 365.25), (1, 30.4375), (2, 7), (3, 3)])
def test_the_unit_of_time_changes_no_window(spark, people, seed, days_a_unit):
    """Times in whole days, with a τ and a spacing that are not round in the unit."""
    random = np.random.default_rng(seed)
    tau, every = (int(days) for days in random.choice([1, 2, 4, 5], 2))
    rules = Rules(History(covariates=["rates", "reflective"][seed % 2], lookback=12))
    in_days = cohort_of(spark, people)
    expected = in_order(expand(in_days, rules, Windows(tau=tau, every=every, until=16)))

    def converted(name):
        return F.rint(F.col(name) / days_a_unit).cast("long")

    times = {name: converted(name) for name in ("follow_up", "history_start")}
    cohort = replace(
        in_days,
        subjects=in_days.subjects.withColumns(times),
        episode_scale=1 / days_a_unit,
        longest_follow_up=round(in_days.longest_follow_up / days_a_unit),
    )
    windows = Windows(tau=tau / days_a_unit, every=every / days_a_unit, until=16 / days_a_unit)
    rules = Rules(replace(rules.history, lookback=12 / days_a_unit))
    found = in_order(expand(cohort, rules, windows))
    exact = ["subject_id", "at_risk", "event", "_captured", "_just_left"]
    exact += ["history_count", "history_from_future"] if seed % 2 else ["_onset_count"]
    pd.testing.assert_frame_equal(found[exact], expected[exact])
    np.testing.assert_allclose(
        found[["t", "time"]] * days_a_unit, expected[["t", "time"]], atol=1e-6
    )


def test_every_spacing_gives_the_number_of_windows_that_exact_fractions_give():
    random = np.random.default_rng(0)
    for _ in range(500):
        per_unit = int(random.choice([3, 6, 7, 12, 52, 487, 1461]))
        tau, every, steps = (int(k) for k in random.integers(1, 60, 3))
        until = (tau + steps * every) / per_unit
        grid = Grid.of(Windows(tau=tau / per_unit, every=every / per_unit, until=until), 10**18)
        exact = [round(Fraction(k * every * TICK, per_unit)) / TICK for k in range(steps + 1)]
        assert grid.starts.tolist() == exact
    assert Grid.of(Windows(tau=0.1666666667, until=1), 2 * TICK).count == 6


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
