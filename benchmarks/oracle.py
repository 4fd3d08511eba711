"""What bias is left on `paper` when each subject's frailty is known, and no forest is needed.

    python -m benchmarks.oracle [--subjects 4000000]

Each window's mean is standardised over narrow bands of the true frailty. That is the most that any
weights could learn from a subject's history. There is no censoring, so the outcome is seen.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.coverage import state_at
from pairgee_spark import simulation

_BANDS, _CHUNK, _STARTS = 200, 100_000, range(12)


def sums(scenario, seed: int) -> pd.DataFrame:
    """The number at risk and their total outcome, by window, group and band."""
    ids = np.arange(_CHUNK)
    frailty = np.random.default_rng(seed).standard_normal(_CHUNK)  # the scenario's first draw
    episodes = scenario.generate(np.random.default_rng(seed), ids)["episodes"]
    cells = pd.DataFrame({"z": ids % 2, "band": (special.ndtr(frailty) * _BANDS).astype(int)})
    found = []
    for t in _STARTS:
        at_risk, onset = state_at(t, episodes, _CHUNK)
        found.append(cells.assign(t=t, at_risk=at_risk, total=np.minimum(onset - t, 1) * at_risk))
    return pd.concat(found).groupby(["z", "t", "band"]).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=4 * 10**6)
    scenario = simulation.scenario("paper", {"censored": False})
    cells = sum(sums(scenario, seed) for seed in range(parser.parse_args().subjects // _CHUNK))
    means = (cells["total"] / cells["at_risk"]).fillna(0).groupby(["z", "t"]).mean().unstack()
    early, late = means.loc[:, :5].mean(axis=1), means.loc[:, 6:].mean(axis=1)
    truth = pd.Series(scenario.truth()["coefficients"])
    print(([early[1], early[0], late[1], late[0]] - truth).round(4).to_string())


if __name__ == "__main__":
    main()
