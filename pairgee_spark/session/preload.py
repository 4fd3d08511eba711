"""Import slow modules while a new session starts, which leaves a core idle for many seconds."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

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

    def on_workers(self, spark: "SparkSession") -> None:
        """Start a Python worker on each core and import there. This does not wait."""
        modules = self.workers

        def task(batches: Any) -> Iterator[Any]:
            _import(modules)
            for _ in batches:  # Spark reuses only a worker that has read all its input
                yield from ()

        def job() -> None:
            with suppress(Exception):  # as when the session stops first
                cores = spark.sparkContext.defaultParallelism
                spark.range(cores).mapInArrow(task, "nothing int").collect()

        if modules:
            threading.Thread(target=job, daemon=True).start()


NOTHING = Preload()


def _import(modules: Sequence[str]) -> None:
    for module in modules:
        with suppress(Exception):
            import_module(module)
