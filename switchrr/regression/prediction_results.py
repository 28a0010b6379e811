"""Predicted risks, in the form that statsmodels gives them."""

from __future__ import annotations

from functools import cached_property

import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.errors import check_alpha
from switchrr.regression.inference.prediction import Patients, predict_risk, risk_errors
from switchrr.regression.solvers.fit import Fit


class Predictions:
    """What ``get_prediction`` returns."""

    def __init__(self, fit: Fit, patients: Patients, arm: Array, ci: str) -> None:
        self._fit, self._patients, self._arm, self._ci = fit, patients, arm, ci
        self.predicted_mean = predict_risk(fit, patients, arm, None, 0.05)["risk"]
        self.predicted, self.row_labels = self.predicted_mean, patients.index

    @cached_property
    def se_mean(self) -> Array:
        return risk_errors(self._fit, self._patients, self._arm)

    @property
    def se(self) -> Array:
        return self.se_mean

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the limits of each risk, in two columns."""
        check_alpha(alpha)
        found = predict_risk(self._fit, self._patients, self._arm, self._ci, alpha)
        return pd.DataFrame(found)[["conf_low", "conf_high"]].to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each risk with its standard error and limits."""
        low, high = self.conf_int(alpha).T
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        return pd.DataFrame(
            columns | {"mean_ci_lower": low, "mean_ci_upper": high}, self.row_labels
        )
