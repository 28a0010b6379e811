"""A sample, counted by stratum and arm."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array, divide, group_rows
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, SQUARABLE
from switchrr.core.sandwich import BiasReduced, Sandwich
from switchrr.core.units import Units
from switchrr.data.formulas.design import Design
from switchrr.data.record import AnalysisRecord
from switchrr.data.sample import Sample
from switchrr.errors import InputError, show
from switchrr.tables.crude import crude_risks, kish_tables
from switchrr.tables.patient_arrays import EstimatedRisks, PatientArrays
from switchrr.tables.resampled_tables import ResampledTables

MOST_STRATA = 200_000


class StratumCounts:
    """Totals by outcome, stratum and arm. Tables run through the strata for each active arm."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.design = sample, sample.designs["formula"]
        self.design.check_text()
        stratum, self.member = group_rows(self.design.keys(), sample.n_rows)
        self.n_strata, self.n_arms = len(self.member), len(sample.arms.levels)
        self.row = stratum * self.n_arms + sample.arm
        self.people = self._totals(sample.events, sample.nonevents)
        self.totals = self._totals(
            sample.weighted(sample.events), sample.weighted(sample.nonevents)
        )
        present = self.people.sum(axis=0) > 0
        self.estimable = (present[:, 1:] & present[:, :1]).T.ravel()
        _refuse_continuous(self.design, all_estimable=bool(self.estimable.all()))
        if self.n_strata > MOST_STRATA or not self.estimable.any():
            problem = (
                f"the limit is {MOST_STRATA:,}" if self.estimable.any() else "none holds both arms"
            )
            raise InputError(
                f"The formula makes {self.n_strata:,} strata, and {problem}. Leave out "
                "identifiers, or use coarser strata."
            )
        self.labels = self.design.labels(self.member)
        self.plain = sample.weights is None and sample.cluster is None

    def _totals(self, events: Array, nonevents: Array) -> Array:
        size = self.n_strata * self.n_arms
        sums = [np.bincount(self.row, counts, size) for counts in (events, nonevents)]
        return np.reshape(sums, (2, self.n_strata, self.n_arms))

    def tables(self, totals: Array) -> Counts:
        """Every table, estimable or not."""
        events, n = totals[0].T, totals.sum(axis=0).T
        control = (np.tile(each[0], self.n_arms - 1) for each in (events, n))
        return Counts(events[1:].ravel(), n[1:].ravel(), *control)

    @cached_property
    def arrays(self) -> PatientArrays:
        return PatientArrays.of(self.sample, self.row // self.n_arms, self.n_strata)

    @cached_property
    def crude(self) -> EstimatedRisks:
        """The two risks of every table, allowing for any weights or clusters."""
        return crude_risks(self.arrays)

    def _units(self, stratum: Array) -> Units:
        return self.sample.units(
            self.row, self.n_strata * self.n_arms, self.sample.cluster, stratum
        )

    @cached_property
    def units(self) -> Units:
        """Resampled within stratum and arm."""
        return self._units(self.row)

    @cached_property
    def units_within_arms(self) -> Units:
        """Resampled within arm, so that the strata's shares vary."""
        return self._units(self.sample.arm)

    def comparisons(self, which: Array) -> ResampledTables:
        """Some of the tables, as functions of the totals."""
        arm, stratum = np.divmod(np.flatnonzero(which), self.n_strata)
        return ResampledTables.between(
            self.units, stratum * self.n_arms + arm + 1, stratum * self.n_arms
        )

    def effective(self, which: Array) -> tuple[Counts, Any]:
        """Some tables, shrunk until independent patients would give θ its variance; and df."""
        if self.plain:
            return self.tables(self.totals).take(which), np.inf
        comparison, kish = self.crude.comparison.take(which), kish_tables(self.arrays).take(which)
        has_zero_cell, tables = kish.has_zero_cell(), kish
        slopes = comparison.risks.slopes_of_theta(has_zero_cell)
        variance = comparison.risks.std_error(*slopes) ** 2 * comparison.design_effect(*slopes)
        # Kish's size stands where there is no variance to measure.
        is_measured = ~has_zero_cell
        if self.sample.cluster is not None:
            tables, is_measured = self.tables(self.totals).take(which), self.crude.is_sound[which]
        shrunk = np.array(tables) * divide(tables.risks().std_error(*slopes) ** 2, variance, 1)
        return Counts(*np.where(is_measured, shrunk, kish)), comparison.df

    def sandwich(self, arm: int, ratio: float = 1.0, used: Any = slice(None)) -> Sandwich:
        """The sandwich for comparing an arm with the control, over the `used` strata.

        Over clusters it is corrected for having fitted each stratum's baseline and one effect,
        which multiplies the arm's weight in that fit by `ratio`.
        """
        if self.sample.cluster is None:
            return Sandwich(self.units)
        weight = np.zeros((self.n_strata, self.n_arms))
        weight[used, 0], weight[used, arm] = 1, max(ratio, HALF_THE_DIGITS)
        mass = weight * self.totals.sum(axis=0)
        size = np.maximum(mass.sum(axis=1, keepdims=True), SQUARABLE)
        centred_assignment = np.eye(self.n_arms)[arm] - mass[:, [arm]] / size
        effect = centred_assignment.reshape(-1, 1) / np.sqrt(np.sum(mass * centred_assignment**2))
        baselines = sparse.kron(sparse.diags(size.ravel() ** -0.5), np.ones((self.n_arms, 1)))
        design = sparse.csr_array(sparse.hstack([baselines, effect]))
        return BiasReduced(self.units, design.T, weight.ravel())

    def of_arm(self, arm: int) -> Array:
        """Which tables belong to one active arm, counted from 0."""
        return np.arange(len(self.estimable)) // self.n_strata == arm

    def record(self) -> AnalysisRecord:
        """Record the sample and its strata."""
        return replace(self.sample.record(), n_strata=self.n_strata)


def _refuse_continuous(design: Design, all_estimable: bool) -> None:
    for variable, factor in design.factors.items():
        if design.is_discrete(variable):
            continue
        values = factor.values
        # Many whole numbers that each hold every arm are the numbers of centres or matched sets.
        if values.ndim == 1 and all_estimable and np.array_equal(values, np.round(values)):
            continue
        name = variable.columns[0]
        raise InputError(
            f"{show(variable.name)} is continuous, with {len(pd.unique(values.ravel())):,} values. "
            f"Cut it into bins, as in pd.qcut({name}, 3), or model it with srr.glm. If the numbers "
            f"are labels, write C({name})."
        )
