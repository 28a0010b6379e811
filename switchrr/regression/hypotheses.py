"""Tests on a fitted regression."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.stats.contrast import ContrastResults

from switchrr.core.arrays import Array
from switchrr.core.delta import joint_p
from switchrr.regression.fit import Fit
from switchrr.regression.problem import Problem
from switchrr.solvers.search import Search


class ProfiledContrasts(ContrastResults):
    """statsmodels' t-test, whose limits for effects come from the profile likelihood."""

    def __init__(self, test: ContrastResults, limits: Callable[[float], Array]) -> None:
        self.__dict__.update(test.__dict__)
        self._limits = limits

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the limits, one row for each contrast."""
        return self._limits(alpha)


def likelihood_ratio_tests(problem: Problem, fit: Fit) -> pd.DataFrame:
    """Test no effect, and one θ for each arm where the model has more than that."""
    likelihood = fit.likelihood
    tests = {"no effect": _test(fit, fit.search.null.llf, np.eye(likelihood.cells.shape[1]))}
    arm = problem.sample.arm[problem.member]
    touched = likelihood.cell >= 0
    n_active = len(problem.sample.arms.active)
    if likelihood.cells.shape[1] > n_active and np.array_equal(touched, arm > 0):
        in_arm = np.zeros((len(likelihood.cells), n_active))
        in_arm[likelihood.cell[touched], arm[touched] - 1] = 1
        common = np.linalg.lstsq(likelihood.cells, in_arm, rcond=None)[0]
        if np.allclose(likelihood.cells @ common, in_arm):  # else the models are not nested
            simpler = Search(replace(likelihood, cells=np.eye(n_active), cell=arm - 1))
            tests["no modification"] = _test(fit, simpler.best.llf, linalg.null_space(common.T).T)
    return pd.DataFrame.from_dict(tests, orient="index")


def _test(fit: Fit, llf: float, restrictions: Array) -> dict[str, Any]:
    df = len(restrictions)
    statistic = 2 * max(fit.peak.llf - llf, 0) / fit.design_effect(fit.padded(restrictions))
    p_value = joint_p(statistic, df, fit.df)
    method = "likelihood ratio" if fit.units is None else "Rao-Scott likelihood ratio"
    return {"statistic": statistic, "df": df, "p_value": p_value, "method": method}
