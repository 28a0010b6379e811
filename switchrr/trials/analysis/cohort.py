"""The patients whom one analysis is about, and what each of them weighs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array, divide, group_rows
from switchrr.core.numerics.split_design import Indicators, SplitDesign
from switchrr.data.follow_up import censoring_groups
from switchrr.data.formulas.design import Design
from switchrr.data.formulas.design_basis import Basis
from switchrr.data.sample import Sample
from switchrr.errors import InputError, listing, option, show
from switchrr.tables.patient_arrays import PatientArrays
from switchrr.trials.estimators.weights import (
    CensoredAtRandom,
    Dropout,
    MissingAtRandom,
    allocation_shares,
)


@dataclass(frozen=True)
class Cohort:
    """A sample, whose arms are compared within each level of its modifiers.

    Attributes
    ----------
    is_missing : array of bool or None
        The rows that are in the sample without an outcome.
    dropout_design : Design or None
        What dropout is weighted for, if anything.
    """

    sample: Sample
    is_missing: Array | None = None
    dropout_design: Design | None = None
    _chances: dict[bytes, Array] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def _levels(self) -> tuple[Array, Array]:
        design = self.sample.designs["modifiers"]
        return group_rows(design.keys(), self.sample.n_rows)

    @cached_property
    def labels(self) -> pd.DataFrame:
        """A row for each level."""
        return self.sample.designs["modifiers"].labels(self._levels[1])

    @property
    def n_levels(self) -> int:
        return len(self._levels[1])

    @property
    def people(self) -> Array:
        """The patients of each row, with any sampling weights."""
        return self.sample.weighted(self.sample.events + self.sample.nonevents)

    @cached_property
    def stratum(self) -> Array:
        """Each row's stratum of the allocation."""
        design = self.sample.designs.get("allocation")
        return group_rows([] if design is None else design.keys(), self.sample.n_rows)[0]

    @cached_property
    def _shares(self) -> Array:
        return allocation_shares(self.stratum, self.sample.arm, self.people)

    @cached_property
    def allocation_weights(self) -> Array | None:
        """One over each row's chance of its arm; None if that was the same throughout."""
        if "allocation" not in self.sample.designs or not self.stratum.any():
            return None
        return 1 / self._shares[self.stratum, self.sample.arm]

    def populations(self) -> Iterator[tuple[Array, Array | None]]:
        """Active arms that were open in the same strata as the control, and those strata's rows."""
        if self.allocation_weights is None:
            yield np.ones(len(self.sample.arms.active), dtype=bool), None
            return
        both_open = ((self._shares[:, 1:] > 0) & (self._shares[:, :1] > 0)).T
        for strata in np.unique(both_open, axis=0):
            yield (both_open == strata).all(axis=1), strata[self.stratum]

    @property
    def is_compared(self) -> Array:
        """The rows that are in some comparison. A stratum needs the control and another arm."""
        everyone = np.ones(self.sample.n_rows, dtype=bool)
        return np.any(
            [everyone if rows is None else rows for _, rows in self.populations()], axis=0
        )

    def refuse_arms_without_controls(self) -> None:
        """An arm needs controls who could have been given it."""
        for arms, rows in self.populations():
            if rows is not None and not rows.any():
                names = listing(self.sample.designs["allocation"].formula.columns)
                raise InputError(
                    f"The arm {show(self.sample.arms.active[arms.argmax()])} shares no stratum of "
                    f"{names} with the control, so it has no randomised comparison. Check "
                    f"{option.allocation}, or leave that arm out with subset=."
                )

    @cached_property
    def dropout(self) -> Dropout | None:
        """The model of whose outcome is known; None if everyone's is."""
        sample, timed = self.sample, self.sample.at_horizon
        if sample.follow_up is not None and timed is not None and timed.is_censored.any():
            order = sample.follow_up.ranks[1]
            return CensoredAtRandom(sample.arm, self.people, ~timed.is_censored, order)
        if self.is_missing is not None and self.is_missing.any():
            is_known = ~self.is_missing
            return MissingAtRandom(sample.arm, self.people, is_known, is_known.astype(int))
        return None

    @property
    def weighs_for_dropout(self) -> bool:
        """Whether that was asked for, and some outcome is not known."""
        return self.dropout_design is not None and self.dropout is not None

    def chances(self, rows: Array | None) -> Array:
        """Each row's chance that its outcome is known, modelled in one of the `populations`."""
        assert self.dropout is not None
        assert self.dropout_design is not None
        if (key := b"" if rows is None else np.packbits(rows).tobytes()) not in self._chances:
            design, dropout = self.dropout_design, self.dropout
            if rows is not None and self.allocation_weights is not None:
                weights = self.allocation_weights * rows
                totals, sizes = (np.bincount(dropout.arm, self.people * x) for x in (weights, rows))
                means = divide(totals, sizes)
                dropout = replace(dropout, people=self.people * divide(weights, means[dropout.arm]))
            columns = Basis.of(design, design.factors, self.sample.n_rows).columns
            self._chances[key] = dropout.chances(columns, self._levels[0], self.stratum)
        return self._chances[key]

    def columns_of(self, design: Design) -> Any:
        """What dropout may depend on: a design's columns, and the strata of any allocation."""
        columns = Basis.of(design, design.factors, self.sample.n_rows).columns
        if self.allocation_weights is None:
            return columns
        scale = np.sqrt(self.sample.n_rows / np.bincount(self.stratum))
        return SplitDesign.of(columns, Indicators(self.stratum, scale))

    def by(self, horizon: float) -> Cohort:
        """Copy the cohort, with its outcomes counted by another horizon."""
        return replace(self, sample=self.sample.by(horizon))

    def arrays(self, rows: Array | None) -> PatientArrays:
        """The weighted patients of one of the `populations`."""
        arrays = PatientArrays.of(self.sample, self._levels[0], self.n_levels)
        if rows is not None and self.allocation_weights is not None:
            weight, presence = arrays.weight * self.allocation_weights, arrays.presence
            arrays = replace(arrays, weight=weight * rows, presence=presence * rows)
        if self.weighs_for_dropout and self.dropout is not None:
            weight = divide(arrays.weight * self.dropout.is_known, self.chances(rows))
            seen, ones = self.sample.observed_events, np.ones(len(weight))
            if self.sample.at_horizon is not None:
                arrays = replace(arrays, weight_before_censoring=arrays.weight)
            return replace(arrays, weight=weight, events=seen, squares=seen, inflation=ones)
        if rows is not None and self.sample.inflation is not None:
            return self._with_own_pseudo_values(arrays, np.flatnonzero(rows))
        return arrays

    def _with_own_pseudo_values(self, arrays: PatientArrays, rows: Array) -> PatientArrays:
        """Censoring is allowed for among the patients who are compared, as they are weighted."""
        sample, follow_up = self.sample, self.sample.follow_up
        assert follow_up is not None
        assert sample.at_horizon is not None
        cell, describe = censoring_groups(sample.arm, sample.arms, sample.designs["modifiers"])
        timed = replace(follow_up, times=follow_up.times[rows], status=follow_up.status[rows]).at(
            sample.at_horizon.horizon,
            cell[rows],
            arrays.count[rows],
            arrays.weight[rows],
            lambda each: f"{describe(each)}, in the strata that are compared",
        )
        outcome, inflation = np.zeros(sample.n_rows), np.ones(sample.n_rows)
        outcome[rows], inflation[rows] = (
            timed.outcome,
            1 if timed.inflation is None else timed.inflation,
        )
        events = outcome * arrays.count
        return replace(arrays, events=events, squares=events * outcome, inflation=inflation)

    def head_counts(self, arrays: PatientArrays) -> Array:
        """The unweighted events and patients of each comparison, treated and then control."""
        is_counted = arrays.presence > 0
        if self.is_missing is not None:
            is_counted &= ~self.is_missing
        events, people = (
            arrays.by_cell(each * is_counted)
            for each in (self.sample.observed_events, arrays.count)
        )
        return np.array([each[cell] for cell in arrays.compared_cells for each in (events, people)])
