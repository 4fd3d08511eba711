"""The session on which a command works.

A command ends with its one analysis, so its session can be sized to that input, or borrowed from
`pairgee serve`. A Python program may go on to larger data, and gets neither.
"""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

from pairgee_spark.analysis import starting
from pairgee_spark.analysis.progress import bar
from pairgee_spark.config import Config
from pairgee_spark.spark import class_archive, server, server_client, server_record
from pairgee_spark.spark.launch import start_local
from pairgee_spark.spark.preload import NOTHING, Preload
from pairgee_spark.spark.server_record import UnusableServer
from pairgee_spark.spark.session import get_session, is_on_platform, running_session
from pairgee_spark.spark.tuning import QUERIES_OF_SMALL_INPUT, command_tuning

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

logger = logging.getLogger("pairgee_spark")

SLOW_START_SECONDS = 3


@contextmanager
def command_session(
    config: Config | None = None, grows_forests: bool = True
) -> Iterator["SparkSession"]:
    """The running session or the platform's, else one on the user's server, else a new one.

    Args:
        config: The analysis, if the command has one. Without it the work is taken to be large.
        grows_forests: False where the command stops before the weights.
    """
    preload = starting.preload_for(config, grows_forests) if config else NOTHING
    delta = config is not None and starting.needs_delta_session(config)
    with ExitStack() as stack:
        spark = running_session()
        if spark is None and not is_on_platform():
            spark = _session_of_our_own(config, delta, preload, stack)
        preload.check()  # only a new session has done this already
        spark = get_session(spark, delta=delta)
        preload.while_spark_works()
        yield spark


def _session_of_our_own(
    config: Config | None, delta: bool, preload: Preload, stack: ExitStack
) -> "SparkSession":
    is_small = config is not None and starting.has_small_input(config)
    catalog = config is not None and starting.uses_catalog(config)
    would_gain = not catalog
    try:
        if spark := _on_server(delta, catalog, is_small, stack):
            return spark
    except UnusableServer as reason:
        logger.info(f"The server was not used: {reason}.")
        would_gain = False
    began = time.monotonic()
    with bar("starting Spark"):
        archive = class_archive.java_options(may_write=is_small)
        spark = start_local(delta, preload, command_tuning(is_small, archive))
    seconds = time.monotonic() - began
    if would_gain and seconds >= SLOW_START_SECONDS and not server.why_unavailable():
        logger.info(
            f"Spark took {seconds:.0f} s to start. With `pairgee serve` running in another "
            "terminal, commands skip that and run faster."
        )
    return spark


def _on_server(
    delta: bool, catalog: bool, is_small: bool, stack: ExitStack
) -> "SparkSession | None":
    """A session that lasts until `stack` closes, or None where the user has no server."""
    if (path := server_record.record_path()) is None:
        return None
    with ExitStack() as attempt:
        if (record := attempt.enter_context(server_record.claimed(path))) is None:
            return None
        server_client.require_fit(record, delta, catalog)
        settings = QUERIES_OF_SMALL_INPUT if is_small else {}
        spark = attempt.enter_context(server_client.connected(record, settings))
        stack.push(attempt.pop_all())
    logger.info(f"Using the server of `pairgee serve` (process {record.pid})")
    return spark
