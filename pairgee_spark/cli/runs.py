"""`pairgee runs` and `pairgee prune`: look after an output folder."""

import argparse
import json
from typing import Any

from pairgee_spark.report.text import text_table


def register(subparsers: Any) -> None:
    listing = subparsers.add_parser("runs", help="list the runs stored in an output folder")
    listing.add_argument("--json", action="store_true", help="print the list as JSON")
    listing.set_defaults(handler=show_runs)

    pruning = subparsers.add_parser(
        "prune",
        help="remove old runs from an output folder",
        description="Remove the runs that meet every rule given. The latest always stays.",
    )
    pruning.add_argument("--keep", type=int, metavar="N", help="spare the N newest runs")
    pruning.add_argument(
        "--older-than-days", type=float, metavar="DAYS", help="spare runs younger than this"
    )
    pruning.add_argument("--dry-run", action="store_true", help="only say what would be removed")
    pruning.set_defaults(handler=prune)
    for parser in (listing, pruning):
        parser.add_argument("folder", metavar="DIR", help="the output.path of an analysis")


def show_runs(args: argparse.Namespace) -> int:
    from pairgee_spark.storage.runs import list_runs

    rows = [
        {
            "run_id": run["run_id"],
            "created": run["created"],
            "subjects": run["counts"]["subjects"],
            "warnings": len(run["warnings"]),
            "formula": run["config"]["model"]["formula"],
        }
        for run in list_runs(args.folder)
    ]
    if args.json:
        print(json.dumps(rows, indent=2))
    elif not rows:
        print(f"No runs in {args.folder}.")
    else:
        cells = [[str(value) for value in row.values()] for row in rows]
        print(text_table(list(rows[0]), cells, labels=len(rows[0])))
    return 0


def prune(args: argparse.Namespace) -> int:
    from pairgee_spark.storage.runs import prune_runs

    removed = prune_runs(args.folder, args.keep, args.older_than_days, dry_run=args.dry_run)
    for run_id in removed:
        print("Would remove" if args.dry_run else "Removed", run_id)
    if not removed:
        print("No run is old enough to remove.")
    return 0
