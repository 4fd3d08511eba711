"""Import slow modules while a new session starts, which leaves a core idle for many seconds."""

import gc
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_MOST_WORKERS = 8
"""A small cohort on a large machine would never use the memory that more of them take."""
_AFTER_THE_FORK = 0.2
"""Seconds. pyspark forks to launch the JVM, which is best done while no other thread is busy."""


@dataclass(frozen=True)
class Preload:
    """Names of modules. A failure is ignored here, since the import that needs one will raise."""

    driver: Sequence[str] = ()
    workers: Sequence[str] = ()

    @contextmanager
    def on_driver(self) -> Iterator[None]:
        """Import in the background, and wait at the end of the block."""
        thread = threading.Timer(_AFTER_THE_FORK, _import, [self.driver])
        thread.start()
        try:
            yield
        finally:
            thread.cancel()
            thread.join()

    def on_workers(self, spark: "SparkSession") -> threading.Thread:
        """Start Python workers and import there. Nobody need wait for the thread that does it."""
        modules = self.workers

        def task(batches: Any) -> Iterator[Any]:
            _import(modules)
            gc.freeze()  # or the collection that follows every task would search these modules
            for _ in batches:  # Spark reuses only a worker that has read all its input
                yield from ()

        def job() -> None:
            with suppress(Exception):  # as when the session stops first
                count = min(spark.sparkContext.defaultParallelism, _MOST_WORKERS)
                spark.range(count, numPartitions=count).mapInArrow(task, "nothing int").collect()

        thread = threading.Thread(target=job, daemon=True)
        thread.start()
        return thread


NOTHING = Preload()


def _import(modules: Sequence[str]) -> None:
    for module in modules:
        with suppress(Exception):
            import_module(module)
