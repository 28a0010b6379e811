"""Checking a likelihood fit, which a wrong baseline model or a varying θ biases."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.errors import InputError, ModelWarning, SwitchWarning, listing, option, show
from switchrr.formatting import interval_name, number, p_clause
from switchrr.regression.inference import contrasts
from switchrr.regression.inference.covariance import Covariance
from switchrr.regression.inference.effect_grid import effect_grid
from switchrr.regression.inference.hypotheses import joint_tests
from switchrr.regression.inference.problem import Problem
from switchrr.regression.robust import root as robust_root
from switchrr.regression.robust.equations import RobustEquations
from switchrr.regression.robust.fit import RobustFit
from switchrr.regression.solvers.likelihood_fit import LikelihoodFit
from switchrr.results.cells import cell
from switchrr.results.effects import describe_rows, effects_table, labels_of

_MISFIT_LEVEL = 0.05
# With more values of θ than this, those shown for comparison get the quicker delta interval.
_MOST_SCORE_INTERVALS = 20
_MOST_NAMED = 4


def fit_robustly(
    problem: Problem, covariance: Covariance, root: robust_root.Root | None = None
) -> RobustFit:
    """Solve the robust equations of a widened problem, unless their root is known."""
    rows = RobustEquations(**problem.likelihood.rows())
    root = root or robust_root.estimate(rows)
    return RobustFit(rows, root, covariance.units(problem), covariance.reduces_bias)


def score_as_covariate(name: Hashable) -> str:
    """Say how to adjust for a risk score without taking it as true."""
    term = name if str(name).isidentifier() else f"Q({show(name)})"
    return f"put the score in the formula as np.log({term} / (1 - {term}))"


class ModelCheck:
    """The reasons to doubt a likelihood fit. Each is worked out on first use."""

    def __init__(self, problem: Problem, fit: LikelihoodFit, covariance: Covariance) -> None:
        self.problem, self.fit = problem, fit
        self._covariance = covariance if covariance.cluster is not None else Covariance("HC2")
        self._doubts: dict[float, list[SwitchWarning]] = {}

    @cached_property
    def _widened(self) -> Problem | None:
        """The robust fit's problem, if it has one."""
        try:
            return None if self.problem.known_baseline is not None else self.problem.widened
        except InputError:
            return None

    @cached_property
    def robust(self) -> RobustFit | None:
        """The robust fit of the same model, if it has one."""
        robust = self._widened and fit_robustly(self._widened, self._covariance)
        return robust if robust and robust.converged else None

    def robust_effects(self, at: Any, alpha: float) -> pd.DataFrame | None:
        """The robust fit's ``effects()``."""
        if self._widened is None or self.robust is None:
            return None
        labels, rows = effect_grid(self._widened, at)
        ci = "score" if len(rows) <= _MOST_SCORE_INTERVALS else "delta"
        ci = contrasts.QUICK if len(rows) > contrasts.MOST_SEARCHED else ci
        return effects_table(labels, *contrasts.estimates(self.robust, rows, ci, alpha))

    @cached_property
    def of_baseline(self) -> list[SwitchWarning]:
        """What is plainly amiss with the baseline model."""
        known = self.problem.known_baseline is not None
        return list(self._score_contradicted() if known else self._modifiers_left_out())

    def doubts(self, tests: pd.DataFrame, alpha: float) -> list[SwitchWarning]:
        """All the warnings, given the likelihood's own tests."""
        # One warning is enough, at whichever level it first came up.
        if alpha not in self._doubts and not any(self._doubts.values()):
            self._doubts[alpha] = list(self._against_robust(tests, alpha))
        return self.of_baseline + [text for texts in self._doubts.values() for text in texts]

    def _modifiers_left_out(self) -> Iterator[SwitchWarning]:
        baseline, modifiers = self.problem.baseline.formula, self.problem.modifiers.formula
        absent = [
            name
            for name in modifiers.columns
            if name not in baseline.columns and self.problem.sample.columns[name].nunique() > 1
        ]
        if absent and (doses := self.problem.varying_in_treated_only()):
            absent = [name for name in absent if name not in doses]
        if absent and (self._widened is None or self._widened.added):
            yield (
                ModelWarning(
                    f"The modifiers use {listing(absent)}, which {'are' if absent[1:] else 'is'} "
                    "not in the formula. A difference in baseline risk is then taken for a "
                    "difference in θ. Add the modifiers to the formula, or refit with "
                    f"{option.method:robust}, which does so."
                )
            )

    def _score_contradicted(self) -> Iterator[SwitchWarning]:
        """Test the score's calibration among the controls, in the large and in its slope."""
        likelihood, name = self.fit.likelihood, self.problem.known_baseline
        controls, logit = self.problem.arm == 0, likelihood.linear_base(self.fit.x)
        columns = controls[:, None] * np.column_stack([np.ones(len(controls)), logit])
        p_value = self.fit.misfit_p(columns.T) if controls.any() else 1.0
        if p_value < _MISFIT_LEVEL:
            people = controls * likelihood.people
            yield (
                ModelWarning(
                    f"The controls contradict the baseline risks in {show(name)}: they have "
                    f"{number(controls @ likelihood.events, 3)} events where it predicts "
                    f"{number(people @ self.fit.fitted, 3)}, and a test of its level and slope "
                    f"gives {p_clause(p_value)}. θ takes up that error. Leave {option.baseline} "
                    f"out, {score_as_covariate(name)}, and refit with {option.method:robust}."
                )
            )

    def _against_robust(self, tests: pd.DataFrame, alpha: float) -> Iterator[SwitchWarning]:
        restates_tables = self.fit.likelihood.tables is not None and not self.fit.clustered
        if self.problem.known_baseline is not None or restates_tables:
            return
        if self.robust is None:
            yield (
                ModelWarning(
                    "The likelihood fit could not be checked, because this model has no robust "
                    "fit. It is biased if the baseline model is wrong or θ is not constant. Use "
                    "fewer modifiers, and make any doses arms of the treatment."
                )
            )
            return
        # The misfit goes first, so that its arrays are freed before the robust tests keep theirs.
        reasons = []
        if self._misfit_p < _MISFIT_LEVEL:
            reasons.append(
                "The events that it predicts in each arm differ from those observed "
                f"({p_clause(self._misfit_p)})."
            )
        reasons += self._disagreements(tests, alpha)
        if reasons:
            yield (
                ModelWarning(
                    f"The likelihood fit is in doubt. {' '.join(reasons)} It is biased if the "
                    f"baseline model is wrong or θ is not constant. {self._quote_robust(alpha)} In "
                    f"a randomised trial report that instead, from {option.method:robust}. "
                    "Otherwise improve the baseline model, or use srr.doubly_robust."
                )
            )

    @cached_property
    def _misfit_p(self) -> float:
        """Test Σ V·(A − π)·r, which randomisation would leave near 0 if θ were unbiased."""
        problem, likelihood = self.problem, self.fit.likelihood
        people, arms = likelihood.people, problem.arm_design()
        centred_assignment = arms - people @ arms / people.sum()
        modifiers = problem.modifiers.matrix(problem.modifiers.take(problem.member), len(arms))
        columns: Array = centred_assignment.T[:, None] * modifiers.T
        return self.fit.misfit_p(columns.reshape(-1, len(arms)))

    @cached_property
    def robust_tests(self) -> pd.DataFrame:
        """The robust fit's tests of no effect and of no modification."""
        assert self._widened is not None
        assert self.robust is not None
        return joint_tests(self._widened, self.robust)

    def _disagreements(self, tests: pd.DataFrame, alpha: float) -> Iterator[str]:
        for name in tests.index.intersection(self.robust_tests.index):
            own, robust = tests["p_value"][name], self.robust_tests["p_value"][name]
            if min(own, robust) < alpha and max(own, robust) > 2 * alpha:
                yield (
                    f"Its test of {name} gives {p_clause(own, alpha)}, and the robust fit's "
                    f"{p_clause(robust, alpha)}."
                )

    def _quote_robust(self, alpha: float) -> str:
        effects = self.robust_effects(None, alpha)
        assert effects is not None
        labels = labels_of(effects)
        places = [f" where {each}" if len(labels.columns) else "" for each in describe_rows(labels)]
        values = [
            cell(interval, "theta") + place
            for interval, place in zip(
                effects[["theta", "conf_low", "conf_high"]].to_numpy(), places, strict=True
            )
        ]
        return (
            f"The robust θ, with its {interval_name(alpha)}, is "
            f"{listing(values, _MOST_NAMED, quote=False)}."
        )
