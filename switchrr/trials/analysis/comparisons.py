"""One outcome compared between arms, in everyone or in each level of one variable.

Rows run through the levels for each active arm.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from switchrr.core.comparison import RiskComparison
from switchrr.core.counts import Counts
from switchrr.core.numerics.arrays import Array, group_rows, repeats
from switchrr.data.formulas.design_basis import Basis, dropped_columns
from switchrr.data.formulas.size_limits import check_size
from switchrr.data.sample import Sample
from switchrr.errors import InputError, SwitchWarning, listing
from switchrr.tables.crude import crude_risks
from switchrr.tables.patient_arrays import EstimatedRisks, PatientArrays
from switchrr.trials.analysis.cohort import Cohort
from switchrr.trials.estimators.interaction import p_interaction
from switchrr.trials.estimators.standardisation import standardised_risks

# Risks that differ by less than this share are equal but for rounding.
_EQUAL = 1e-9


@dataclass(frozen=True)
class Analysis:
    """The comparisons of one cohort. ``cohort.labels`` names its levels.

    Attributes
    ----------
    counts : Counts
        The unweighted 2×2 table of each row.
    is_adjusted : array of bool
        The rows whose risks are standardised.
    is_left_crude : array of bool
        Those that should have been, and could not be.
    dropped_columns : list of str
        Warnings of the formula's columns that add nothing.
    """

    cohort: Cohort
    risks: EstimatedRisks
    counts: Counts
    alpha: float
    is_adjusted: Array
    is_left_crude: Array
    dropped_columns: list[SwitchWarning]
    _p_interactions: dict[str, Array] = field(default_factory=dict, init=False, compare=False)

    def __len__(self) -> int:
        return len(self.is_adjusted)

    @property
    def sample(self) -> Sample:
        return self.cohort.sample

    @cached_property
    def comparison(self) -> RiskComparison:
        comparison = self.risks.comparison
        risk1, risk0 = comparison.risks[:2]
        is_equal = np.abs(risk1 - risk0) < _EQUAL * np.minimum(risk0, 1 - risk0)
        return replace(
            comparison, risks=comparison.risks._replace(risk1=np.where(is_equal, risk0, risk1))
        )

    @property
    def is_estimable(self) -> Array:
        return ~np.isnan(self.risks.comparison.risks.risk1)

    @property
    def counts_clusters_as_patients(self) -> bool:
        """Whether some row's clusters do not show their variance."""
        return not self.risks.is_sound[self.is_estimable].all()

    def p_interaction(self, measure: str) -> Array:
        """In each row, the test that its arm has one value of the measure in all levels."""
        if measure not in self._p_interactions:
            self._p_interactions[measure] = self._test_interaction(measure)
        return self._p_interactions[measure]

    def _test_interaction(self, measure: str) -> Array:
        arm, p_values = np.arange(len(self)) // self.cohort.n_levels, []
        for rows in (np.flatnonzero(self.is_estimable & (arm == each)) for each in np.unique(arm)):
            by_cluster = None if self.risks.by_cluster is None else self.risks.by_cluster[:, rows]
            p_values.append(p_interaction(self.comparison.take(rows), measure, by_cluster))
        return np.full(len(arm), np.nan) if self.sample.is_constant else np.array(p_values)[arm]


def analyse(cohort: Cohort, alpha: float, may_adjust: bool = True) -> tuple[Analysis, Analysis]:
    """The crude analysis, and the adjusted one. Without covariates they are the same."""
    adjusts = may_adjust and bool(cohort.sample.designs["formula"].factors)
    by_kind: list[EstimatedRisks] = []
    counts, dropped = (
        np.zeros((4, cohort.n_levels * len(cohort.sample.arms.active))),
        list[SwitchWarning](),
    )
    for arms, rows in cohort.populations():
        arrays, is_own = cohort.arrays(rows), np.repeat(arms, cohort.n_levels)
        counts[:, is_own] = cohort.head_counts(arrays)[:, is_own]
        own = [crude_risks(arrays)]
        if adjusts:
            merged, basis = _with_covariates(arrays, cohort.sample)
            own.append(standardised_risks(merged, basis.columns))
            names = cohort.sample.designs["formula"].names
            dropped = dropped_columns(names, ~basis.rank.kept, basis.rank.empty)
        own = list(map(arrays.capped, own))
        by_kind = [old.replaced(is_own, new) for old, new in zip(by_kind or own, own, strict=True)]
    table = Counts(*counts.round().astype(np.int64))
    nowhere = np.zeros(len(table.n1), dtype=bool)
    crude = Analysis(
        cohort,
        risks=by_kind[0],
        counts=table,
        alpha=alpha,
        is_adjusted=nowhere,
        is_left_crude=nowhere,
        dropped_columns=[],
    )
    if not adjusts:
        return crude, crude
    is_adjusted = by_kind[1].is_sound
    best = by_kind[0].replaced(is_adjusted, by_kind[1])
    is_left_crude = crude.is_estimable & ~is_adjusted
    return crude, Analysis(
        cohort,
        risks=best,
        counts=table,
        alpha=alpha,
        is_adjusted=is_adjusted,
        is_left_crude=is_left_crude,
        dropped_columns=dropped,
    )


def _with_covariates(arrays: PatientArrays, sample: Sample) -> tuple[PatientArrays, Basis]:
    """The records, merged where that pays, and the formula's columns in them."""
    design = sample.designs["formula"]
    factors = design.factors
    check_size(sample.n_rows, 0, "The model", with_codes=len(design.names) + len(arrays.mass))
    keys = [arrays.cell, *design.keys(), arrays.weight, arrays.presence]
    keys += [] if arrays.cluster is None else [arrays.cluster]
    if all(map(repeats, keys)):
        group, member = group_rows(keys, sample.n_rows)
        arrays, factors = arrays.merged(group, member), design.take(member)
    basis = Basis.of(design, factors, len(arrays.arm))
    if all(basis.spans(arrays.arm == arm) for arm in range(1, arrays.n_arms)):
        raise InputError(
            f"{listing(design.formula.columns)} determine the treatment, so its effect cannot be "
            "told from theirs. Take out of the formula any identifier, and whatever repeats the "
            "treatment."
        )
    return arrays, basis
