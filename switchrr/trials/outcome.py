"""One outcome of a trial: who was analysed, and the crude and adjusted comparisons."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from switchrr.data.request import Request
from switchrr.data.sample import Sample
from switchrr.errors import InputError, SwitchWarning, warn
from switchrr.trials.analysis import analyse, has_covariates
from switchrr.trials.patient_flow import PatientFlow


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Put a subject in front of any error, and hold warnings back until they have it too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SwitchWarning)
        try:
            yield
        except InputError as error:
            error.args = (_under(subject, str(error)),)
            raise


def pass_on(subject: str, messages: Sequence[str], record: list[str]) -> None:
    """Give the warnings that `about` held back."""
    for message in dict.fromkeys(messages):
        warn(_under(subject, message), record)


def _under(subject: str, message: str) -> str:
    return f"{subject}: {message}" if subject else message


class Outcome:
    """The crude and the adjusted analysis are of the same patients."""

    def __init__(self, frame: pd.DataFrame, request: Request, alpha: float) -> None:
        self.frame, self.alpha = frame, alpha
        self.sample = sample = Sample(frame, request, may_be_constant=True)
        self.flow = PatientFlow(sample)
        self.formula = sample.formulas["formula"]
        if () not in self.formula.terms:
            raise InputError(
                f'A report needs an intercept. Take "0 +" out of {self.formula.text!r}.'
            )
        if sample.composite_advice:
            raise InputError(f"{sample.composite_advice} For true counts, use trials=.")
        self.is_adjusted = has_covariates(sample)
        self.adjusted = analyse(sample, alpha)
        self.crude = self.adjusted.unadjusted() if self.is_adjusted else self.adjusted

    @property
    def horizon(self) -> float | None:
        """The time that the risks are by, if the outcome has times."""
        return self.sample.request.horizon

    @property
    def covariates(self) -> str:
        """The terms that it is adjusted for."""
        return ", ".join(
            ":".join(each.name for each in term) for term in self.formula.terms if term
        )

    @property
    def is_overadjusted(self) -> bool:
        """Whether each coefficient has fewer than five patients with the rarer outcome."""
        rarer = min(self.sample.events.sum(), self.sample.nonevents.sum())
        n_coefficients = len(self.sample.designs["formula"].names) - 1
        return bool(self.adjusted.can_be_fitted.any() and rarer < 5 * n_coefficients)

    def modified_by(self, term: str, names: dict[str, Any]) -> Sample:
        """The same analysis, with its own θ in each level of a term."""
        request = replace(
            self.sample.request,
            formulas={"formula": self.formula.text, "modifiers": term},
            control=self.sample.arms.levels[0],
            names=names,
        )
        return Sample(self.frame, request, may_be_constant=True, parsed={"formula": self.formula})
