"""Score tests of no effect and of no modification, from the doubly robust equations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg

from switchrr.core.delta import joint_p, two_sided_p
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.basis import whitening
from switchrr.regression.causal.arm_estimate import ArmEstimate
from switchrr.regression.inference.hypotheses import common_effects
from switchrr.regression.inference.problem import Problem
from switchrr.regression.solvers.fit import JointTest
from switchrr.regression.solvers.newton import Restriction

_METHOD = "robust score"


def joint_tests(problem: Problem, arms: Sequence[ArmEstimate]) -> pd.DataFrame:
    """Test no effect, and one θ for each arm where the model has more than that."""
    tests = {"no effect": _score_test(arms, [np.empty((len(arm.beta), 0)) for arm in arms])}
    common = common_effects(problem)
    if common is not None and len(common) > len(arms):
        free = [common[arm.parameters][:, [i]] for i, arm in enumerate(arms)]
        tests["no modification"] = _score_test(arms, free)
    return pd.DataFrame(tests.values(), index=list(tests))


def _score_test(arms: Sequence[ArmEstimate], free: Sequence[Array]) -> JointTest:
    """Test that each arm's parameters lie in the span of its `free` directions."""
    tested = [linalg.null_space(each.T) if each.size else np.eye(len(each)) for each in free]
    if len(arms) == 1 and len(arms[0].beta) == 1:  # the test that θ's interval inverts
        z = arms[0].equation.z(Restriction(np.ones(1), 0.0), arms[0].beta)
        return JointTest(z**2, 1, float(two_sided_p(z)), _METHOD)
    sums, terms, variances, dfs = [], [], [], []
    for arm, own_free, own_tested in zip(arms, free, tested, strict=True):
        equation = arm.equation
        beta, along = equation.score_for(np.zeros(len(arm.beta)), own_free, own_tested)
        sums.append(equation.value(beta) @ along)
        terms.append(equation.terms(beta, along))
        covariance, df = equation.covariance(beta, terms[-1])
        variances.append(np.diag(covariance))
        dfs.append(df)
    equation, influence = arms[0].equation, np.hstack(terms)
    root = whitening(equation.units.covariance(influence))
    n_tested, df = root.shape[1], np.concatenate(dfs)
    if not n_tested:
        return JointTest(0.0, 0, 1.0, _METHOD)
    whitened = np.concatenate(sums) @ root
    if equation.clusters is None:
        statistic = float(whitened @ whitened)
        return JointTest(statistic, n_tested, joint_p(statistic, n_tested), _METHOD)
    # The arms share their controls, so their equations are correlated.
    clusters = equation.clusters
    plain = clusters.units.covariance(influence)
    factors = np.sqrt(divide(np.concatenate(variances), np.diag(plain), 1))
    ratio = root.T @ (plain * np.outer(factors, factors)) @ root
    statistic = float(divide(whitened @ whitened, np.trace(ratio) / n_tested))
    return JointTest(statistic, n_tested, clusters.joint_p(statistic, ratio, df), _METHOD)
