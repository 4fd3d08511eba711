"""The same `paper` cohort as two tables and as counting-process rows, timed in turn.

python -m benchmarks.states [--subjects N] [--rounds R]
"""

import argparse
import json
import statistics
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from benchmarks.measure import cohort, run

_SUBJECTS_PER_FILE = 125_000


def state_rows(subjects: pd.DataFrame, episodes: pd.DataFrame, since: float) -> pd.DataFrame:
    """A row for each spell at risk and each episode, from `since` to the end of follow-up."""
    episodes = episodes.sort_values(["id", "start"])
    opening = episodes.groupby("id")["start"].min().reindex(subjects["id"]).fillna(since)
    changes = {
        "id": np.repeat(episodes["id"].to_numpy(), 2),
        "start": episodes[["start", "stop"]].to_numpy().ravel(),
        "state": np.tile([1, 0], len(episodes)),
    }
    first = opening.clip(upper=since).reset_index().assign(state=0)
    rows = pd.concat([first, pd.DataFrame(changes).dropna()])
    rows = rows.sort_values("id", kind="stable", ignore_index=True)
    rows["start"] = rows.groupby("id")["start"].cummax()
    ends = rows["id"].map(subjects.set_index("id")["end"])
    return rows.assign(stop=rows.groupby("id")["start"].shift(-1).fillna(ends))


def as_states(plain: Path) -> Path:
    """The folder of the converted cohort. Its subjects stay a table, to put time zero at 0."""
    folder = plain.with_name(f"{plain.name}-states")
    if (folder / "config.yml").exists():
        return folder
    (folder / "states").mkdir(parents=True, exist_ok=True)
    config = yaml.safe_load((plain / "config.yml").read_text())
    subjects, episodes = (pd.read_parquet(plain / name) for name in ("subjects", "episodes"))
    for number, some in subjects.groupby(subjects["id"] // _SUBJECTS_PER_FILE):
        own = episodes[episodes["id"] // _SUBJECTS_PER_FILE == number]
        rows = state_rows(some, own, -config["history"]["lookback"])
        rows.to_parquet(folder / f"states/part-{number}.parquet")
    del config["episodes"]
    config["subjects"]["path"] = str(plain / "subjects")
    config["states"] = {"path": "states", "id": "id", "start": "start", "end": "stop"}
    config["states"] |= {"state": "state", "episode": [1]}
    (folder / "config.yml").write_text(yaml.safe_dump(config))
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description="Time `states` against two tables.")
    parser.add_argument("--subjects", type=int, default=10**6)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    plain = cohort("paper", args.subjects)
    folders = {"two tables": plain, "states": as_states(plain)}
    seconds: dict[str, list[float]] = {name: [] for name in folders}
    for _ in range(args.rounds):
        estimates = []
        for name, folder in folders.items():
            found = run(folder)
            print(f"{name}: {found}", flush=True)
            seconds[name].append(found.seconds)
            estimates.append([row["estimate"] for row in json.loads(found.output)["coefficients"]])
        np.testing.assert_allclose(estimates[1], estimates[0], rtol=1e-6)
    tables, states = map(statistics.median, seconds.values())
    print(f"The estimates agree. Medians: {states:.1f} s / {tables:.1f} s = {states / tables:.2f}")


if __name__ == "__main__":
    main()
