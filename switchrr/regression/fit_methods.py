"""What the results of the likelihood fit and of the robust fit do differently."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.measures import scale_of
from switchrr.core.numerics.tolerances import NEGLIGIBLE
from switchrr.errors import ModelWarning, listing, option, warn
from switchrr.formatting import with_signs
from switchrr.regression.inference.contrasts import sampled_risks
from switchrr.regression.inference.effect_grid import reported_effects
from switchrr.regression.inference.hypotheses import common_effects, joint_tests, levels_are_small
from switchrr.regression.inference.model_checks import ModelCheck
from switchrr.regression.results import SwitchGLMResults
from switchrr.regression.solvers.likelihood_fit import LikelihoodFit
from switchrr.results.description import Description, SampledRisks

_COEFFICIENTS = (
    "The effect's coefficients add up to log RR where their sum is negative, and to −log SR where "
    "it is positive. They have {} limits."
)


class LikelihoodResults(SwitchGLMResults):
    """The likelihood fit, which is checked against the robust one before it is read."""

    method = "ml"
    _fit: LikelihoodFit

    @property
    def search(self) -> str:
        return "exhaustive" if self._fit.search.exhaustive else "heuristic"

    @cached_property
    def _check(self) -> ModelCheck:
        return ModelCheck(self._problem, self._fit, self._covariance)

    @cached_property
    def _tests(self) -> pd.DataFrame:
        if levels_are_small(self._problem) and self._check.robust is not None:
            return self._check.robust_tests
        return joint_tests(self._problem, self._fit)

    def _warn_of_fit(self) -> None:
        super()._warn_of_fit()
        for message in self._check.of_baseline:
            warn(message, self.warnings)

    def _check_model(self, alpha: float = 0.05) -> None:
        for message in self._check.doubts(self._tests, alpha):
            if str(message) not in self.warnings:
                warn(message, self.warnings)

    def _marginal_warnings(self, alpha: float) -> list[str]:
        for message in self._check.doubts(self._tests, alpha):
            warn(message, self.warnings)
        return list(self.warnings)

    def _comparison_tables(self, at: Any, alpha: float) -> dict[str, pd.DataFrame]:
        effects = self._check.robust_effects(at, alpha)
        return {} if effects is None else {"Robust estimate, for comparison": effects}

    @property
    def _baseline_model(self) -> str:
        if self._problem.known_baseline is not None:
            return f"known, from {self._problem.known_baseline}"
        return "logistic"

    def _describe(self, in_full: bool = False) -> Description:
        fit = with_signs(f"{self.llf:.3f} (AIC {self.aic:.1f})")
        facts = self._record.facts() | {"Log-likelihood": fit}
        about = Description("Switch relative risk regression", facts)
        if not in_full:
            return about
        notes = [_COEFFICIENTS.format("profile")]
        if self._fit.likelihood.on_kink(self._fit.x).any():
            notes.append(
                "The maximum is on the kink: θ is exactly 0, and its standard error one-sided."
            )
        if self.search == "heuristic":
            notes.append(
                "There are too many values of θ to try every mix of falls and rises, so this is "
                "the best fit that a search found."
            )
        if self._check.robust is not None:
            notes.append(
                "The likelihood fit needs the baseline model to be right and θ to be constant. In "
                f"a randomised trial the robust estimate, from {option.method:robust}, needs "
                "neither."
            )
        return replace(about, notes=notes)


class MatchedResults(LikelihoodResults):
    """The likelihood fit under the matched link."""

    @property
    def _side(self) -> int:
        return int(self._fit.sides[0])

    def _warn_of_fit(self) -> None:
        super()._warn_of_fit()
        fit = self._fit
        if fit.on_boundary:
            warn(
                ModelWarning(
                    f"The matched link's maximum is on the boundary: some fitted risks are exactly "
                    f"{int(self._side < 0)}. Trust the profile interval rather than the standard "
                    f"errors, or use {option.baseline_link:logit}."
                ),
                self.warnings,
            )
        if np.any(self._side * fit.likelihood.etas(fit.x) < -NEGLIGIBLE):
            warn(
                ModelWarning(
                    "The matched link has one regime for all rows, and an effect falls on the "
                    "other side of the null. Its θ is converted at the mean baseline risk; "
                    f"{option.baseline_link:logit} needs no conversion."
                ),
                self.warnings,
            )

    @property
    def _baseline_model(self) -> str:
        return "log link" if self._side < 0 else "log link for no event"

    def _describe(self, in_full: bool = False) -> Description:
        about, scale = super()._describe(in_full), scale_of(self._side).link_label
        own = (
            f"The effect's coefficients are {scale}. A value on the other side of no effect is "
            "converted to θ at the mean baseline risk."
        )
        return replace(about, notes=[own, *about.notes[1:]])


class RobustResults(SwitchGLMResults):
    """The robust fit."""

    method = "robust"

    @property
    def search(self) -> str:
        return "none"

    def _sampled_risks(self, at: Any) -> SampledRisks:
        labels, rows = reported_effects(self._problem, at, self.warnings)
        patients = self._problem.sample.patients()[["event"]]  # the exposure may have been imputed
        are_own = self._fit.likelihood.saturated
        return SampledRisks(labels, sampled_risks(self._fit, rows), patients, are_own)

    def _marginal_warnings(self, alpha: float) -> list[str]:
        warned, problem = list(self.warnings), self._problem
        if not problem.dropped and common_effects(problem) is None:
            warn(
                ModelWarning(
                    "The modifiers have no intercept, so the fit does not reproduce each arm's "
                    'events, and the marginal effect depends on the model. Take "0 +" out of '
                    f"{option.modifiers}."
                ),
                warned,
            )
        return warned

    @property
    def _baseline_model(self) -> str:
        added = self._problem.added
        return "logistic" + (f", with {listing(added, quote=False)} added" if added else "")

    def _describe(self, in_full: bool = False) -> Description:
        notes = [
            _COEFFICIENTS.format("score"),
            "In a randomised trial θ is the average effect even if the model is wrong. In "
            "observational data the baseline model must be right, and hold every confounder.",
        ]
        title = "Switch relative risk regression, robust fit"
        return Description(title, self._record.facts(), notes=notes)
