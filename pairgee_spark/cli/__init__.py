"""The `pairgee` command."""

from pairgee_spark.cli.commands import main

__all__ = ["main"]
