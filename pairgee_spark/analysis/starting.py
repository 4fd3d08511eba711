"""What a configuration needs of its session, and the start of its analysis there.

Spark and the statistics are slow to import, so that waits until Spark is starting.
"""

import re
from functools import partial
from typing import TYPE_CHECKING

from pairgee_spark.config import Config
from pairgee_spark.config.inputs import Source
from pairgee_spark.intake.readers import archives, formats
from pairgee_spark.locations import files
from pairgee_spark.spark.preload import Preload
from pairgee_spark.spark.session import get_session

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from pairgee_spark.analysis.publish import Published

_DRIVER_MODULES = ("pairgee_spark.analysis.pipeline", "pairgee_spark.analysis.result")
_LATER_MODULES = ("scipy.optimize", "matplotlib.figure", "matplotlib.backends.backend_svg")
_WORKER_MODULES = ("pairgee_spark.stages.profile", "pairgee_spark.stages.model")
_FOREST_MODULES = ("sklearn.tree", "pairgee_spark.stats.traversal")
EVERY_WORKER_MODULE = _WORKER_MODULES + _FOREST_MODULES

SMALL_INPUT_BYTES = 2 * 2**20
"""Of plain text, in all the tables together."""
_PACKING = 4
"""How many bytes of text a byte of any other format is taken to stand for."""
_PLAIN_TEXT = re.compile(r"\.(csv|tsv|tab|txt|psv|dat|jsonl|ndjson)$", re.IGNORECASE)


def start_analysis(
    config: Config, spark: "SparkSession | None"
) -> tuple["Published", "SparkSession"]:
    """The stored run, and the session that made it."""
    preload = preload_for(config)
    preload.check()  # at once, since a JVM launched in vain would last as long as the program
    spark = get_session(spark, delta=needs_delta_session(config), preload=preload)
    from pairgee_spark.analysis.pipeline import analyse

    return analyse(config, spark), spark


def preload_for(config: Config, grows_forests: bool = True) -> Preload:
    """The modules that the analysis will import, and the check of its formula."""
    has_forests = grows_forests and config.weights.method != "none"
    workers = EVERY_WORKER_MODULE if has_forests else _WORKER_MODULES
    check = partial(_check_formula, config.model.formula)
    return Preload(_DRIVER_MODULES, workers, check, _LATER_MODULES if grows_forests else ())


def _check_formula(formula: str) -> None:
    from pairgee_spark.stats.formula import ParsedFormula

    ParsedFormula(formula).probes(())


def needs_delta_session(config: Config) -> bool:
    return config.output.needs_delta or formats.needs_delta(config)


def uses_catalog(config: Config) -> bool:
    """Whether an input or the output is named in a catalog, and not by a path."""
    tables = [source.table for source in formats.sources(config).values()]
    return any([config.output.schema, *tables])


def has_small_input(config: Config) -> bool:
    """Whether the tables are known to be small. Only files on this machine have a known size."""
    sizes: dict[str, int] = {}
    for source in formats.sources(config).values():
        if not (listed := _local_files(source)):
            return False
        for file in listed:
            sizes[file.path] = file.size * (1 if _PLAIN_TEXT.search(file.path) else _PACKING)
    return sum(sizes.values()) <= SMALL_INPUT_BYTES


def _local_files(source: Source) -> list[files.FileInfo]:
    if source.path is None or not files.is_local(source.path):
        return []
    zipped = archives.split(source.path)
    try:
        return files.list_files(zipped[0] if zipped else source.path)
    except OSError:  # which the reading reports
        return []
