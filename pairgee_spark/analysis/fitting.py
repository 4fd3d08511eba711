"""The last stage of a run: from a weighted window table to a stored result."""

from functools import partial

from pyspark.sql import DataFrame

from pairgee_spark.analysis import effects
from pairgee_spark.analysis.diagnostics import diagnostic_pass
from pairgee_spark.analysis.publish import Published, publish
from pairgee_spark.analysis.state import Run, Solution, WindowTable
from pairgee_spark.config import Config
from pairgee_spark.records.windows import WindowSummary
from pairgee_spark.spark.parts import Parts
from pairgee_spark.stages import passes
from pairgee_spark.stages.design import fix_design
from pairgee_spark.stages.model import solve_gee
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.formula import ParsedFormula
from pairgee_spark.stats.sums import Scan


def design_of(windows: DataFrame, layout: WindowSummary, config: Config) -> Design:
    formula = ParsedFormula(config.model.formula)
    columns = layout.columns(formula.variables)
    design = fix_design(windows, formula, columns, layout.rows, layout.covariates)
    effects.check_effects(config.effects, design)
    return design


def scan_stored(windows: DataFrame, layout: WindowSummary, design: Design) -> Scan:
    """Passes over the formula's variables in a stored run's window table."""
    table = passes.WindowTable(Parts(windows), layout.subjects, layout.partitions)
    return partial(table.scan, list(design.columns.values()), len(design.names))


def fit_and_publish(windows: WindowTable, design: Design, run: Run) -> Published:
    layout, config = windows.summary, run.config
    table = passes.WindowTable(windows.rows, layout.subjects, layout.partitions)
    with run.progress.stage("GEE"):
        beside = diagnostic_pass(windows, design, config)
        fits, sums = solve_gee(table, design, layout.grid, config.model, config.windows.tau, beside)
    return publish(windows, Solution(design, fits, sums), run)
