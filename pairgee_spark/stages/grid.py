"""The grid of windows as Spark expressions. Times are in ticks, and windows count from 0."""

from collections.abc import Callable

from pyspark.sql import Column
from pyspark.sql import functions as F

from pairgee_spark.records.grid import Grid


def start_of(window: Column, grid: Grid) -> Column:
    return _time(window, grid, 0, 0.0)


def end_of(window: Column, grid: Grid) -> Column:
    """t + τ."""
    return _time(window, grid, grid.tau, grid.tau_rest)


def starts_before(time: Column, grid: Grid) -> Column:
    """How many of the windows start strictly before a time."""
    return _count_before(time, grid, 0, start_of)


def ends_before(time: Column, grid: Grid) -> Column:
    """How many of the windows end strictly before a time."""
    return _count_before(time, grid, grid.tau, end_of)


def _time(window: Column, grid: Grid, offset: int, offset_rest: float) -> Column:
    whole = window.cast("long") * grid.every + offset
    if not (grid.every_rest or offset_rest):
        return whole
    return whole + F.rint(window * grid.every_rest + offset_rest).cast("long")


def _count_before(
    time: Column, grid: Grid, offset: int, time_of: Callable[[Column, Grid], Column]
) -> Column:
    """Doubles find the nearest window, and whole numbers decide on which side of it a time is."""
    nearest = F.rint((time - offset) / (grid.every + grid.every_rest))
    nearest = F.least(F.greatest(nearest, F.lit(0.0)), F.lit(grid.count - 1.0)).cast("int")
    return nearest + (time_of(nearest, grid) < time).cast("int")
