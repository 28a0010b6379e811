"""The people over whom a regression is averaged: the study's own, or a target."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array, divide, group_rows
from switchrr.core.theta import switch
from switchrr.data.formulas.design import Factors
from switchrr.data.target import Target
from switchrr.errors import InputError, listing
from switchrr.regression.inference.prediction import Patients
from switchrr.regression.inference.problem import Problem
from switchrr.regression.solvers.likelihood import Likelihood
from switchrr.results.effects import describe_rows


@dataclass(frozen=True)
class StandardPopulation:
    """People, grouped into strata by their modifiers.

    Attributes
    ----------
    effect_rows : list of arrays
        For each active arm, the effect design of each stratum.
    base, offset : array
        The baseline design, and the logit of any known baseline that the model has.
    known : array or None
        Baseline risks that replace the model's.
    share : array or None
        A target's. It is None for the study's own rows, whose people are in the likelihood.
    member : array or True
        Which of the study's rows are in the population. The others count as its first stratum.
    """

    labels: pd.DataFrame
    stratum: Array
    effect_rows: list[Array]
    base: Any
    offset: Any
    known: Array | None = None
    share: Array | None = None
    member: Any = True

    @classmethod
    def of_study(cls, problem: Problem, member: Array) -> StandardPopulation:
        """The rows of the study's likelihood that `member` marks."""
        rows = np.arange(problem.sample.n_rows)[problem.member][member]
        labels, of_members, effect_rows = stratify(problem, problem.modifiers.take(rows), len(rows))
        stratum, likelihood = np.zeros(len(member), dtype=np.intp), problem.likelihood
        stratum[member] = of_members
        return cls(
            labels, stratum, effect_rows, likelihood.base.T, likelihood.offset, member=member
        )

    @classmethod
    def of_target(cls, problem: Problem, target: Target) -> StandardPopulation:
        """The rows of a target, coded as the study's were."""
        n_rows, factors = len(target.share), problem.modifiers.new(target.frame)
        for factor in factors.values():
            target.refuse_missing(factor.missing())
        grouped, likelihood = stratify(problem, factors, n_rows), problem.likelihood
        base, offset = np.zeros((n_rows, likelihood.n_base)), None
        if target.baseline is None:
            patients = Patients(problem, target.frame)
            base, offset = patients.base, patients.linear_base(np.zeros(likelihood.n_params))
            target.refuse_missing(np.isnan(offset))
        return cls(*grouped, base, offset, target.baseline, target.share)

    def linear(self, x: Array) -> Array:
        """The baseline's linear predictor."""
        return self.base @ x[: self.base.shape[1]] + (0 if self.offset is None else self.offset)

    def shares(self, likelihood: Likelihood) -> Array:
        """Each row's part of the population."""
        people = likelihood.people * self.member if self.share is None else self.share
        return divide(people, people.sum(), np.nan)

    def model(self, likelihood: Likelihood) -> Likelihood:
        """What gives the risks. A robust fit's overshoot cancels in the study's own mix alone."""
        return likelihood if self.share is None else likelihood.for_patients

    def risks(self, likelihood: Likelihood, x: Array) -> Array:
        """Each row's risk under each arm, the control first."""
        etas = [
            np.zeros(len(self.labels)),
            *(rows @ x[likelihood.n_base :] for rows in self.effect_rows),
        ]
        if self.known is None:
            linear = self.linear(x)
            return np.array(
                [self.model(likelihood).risk(linear, eta[self.stratum]) for eta in etas]
            )
        pairs = zip(self.effect_rows, etas[1:], strict=True)
        thetas = [likelihood.thetas(rows, eta, x) for rows, eta in pairs]
        return np.array(
            [self.known, *(switch(self.known, theta[self.stratum]) for theta in thetas)]
        )

    def marginal_risks(self, likelihood: Likelihood, x: Array) -> Array:
        """The population's risk under each arm."""
        return (self.risks(likelihood, x) @ self.shares(likelihood)).clip(0, 1)


def stratify(
    problem: Problem, factors: Factors, n_rows: int
) -> tuple[pd.DataFrame, Array, list[Array]]:
    """Group rows by their modifiers: the labels, each row's stratum, and each arm's design."""
    stratum, member = group_rows(
        [key for each in factors.values() for key in each.columns()], n_rows
    )
    distinct = {variable: factor.take(member) for variable, factor in factors.items()}
    labels = problem.modifiers.describe(distinct)
    arms = range(1, len(problem.sample.arms.levels))
    effect_rows = [problem.effect_rows(distinct, np.full(len(member), arm)) for arm in arms]
    unknown = np.isnan(effect_rows).any(axis=(0, 2))
    if unknown.any():
        raise InputError(
            f"θ is not estimable where {listing(describe_rows(labels[unknown]), quote=False)}: the "
            "study does not hold both arms there. Merge levels, or leave those people out."
        )
    return labels, stratum, effect_rows
