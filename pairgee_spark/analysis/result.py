"""The result of an analysis, which feels like one of statsmodels'."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pairgee_spark.analysis import effects
from pairgee_spark.analysis.starting import needs_delta_session, start_analysis
from pairgee_spark.config import Config, load_config
from pairgee_spark.config.analysis import Effects, Model
from pairgee_spark.config.parsing import checked, plain
from pairgee_spark.errors import ConfigError, WarningError
from pairgee_spark.records.serial import from_json
from pairgee_spark.records.windows import WindowSummary
from pairgee_spark.report.summary import Summary, summarise
from pairgee_spark.spark.session import get_session
from pairgee_spark.stats.design import Design
from pairgee_spark.stats.inference import Estimates
from pairgee_spark.stats.links import Link
from pairgee_spark.storage.runs import output_folder, read_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pyspark.sql import DataFrame, SparkSession

    from pairgee_spark.analysis.publish import Published


class Result(Estimates):
    """The weighted fit of a stored run, with the unweighted one as `unweighted`.

    Coefficients, tests and diagnostics come from `result.json` and need no Spark. The window
    table, predictions, standardised means and refits do.
    """

    def __init__(
        self,
        document: dict[str, Any],
        spark: "SparkSession | None" = None,
        config: Config | None = None,
        design: Design | None = None,
    ) -> None:
        super().__init__(*_estimates(document, "weighted", "coefficients", "covariance"))
        self.unweighted = Estimates(
            *_estimates(document, "unweighted", "unweighted", "unweighted_covariance")
        )
        self._document, self._spark, self._config, self._design = document, spark, config, design

    def to_dict(self) -> dict[str, Any]:
        """The content of `result.json`."""
        return copy.deepcopy(self._document)

    def summary(self, warnings: bool = True) -> Summary:
        return summarise(self._document, warnings=warnings)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def config(self) -> Config:
        """A loaded run's `output.path` is where the run lies now, should it have been moved."""
        if self._config is None:
            stored, result = self._document["config"], self._document["outputs"]["result"]
            output = {**stored["output"], "path": output_folder(result)}
            self._config = load_config({**stored, "output": output})
        return self._config

    @property
    def converged(self) -> bool:
        return self._document["fits"]["weighted"]["converged"]

    @property
    def warnings(self) -> list[dict[str, str]]:
        """Each with a stable `code`, and a `message` that says what to do."""
        return copy.deepcopy(self._document["warnings"])

    @property
    def counts(self) -> dict[str, int]:
        return dict(self._document["counts"])

    @property
    def outputs(self) -> dict[str, str]:
        """Where the run's files and tables are stored."""
        return dict(self._document["outputs"])

    @property
    def attrition(self) -> pd.DataFrame:
        return pd.DataFrame(self._document["attrition"])

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Tables `windows`, `calibration`, `importance` and `balance`, and three numbers."""
        found = self._document["diagnostics"].items()
        return {name: pd.DataFrame(v) if isinstance(v, list) else v for name, v in found}

    @cached_property
    def windows(self) -> "DataFrame":
        """The window table, which has patient-level rows."""
        return read_table(self._session(), self._document, "windows")

    def predict(self, data: pd.DataFrame | Mapping[str, Any], alpha: float = 0.05) -> pd.DataFrame:
        """The restricted mean, with its interval, for each row of covariate values."""
        if isinstance(data, Mapping):
            scalars = all(np.ndim(value) == 0 for value in data.values())
            data = pd.DataFrame(data, index=[0] if scalars else None)
        return effects.predict(self, self._fixed_design(), self._link(), data, alpha)

    def standardize(
        self, variable: str, values: Sequence[Any], alpha: float = 0.05
    ) -> pd.DataFrame:
        """The cohort's mean with `variable` set to each value, and differences from the first."""
        from pairgee_spark.analysis.fitting import scan_stored

        layout, design = from_json(WindowSummary, self._document["layout"]), self._fixed_design()
        fits = {"weighted": self, "unweighted": self.unweighted}
        scan = scan_stored(self.windows, layout, design)
        return effects.standardize(fits, design, self._link(), scan, variable, values, alpha)

    def refit(
        self, formula: str | None = None, *, effects: Mapping[str, Any] | None = None, **model: Any
    ) -> "Result":
        """Fit and store another model: any keys of `model`, and optionally `effects`.

        Windows and pseudo-observations are reused unless `outcome`, `death` or `strata` change,
        and the weights too if the forest saw every variable of the new formula. A new formula
        leaves the earlier `effects` behind.
        """
        from pairgee_spark.analysis.refit import refit

        config = self.config
        changes = {**plain(config.model), **model, "formula": formula or config.model.formula}
        kept = plain(config.effects) if formula is None else {}
        config = replace(
            config,
            model=checked(Model, changes, "model"),
            effects=checked(Effects, kept if effects is None else effects, "effects"),
        )
        if problems := list(config.problems("")):
            raise ConfigError(*problems)
        spark = self._session()
        return _result_of(refit(self._document, self.config, config, spark), spark)

    def plot_coefficients(self, ax: "Axes | None" = None) -> "Axes":
        """A forest plot of both fits. Each term has its own scale."""
        return _plots().coefficients(self._document, ax)

    def plot_means(self, ax: "Axes | None" = None) -> "Axes":
        """The restricted mean in each window, with and without weights."""
        return _plots().means(self._document, ax)

    def plot_at_risk(self, ax: "Axes | None" = None) -> "Axes":
        """The share of subjects who are at risk at each window's start."""
        return _plots().at_risk(self._document, ax)

    def plot_weights(self, ax: "Axes | None" = None) -> "Axes":
        """Each window's sum of weights over its rows, which should be near 1."""
        return _plots().weights(self._document, ax)

    def plot_calibration(self, ax: "Axes | None" = None) -> "Axes":
        """The observed share at risk against the forest's out-of-bag probability."""
        return _plots().calibration(self._document, ax)

    def plot_balance(self, ax: "Axes | None" = None) -> "Axes":
        """How the at-risk rows differ from all rows, before and after weighting."""
        return _plots().balance(self._document, ax)

    def plot_timeline(self, subjects: int | Sequence[Any] = 6, ax: "Axes | None" = None) -> "Axes":
        """The windows of a number of subjects, or of a list of ids. It shows patient-level data."""
        from pairgee_spark.report import timeline

        return timeline.draw(timeline.subject_rows(self.windows, subjects), self.config.windows, ax)

    def _session(self) -> "SparkSession":
        return get_session(self._spark, delta=needs_delta_session(self.config))

    def _link(self) -> Link:
        return Link(self.config.model.link, self.config.windows.tau)

    def _fixed_design(self) -> Design:
        """A loaded run surveys its stored windows again, which gives the same design."""
        from pairgee_spark.analysis.fitting import design_of

        if self._design is None:
            self._design = design_of(
                self.windows, from_json(WindowSummary, self._document["layout"]), self.config
            )
        return self._design


def run_analysis(config: Config, spark: "SparkSession | None") -> Result:
    """Run and store the analysis of a checked configuration."""
    return _result_of(*start_analysis(config, spark))


def _result_of(published: "Published", spark: "SparkSession") -> Result:
    """The result, unless it has a warning that `fail_on` lists."""
    result = Result(published.document, spark, published.config, published.design)
    fatal = [warning for warning in result.warnings if warning["code"] in published.config.fail_on]
    if fatal:
        error = WarningError(*(f"fail_on {w['code']}: {w['message']}" for w in fatal))
        error.result = result
        raise error
    return result


def _plots() -> Any:
    """Importing matplotlib is slow, so it waits for the first plot."""
    from pairgee_spark.report import plots

    return plots


def _estimates(document: Mapping[str, Any], fit: str, table: str, covariance: str) -> tuple:
    return (
        tuple(row["term"] for row in document[table]),
        np.array([row["estimate"] for row in document[table]], dtype=float),
        np.array(document[covariance], dtype=float),
        document["terms"],
        document["fits"][fit]["df"],
    )
