"""The product against `baseline.R`, in turn, on the same cohorts and with 100 trees each.

    python -m benchmarks.compare [--sizes 1000 100000] [--r-up-to 500000] [--formats parquet]

R needs: apt-get install r-cran-data.table r-cran-survival r-cran-ranger r-cran-geepack
"""

import argparse
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

import psutil

from benchmarks.measure import Measured, cohort, measure, run

TREES = 100
_R_BYTES_PER_SUBJECT = 25_000


def run_r(folder: Path) -> Measured:
    tables = [str(_one_file(folder / name)) for name in ("subjects", "episodes")]
    script = str(Path(__file__).with_name("baseline.R"))
    return measure(["Rscript", script, *tables, str(TREES)], check=False)


def _one_file(parts: Path) -> Path:
    """R reads one file, where Spark writes one a partition."""
    whole = parts.with_suffix(".csv")
    if not whole.exists():
        with whole.open("wb") as out:
            for number, part in enumerate(sorted(parts.glob("part-*"))):
                with part.open("rb") as rows:
                    if number:
                        rows.readline()
                    shutil.copyfileobj(rows, out)
    return whole


def compare(size: int, r_size: int, formats: Sequence[str]) -> None:
    """The product runs before R and after it, so that a drift in the machine's speed cancels."""
    folders = {form: cohort("paper", size, form=form) for form in formats}
    tables = cohort("paper", r_size, form="csv")
    seconds = dict.fromkeys(formats, 0.0)

    def ours() -> None:
        for form, folder in folders.items():
            measured = run(folder, f"weights.trees={TREES}")
            seconds[form] += measured.seconds / 2
            print(f"pairgee, {size:,}, {form}: {measured}", flush=True)

    ours()
    theirs = run_r(tables)
    outcome = f"failed with code {theirs.code} after " if theirs.code else ""
    print(f"R, {r_size:,}: {outcome}{theirs.seconds:.1f} s; peak GB: {theirs.peaks['all']:.2f}")
    ours()
    for form, mean in seconds.items():
        ratio = size / mean / (r_size / theirs.seconds)
        against = "" if theirs.code else f", {ratio:.2f} times R's"
        print(f"  {form}: {size / mean:,.0f} subjects/s{against}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    fits = psutil.virtual_memory().available // _R_BYTES_PER_SUBJECT // 100_000 * 100_000
    formats = ["parquet", "csv"]
    parser.add_argument("--sizes", type=int, nargs="+", default=[1_000, 100_000, 1_000_000])
    parser.add_argument("--r-up-to", type=int, default=fits, help="by default, what fits in memory")
    parser.add_argument("--formats", nargs="+", choices=formats, default=formats)
    args = parser.parse_args()
    if not shutil.which("Rscript"):
        sys.exit(__doc__.strip().splitlines()[-1])
    for size in args.sizes:
        compare(size, min(size, max(args.r_up_to, 100_000)), args.formats)


if __name__ == "__main__":
    main()
