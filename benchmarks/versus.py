"""This checkout against an earlier one, in alternating rounds, on `paper` with 100 trees.

    git clone . ../earlier && git -C ../earlier checkout COMMIT
    python -m benchmarks.versus ../earlier [--rounds 3] [--subjects 1000000]

The earlier checkout runs with this one's packages. It is taken to have neither the learnt memory
nor the second forest, so this one is timed both without and with them. It is also timed with
`output.direct: false`, which gave it the route of a cluster.
"""

import argparse
import statistics
from pathlib import Path

from benchmarks.measure import cohort, run

_WEIGHTS_ALONE = ["history.memory=whole", "weights.outcome_trees=0"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--subjects", type=int, default=10**6)
    args = parser.parse_args()
    cases = {
        "earlier, through Spark": (args.earlier, ["output.direct=false"]),
        "earlier": (args.earlier, []),
        "weights alone": (None, _WEIGHTS_ALONE),
        "default": (None, []),
    }
    folder, seconds = cohort("paper", args.subjects), {name: [] for name in cases}
    for _ in range(args.rounds):
        for name, (checkout, overrides) in cases.items():
            measured = run(folder, "weights.trees=100", *overrides, checkout=checkout)
            seconds[name].append(measured.seconds)
            print(f"{name}: {measured}", flush=True)
    for name, own in seconds.items():
        print(f"median, {name}: {statistics.median(own):.1f} s")


if __name__ == "__main__":
    main()
