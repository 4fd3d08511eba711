"""The unweighted fit's coverage on `independent`, over more seeds than a study can afford.

    python -m benchmarks.coverage [--seed 1] [--replicates 300]

The cohorts are a study's own. With no forest to grow, NumPy alone can lay out their windows.
"""

import argparse

import numpy as np
import pandas as pd

from pairgee_spark import simulation
from pairgee_spark.stats.jackknife import pseudo_values

_SUBJECTS, _STARTS = 750, np.arange(12.0)


def state_at(t: float, episodes: pd.DataFrame, subjects: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each subject is outside every episode at t, and the next onset or else infinity."""
    who, start, stop = (episodes[name].to_numpy() for name in ("id", "start", "stop"))
    outside, onset = np.ones(subjects, bool), np.full(subjects, np.inf)
    outside[who[(start <= t) & ~(stop <= t)]] = False
    np.minimum.at(onset, who[start > t], start[start > t])
    return outside, onset


def covers(scenario, seed: int) -> np.ndarray:
    tables = scenario.generate(np.random.default_rng([seed, 0]), np.arange(_SUBJECTS))
    people = tables["subjects"]
    z1, z2, z3, end = (people[name].to_numpy() for name in ("z1", "z2", "z3", "end"))
    x = np.column_stack([np.ones(_SUBJECTS), z1, z2, z1 * (z3 >= 0)])
    rows, totals = np.zeros(_SUBJECTS), np.zeros(_SUBJECTS)
    for t in _STARTS:
        outside, onset = state_at(t, tables["episodes"], _SUBJECTS)
        at_risk = outside & (end > t)
        time, event = (np.minimum(onset, end) - t)[at_risk], (onset <= end)[at_risk].astype(int)
        totals[at_risk] += pseudo_values(time, event, np.ones(len(time)), 1.0)
        rows += at_risk
    inverse = np.linalg.inv((x.T * rows) @ x)
    beta = inverse @ x.T @ totals
    influence = (x * (totals - rows * (x @ beta))[:, None]) @ inverse
    error = beta - list(scenario.truth()["coefficients"].values())
    return np.abs(error) <= 1.959964 * np.sqrt((influence**2).sum(axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--replicates", type=int, default=300)
    args, scenario = parser.parse_args(), simulation.scenario("independent")
    seeds = range(args.seed, args.seed + args.replicates)
    print(np.mean([covers(scenario, seed) for seed in seeds], axis=0).round(3))


if __name__ == "__main__":
    main()
