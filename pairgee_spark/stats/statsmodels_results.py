"""Coefficients and their covariance, dressed as a statsmodels results object."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.iolib.summary import Summary


class PairGee(LikelihoodModel):
    """A model that holds only the names of its response and of its coefficients."""

    def __init__(self, names: Sequence[str]) -> None:
        response = pd.Series(np.zeros(len(names)), name="pseudo")
        super().__init__(response, pd.DataFrame(np.eye(len(names)), columns=names), hasconst=False)


class PairGeeResults(LikelihoodModelResults):
    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of coefficients, which has `as_latex`, `as_html` and `as_csv`."""
        summary = Summary()
        summary.add_table_params(self, alpha=alpha, use_t=self.use_t)
        return summary


def wrap(
    names: Sequence[str], beta: np.ndarray, covariance: np.ndarray, df: int | None, rows: int | None
) -> LikelihoodResultsWrapper:
    """With `df`, tests refer to Student's t and to F. Otherwise they are normal and chi-square."""
    results: Any = PairGeeResults(PairGee(names), beta.copy(), covariance.copy(), scale=1.0)
    results.use_t, results.cov_type = df is not None, "cluster"
    results.df_resid = results.model.df_resid = np.inf if df is None else df
    results.df_model = results.model.df_model = len(names) - ("Intercept" in names)
    results.nobs = np.nan if rows is None else rows
    return LikelihoodResultsWrapper(results)
