"""Import slow modules while a new session starts, which leaves a core idle for many seconds."""

import gc
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

from pairgee_spark.spark import machine

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_MOST_WORKERS = 8
"""A small cohort on a large machine would never use the memory that more of them take."""
_AFTER_THE_FORK = 0.2
"""Seconds. pyspark forks to launch the JVM, which is best done while no other thread is busy."""


@dataclass(frozen=True)
class Preload:
    """What Python can do while the JVM starts.

    Attributes:
        driver: Modules for this process. A failure is ignored, since their user will raise it.
        workers: Modules for Spark's Python workers, likewise.
        check: Runs before those imports. Its error ends the start, so a mistake is told early.
        later: Libraries that a command needs only after Spark has done some work.
    """

    driver: Sequence[str] = ()
    workers: Sequence[str] = ()
    check: Callable[[], object] = lambda: None
    later: Sequence[str] = ()

    @contextmanager
    def on_driver(self) -> Iterator[Callable[[], object]]:
        """Check and import in the background, and wait at the end of the block.

        Yields:
            A function that waits for the check alone, and raises its error.
        """

        def import_if_checked() -> None:
            if not checked.exception():
                _import(self.driver)

        with ThreadPoolExecutor(1) as background:
            background.submit(time.sleep, _AFTER_THE_FORK)
            checked = background.submit(self.check)
            background.submit(import_if_checked)
            yield checked.result

    def while_spark_works(self) -> threading.Thread:
        """Import the `later` libraries in the background, once the others are in.

        Two threads that import one package at the same time can each see half of it.
        """
        _import(self.driver)
        thread = threading.Thread(target=_import, args=(self.later,))
        thread.start()
        return thread

    def on_workers(self, spark: "SparkSession") -> threading.Thread:
        """Start Python workers and import there. Nobody need wait for the thread that does it."""
        modules = self.workers

        def task(batches: Any) -> Iterator[Any]:
            _import(modules)
            gc.freeze()  # or the collection that follows every task would search these modules
            for _ in batches:  # Spark reuses only a worker that has read all its input
                yield from ()

        def job() -> None:
            # One worker goes first. All at once would hold every slot, and keep the input waiting.
            with suppress(Exception):  # as when the session stops first
                for count in (1, min(machine.cores(), _MOST_WORKERS)):
                    tasks = spark.range(count, numPartitions=count)
                    tasks.mapInArrow(task, "nothing int").collect()

        thread = threading.Thread(target=job, daemon=True)
        thread.start()
        return thread


NOTHING = Preload()


def _import(modules: Sequence[str]) -> None:
    for module in modules:
        with suppress(Exception):
            import_module(module)
