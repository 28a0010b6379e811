"""One outcome of a trial: who was analysed, and the crude and adjusted comparisons."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array
from switchrr.data.coding import code_arms, level_key
from switchrr.data.formula import Variable
from switchrr.data.sample import Request, Sample
from switchrr.errors import InputError, SwitchWarning, show, warn
from switchrr.results.effects import with_labels
from switchrr.trials.analysis import analyse, has_covariates

_OWN_COLUMNS = ("outcome", "analysis", "variable", "level")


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


def arm_column(treatment: Hashable) -> Hashable:
    """The name of the column of arms, in a table that has our own columns too."""
    return f"{treatment}_level" if treatment in _OWN_COLUMNS else treatment


class Outcome:
    """The crude and the adjusted analysis are of the same patients."""

    def __init__(self, frame: pd.DataFrame, request: Request, alpha: float) -> None:
        self.frame, self.alpha = frame, alpha
        self.sample = sample = Sample(frame, request, may_be_constant=True)
        self.formula = sample.formulas["formula"]
        if () not in self.formula.terms:
            raise InputError(
                f'A report needs an intercept. Take "0 +" out of {self.formula.text!r}.'
            )
        if sample.composite_advice:
            raise InputError(f"{sample.composite_advice} For true counts, use trials=.")
        self.is_adjusted = has_covariates(sample)
        self.adjusted = analyse(sample, alpha)
        self.crude = analyse(sample.unadjusted(), alpha) if self.is_adjusted else self.adjusted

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
            names=names | self.formula.own_names,
        )
        return Sample(self.frame, request, may_be_constant=True)

    def absent_arms(self) -> Iterator[str]:
        """Warnings of arms that have no row, because none of their patients is analysed."""
        for arm in self.by_arm.iloc[:, 0][self.by_arm["analysed"] == 0]:
            yield f"Every patient of the arm {show(arm)} is left out, so that arm has no estimate."

    def missing_outcomes(self) -> list[tuple[int, int]]:
        """For each active arm, how many lack the outcome there and in the control."""
        keys = map(level_key, self.by_arm.iloc[:, 0])
        missing = dict(zip(keys, self.by_arm["missing_outcome"], strict=True))
        control, *active = (missing[level_key(arm)] for arm in self.sample.arms.levels)
        return [(each, control) for each in active]

    @cached_property
    def by_arm(self) -> pd.DataFrame:
        """Events, patients analysed and patients left out, in every arm that the data hold."""
        sample = self.sample
        treatment = sample.source[sample.request.treatment]
        has_arm = treatment.notna().to_numpy()
        arm = np.zeros(len(treatment), dtype=np.intp)
        arm[has_arm], arms = code_arms(treatment[has_arm], sample.arms.levels[0])
        of_outcome = {name for each in sample.outcome for name in (each.name, *each.columns)}
        lacks_outcome, lacks_any = np.zeros((2, len(arm)), dtype=bool)
        for name, rows in sample.missing_rows.items():
            lacks_any[rows] = True
            lacks_outcome[rows] |= name in of_outcome
        people = _people_in_rows(sample) * has_arm
        totals = {
            "events": (arm[sample.kept], sample.events),
            "analysed": (arm[sample.kept], sample.events + sample.nonevents),
            "missing_outcome": (arm, people * lacks_outcome),
            "missing_other": (arm, people * (lacks_any & ~lacks_outcome)),
        }
        columns = {
            name: np.bincount(*each, len(arms.levels)).round().astype(np.int64)
            for name, each in totals.items()
        }
        if sample.cluster is not None:
            by_cluster = pd.Series(sample.cluster).groupby(arm[sample.kept]).nunique()
            columns["clusters"] = by_cluster.reindex(
                range(len(arms.levels)), fill_value=0
            ).to_numpy()
        return with_labels(pd.DataFrame({arm_column(arms.column): arms.levels}), columns)


def _people_in_rows(sample: Sample) -> Array:
    """How many people each row stands for, analysed or not, as far as its counts are known."""
    request, people = sample.request, np.ones(len(sample.kept))
    if request.trials is not None:
        people = _known(sample.source[request.trials])
    elif sample.grouped:
        people = np.add(*(_where_complete(sample, each) for each in sample.outcome))
    if request.freq_weights is not None:
        people = people * _known(sample.source[request.freq_weights])
    return people


def _where_complete(sample: Sample, count: Variable) -> Array:
    """A count of the left side. It is not computed from missing values, and is 0 there."""
    used = pd.DataFrame({name: sample.source[name] for name in count.columns}).dropna()
    columns = dict(used.reset_index(drop=True).items())
    counts = np.zeros(len(sample.kept))
    counts[used.index] = _known(sample.computed(count, columns, sample.index[used.index]))
    return counts


def _known(counts: pd.Series) -> Array:
    return pd.to_numeric(counts, errors="coerce").to_numpy(float, na_value=0.0)
