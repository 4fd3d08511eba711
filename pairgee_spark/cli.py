"""The `pairgee` command. Results go to standard output, progress and warnings to standard error.

Exit codes: 0 success, 2 bad configuration, data or set-up, 3 a warning listed in `fail_on`.
"""

import argparse
import json
import os
import sys
from collections.abc import Sequence
from typing import Any

from pairgee_spark import api
from pairgee_spark.commands import runs, simulate
from pairgee_spark.config import load_config
from pairgee_spark.datasets import RHDNASE_CONFIG
from pairgee_spark.errors import PairGeeError, WarningError
from pairgee_spark.progress import progress_shown
from pairgee_spark.session import get_session


def main(arguments: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):  # a category's name must not crash an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with progress_shown():
            return args.handler(args)
    except PairGeeError as error:
        print(f"error: {error}", file=sys.stderr)
        return 3 if isinstance(error, WarningError) else 2
    except KeyboardInterrupt:
        print("interrupted: run the same command again to resume", file=sys.stderr)
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pairgee",
        description="How does a treatment or risk factor change the event-free days ahead?",
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, handler, description in (
        ("run", _run, "run the whole analysis and store it"),
        ("demo", _demo, "analyse the bundled rhDNase trial, into ./pairgee-demo"),
        ("check", _check, "validate the configuration and the data, and fit nothing"),
    ):
        command = commands.add_parser(name, help=description, description=description)
        if name != "demo":
            command.add_argument("config", help="a YAML file")
        command.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a key, as in --set windows.tau=60",
        )
        command.add_argument("--json", action="store_true", help="print JSON and nothing else")
        command.set_defaults(handler=handler)
    init = commands.add_parser("init", help="print a starter configuration for two tables")
    init.add_argument("subjects", help="the table of subjects")
    init.add_argument("episodes", help="the table of episodes")
    init.set_defaults(handler=_init)
    simulate.register(commands)
    runs.register(commands)
    return parser


def _run(args: argparse.Namespace) -> int:
    config = load_config(args.config, args.set)
    try:
        _show(api.run_checked(config, None, private=True).to_dict(), args.json)
    except WarningError as error:
        _show(error.result.to_dict(), args.json)
        raise
    return 0


def _demo(args: argparse.Namespace) -> int:
    args.config = RHDNASE_CONFIG
    args.set = [f"output.path={json.dumps(os.path.abspath('pairgee-demo'))}", *args.set]
    return _run(args)


def _show(document: dict[str, Any], as_json: bool) -> None:
    from pairgee_spark.results.summary import summarise, warning_text

    if as_json:
        print(json.dumps(document, indent=2), flush=True)
    else:
        print(summarise(document, warnings=False))
        print(f"\nReport: {document['outputs']['report']}", flush=True)
    for warning in document["warnings"]:
        print(warning_text(warning), file=sys.stderr)


def _check(args: argparse.Namespace) -> int:
    config = load_config(args.config, args.set)
    spark = get_session(delta=api.needs_delta_session(config), private=True)
    from pairgee_spark.commands.check import check, render

    found = check(config, spark)
    print(json.dumps(found, indent=2) if args.json else render(found))
    return 0


def _init(args: argparse.Namespace) -> int:
    from pairgee_spark.commands.init import starter_config

    print(starter_config(args.subjects, args.episodes))
    return 0
