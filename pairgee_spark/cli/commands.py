"""The `pairgee` command. Results go to standard output, progress and warnings to standard error.

Exit codes: 0 success, 2 bad configuration, data or set-up, 3 a warning listed in `fail_on`.
"""

import argparse
import atexit
import gc
import json
import os
import sys
from collections.abc import Sequence
from importlib import metadata
from typing import TYPE_CHECKING

from pairgee_spark.analysis.progress import progress_shown
from pairgee_spark.cli import runs, serve, simulate
from pairgee_spark.cli.sessions import command_session
from pairgee_spark.config import load_config
from pairgee_spark.datasets import RHDNASE_CONFIG
from pairgee_spark.errors import PairGeeError, WarningError
from pairgee_spark.records.notices import Notice
from pairgee_spark.report.text import warning_text
from pairgee_spark.spark import java

if TYPE_CHECKING:
    from pairgee_spark.analysis.result import Result


def main(arguments: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(arguments)
    atexit.register(gc.freeze)  # or Python's exit would search every module for garbage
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
        description="How does a treatment or risk factor change the time to the next episode?",
    )
    parser.add_argument(
        "--version", action="version", version=f"pairgee {metadata.version('pairgee-spark')}"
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
    description = "print a starter configuration for your data, in whichever shape they are"
    init = commands.add_parser("init", help=description, description=description)
    init.add_argument("first", metavar="DATA", help="a table, a workbook, or a folder or zip")
    init.add_argument("second", metavar="MORE", nargs="?", help="the other table, if there are two")
    init.add_argument(
        "--table",
        action="append",
        default=[],
        metavar="NAME",
        help="a sheet, or a table of the folder, to take. Give it once or twice",
    )
    init.set_defaults(handler=_init)
    description = "fetch a Java for Spark into this Python environment, unless one suits already"
    install = commands.add_parser("install-java", help=description, description=description)
    install.add_argument("--channel", default=java.CHANNEL, help="a mirror of conda-forge")
    install.set_defaults(handler=_install_java)
    serve.register(commands)
    simulate.register(commands)
    runs.register(commands)
    return parser


def _run(args: argparse.Namespace) -> int:
    config = load_config(args.config, args.set)
    with command_session(config) as spark:
        from pairgee_spark.analysis.result import run_analysis

        try:
            _show(run_analysis(config, spark), args.json)
        except WarningError as error:
            _show(error.result, args.json)
            raise
    return 0


def _demo(args: argparse.Namespace) -> int:
    args.config = RHDNASE_CONFIG
    args.set = [f"output.path={json.dumps(os.path.abspath('pairgee-demo'))}", *args.set]
    return _run(args)


def _show(result: "Result", as_json: bool) -> None:
    if as_json:
        print(json.dumps(result.to_dict(), indent=2), flush=True)
    else:
        print(result.summary(warnings=False))
        print(f"\nReport: {result.outputs['report']}", flush=True)
    for warning in result.warnings:
        print(warning_text(Notice(warning["code"], warning["message"])), file=sys.stderr)


def _check(args: argparse.Namespace) -> int:
    config = load_config(args.config, args.set)
    with command_session(config, grows_forests=False) as spark:
        from pairgee_spark.cli.check import check, render

        found = check(config, spark)
    print(json.dumps(found, indent=2) if args.json else render(found))
    return 0


def _install_java(args: argparse.Namespace) -> int:
    if not (found := java.find()):
        print(f"No Java suits Spark here, so fetching one from {args.channel}", file=sys.stderr)
        found = java.install(args.channel)
    print(f"Java {found.version} is ready, in {found.home}")
    return 0


def _init(args: argparse.Namespace) -> int:
    from pairgee_spark.cli.init import starter_config

    print(starter_config(args.first, args.second, args.table))
    return 0
