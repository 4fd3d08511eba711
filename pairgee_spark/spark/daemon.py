"""Spark's own daemon for Python workers, with two savings. A local session runs this module.

Workers are forked from it, so it must import nothing that starts a thread, as NumPy and Arrow do.
"""

import gc
import os
import sys


class _Freezer:
    """Spark collects garbage after every task. This keeps imported modules out of that search."""

    modules = 0

    def __call__(self, phase: str, details: dict[str, int]) -> None:
        if phase == "stop" and details["generation"] == 2 and self.modules != len(sys.modules):
            self.modules = len(sys.modules)
            gc.freeze()


if __name__ == "__main__":
    # Spark puts a zipped pyspark first, whose bytecode cannot be cached.
    sys.path.sort(key=lambda entry: os.path.basename(entry) == "pyspark.zip")
    gc.callbacks.append(_Freezer())

    from pyspark import daemon

    daemon.manager()
