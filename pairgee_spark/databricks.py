"""The entry point of a Databricks wheel task.

A task's outcome is whether its entry point raises: a returned exit code counts for nothing. So
this one returns on success, and on failure raises an error that says why.
"""

import argparse
from collections.abc import Sequence

from pairgee_spark import api
from pairgee_spark.analysis.progress import progress_shown
from pairgee_spark.errors import ConfigError


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the analysis that the task's parameters name: CONFIG [--set KEY=VALUE]..."""
    parser = argparse.ArgumentParser(add_help=False, exit_on_error=False)
    parser.add_argument("config", nargs="?")
    parser.add_argument("--set", action="append", default=[])
    usage = "The task's parameters must be: CONFIG [--set KEY=VALUE]..."
    try:
        args, unknown = parser.parse_known_args(arguments)
    except argparse.ArgumentError:
        raise ConfigError(usage) from None
    if unknown or not args.config:
        raise ConfigError(usage)
    with progress_shown():
        print(api.run(args.config, overrides=args.set).summary())
