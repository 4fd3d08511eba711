"""Find or start the session that a configuration needs, and analyse it there.

Spark and the statistics are slow to import, so that waits until Spark is starting.
"""

from typing import TYPE_CHECKING

from pairgee_spark.config import Config
from pairgee_spark.spark.preload import Preload
from pairgee_spark.spark.session import get_session

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from pairgee_spark.analysis.publish import Published

_DRIVER_MODULES = ("pairgee_spark.analysis.pipeline", "pairgee_spark.report.plots")
_WORKER_MODULES = ("pairgee_spark.stages.profile", "pairgee_spark.stages.model")
_FOREST_MODULES = ("sklearn.tree", "pairgee_spark.stats.traversal")


def start_analysis(
    config: Config, spark: "SparkSession | None"
) -> tuple["Published", "SparkSession"]:
    """The stored run, and the session that made it."""
    from pairgee_spark.stats.formula import ParsedFormula

    ParsedFormula(config.model.formula).probes(())  # refuse a bad formula before Spark starts
    forest = _FOREST_MODULES if config.weights.method != "none" else ()
    preload = Preload(_DRIVER_MODULES, _WORKER_MODULES + forest)
    spark = get_session(spark, delta=needs_delta_session(config), preload=preload)
    from pairgee_spark.analysis.pipeline import analyse

    return analyse(config, spark), spark


def needs_delta_session(config: Config) -> bool:
    from pairgee_spark.intake.readers.formats import needs_delta

    return config.output.needs_delta or needs_delta(config)
