"""From a sample to a likelihood: equal rows merged, redundant columns dropped."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from switchrr.core.numerics.arrays import Array, group_rows, repeats
from switchrr.core.numerics.basis import Rank, cholesky_factor, orthonormalise, upper_factor
from switchrr.core.numerics.elimination import FEWEST_LEVELS
from switchrr.core.numerics.split_design import Indicators, SplitDesign, add_products, row_blocks
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, ROUNDING
from switchrr.data.all_rows import AllRows
from switchrr.data.columns import column, numbers_in, refuse_rows
from switchrr.data.formulas.design import Factors, WidenedDesign
from switchrr.data.formulas.design_basis import Basis, dropped_columns
from switchrr.data.formulas.size_limits import check_size
from switchrr.data.sample import Sample
from switchrr.errors import DataWarning, InputError, listing, option, show, warn
from switchrr.regression.solvers.likelihood import Likelihood

# A column of which the baseline leaves less than this share lies within it.
_SPANNED = 1e-7


class Problem:
    """A regression in the solver's coordinates, and the way back to the user's.

    Rows are merged when they agree in the arm, both designs and any `other_keys`. With `widen`,
    the baseline gains whatever it lacks of an intercept and the modifiers' own columns.

    Attributes
    ----------
    likelihood : Likelihood
    row : array
        For each row of the sample, the likelihood's row that holds it.
    member : array or slice
        For each row of the likelihood, one row of the sample.
    to_user : array
        Turns the solver's parameters into the reported ones.
    dropped, added : list of str
        The columns that were redundant, and those that `widen` brought in.
    """

    def __init__(
        self, sample: Sample, other_keys: Sequence[Array] = (), widen: bool = False
    ) -> None:
        self.sample = sample
        self.baseline, self.modifiers = sample.designs["formula"], sample.designs["modifiers"]
        self._n_given = len(self.baseline.names) if widen else None
        if widen:
            self.baseline = WidenedDesign(self.baseline, self.modifiers)
        self.known_baseline = sample.request.baseline
        self.cautions = [*sample.cautions(), *AllRows(sample).about_those_left_out()]
        offset = None
        if self.known_baseline is not None:
            offset = self.known_logit(sample.columns[self.known_baseline], sample.rows)
        if offset is not None and self.baseline.factors:
            raise InputError(
                f"With {option.baseline} the baseline risk is known, so the formula takes no "
                f'covariates. Write "{self.baseline.formula.text.split("~")[0]}~ 1".'
            )
        events, nonevents = sample.weighted(sample.events), sample.weighted(sample.nonevents)
        keys = [sample.arm, *self.baseline.keys(), *self.modifiers.keys(), *other_keys]
        keys += [] if offset is None else [offset]
        self.member: Any = slice(None)
        n_rows = sample.n_rows
        if all(map(repeats, keys)):
            self.row, self.member = group_rows(keys, n_rows)
            events, nonevents = np.bincount(self.row, events), np.bincount(self.row, nonevents)
            n_rows = len(events)

        if offset is None:
            basis = Basis.of(self.baseline, self.baseline.take(self.member), n_rows)
        else:
            basis = Basis.of_matrix(np.empty((n_rows, 0), order="F"))
        base, base_rank, base_to_user = basis
        cells, cell = self._cells(n_rows)
        self._find_ranks(base, base_rank, cells, cell)
        cells, cell, effect_to_user = _cell_coordinates(cells[:, self.effect_rank.kept], cell)
        self.to_user = np.zeros((len(self.names), len(self.names)))
        self.to_user[: len(base), : len(base)] = base_to_user()
        self.to_user[len(base) :, len(base) :] = effect_to_user
        offset = None if offset is None else offset[self.member]
        self.likelihood = Likelihood(base, cells, cell, events, nonevents, offset)

    @cached_property
    def row(self) -> Array:
        return np.arange(self.sample.n_rows)

    @cached_property
    def widened(self) -> Problem:
        """This problem with an intercept and the modifiers' main effects added to the baseline."""
        if {(), *self.modifiers.formula.terms} <= set(self.baseline.formula.terms):
            return self
        self.refuse_doses("the robust fit")
        return Problem(self.sample, widen=True)

    def refuse_doses(self, method: str) -> None:
        """Refuse modifiers that describe the treatment, and not the patient."""
        if doses := self.varying_in_treated_only():
            raise InputError(
                f"The modifier {listing(doses)} varies among the treated but not among the "
                f"controls, as a dose does, and {method} compares like with like. Make each "
                "dose an arm of the treatment."
            )

    def warn_of_controls_dose(self, rows: pd.DataFrame, warned: list[str] | None = None) -> None:
        """Warn if new rows are to be treated at a dose that only the controls had."""
        for name in self.varying_in_treated_only():
            values, is_control = self.sample.columns[name], self.sample.arm == 0
            none = values[is_control].iloc[0]
            if (column(rows, name) == none).any() and not (values[~is_control] == none).any():
                warn(
                    DataWarning(
                        f"Some rows have {name} = {show(none)}, which only the controls had, and "
                        "are counted as treated at that dose. Give each row the dose that it would "
                        "get."
                    ),
                    warned,
                )

    def varying_in_treated_only(self) -> list[Hashable]:
        """The modifiers' columns that describe the treatment, not the patient."""
        columns, controls = self.sample.columns, self.sample.arm == 0
        return [
            name
            for name in self.modifiers.formula.columns
            if columns[name][controls].nunique() == 1 and columns[name][~controls].nunique() > 1
        ]

    @property
    def arm(self) -> Array:
        """The arm of each row of the likelihood."""
        return self.sample.arm[self.member]

    def arm_design(self) -> Array:
        """The effect design that one θ for each active arm would have."""
        return np.eye(len(self.sample.arms.levels))[self.arm, 1:]

    def known_logit(self, risks: pd.Series, rows: pd.Index) -> Array:
        """The logit of known baseline risks."""
        risk = numbers_in(risks, rows)
        refuse_rows(
            (risk <= 0) | (risk >= 1),
            rows,
            f"The baseline {show(self.known_baseline)} is not strictly between 0 and 1",
            risk,
            "Write 5% as 0.05, and give a risk score's floor in place of 0.",
        )
        return special.logit(risk)

    def _all_base_columns(self, factors: Factors, n_rows: int) -> Array:
        if self.known_baseline is not None:
            return np.empty((n_rows, 0), order="F")
        return self.baseline.matrix(factors, n_rows)

    def all_effect_columns(self, factors: Factors, arm: Array) -> Array:
        """The effect design: each active arm has its own copy of the modifiers' columns."""
        n_active = len(self.sample.arms.active)
        check_size(len(arm), n_active * len(self.modifiers.names), "The effect model")
        modifiers = self.modifiers.matrix(factors, len(arm))
        return np.hstack([np.where(arm[:, None] == i + 1, modifiers, 0) for i in range(n_active)])

    def _cells(self, n_rows: int) -> tuple[Array, Array]:
        if not self.modifiers.formula.terms:
            raise InputError(
                f"modifiers has no terms. For one common θ write {option.modifiers:1}."
            )
        arm = self.arm
        if not self.modifiers.factors:
            return np.eye(len(self.sample.arms.active)), arm - 1
        treated = np.flatnonzero(arm)
        rows = treated if isinstance(self.member, slice) else self.member[treated]
        keys = [key[rows] for key in (self.sample.arm, *self.modifiers.keys())]
        group, member = group_rows(keys, len(rows))
        cell = np.full(n_rows, -1)
        cell[treated] = group
        rows = rows[member]
        return self.all_effect_columns(self.modifiers.take(rows), self.sample.arm[rows]), cell

    def _find_ranks(self, base: Any, base_rank: Rank, cells: Array, cell: Array) -> None:
        """Drop effect columns that repeat each other, or that the baseline already spans."""
        self.base_rank = base_rank
        self.effect_rank = Rank.of(_factor_beyond(base, cells, cell))
        if not self.effect_rank.kept.any():
            raise InputError(
                f"{listing(self.baseline.formula.columns)} determine the treatment, "
                "so its effect cannot be told from theirs. Take out of the formula any identifier, "
                "and whatever repeats the treatment."
            )
        base_names = [] if self.known_baseline is not None else self.baseline.names
        base_terms = self.baseline.term_of_column[: len(base_names)]
        names = np.array([*base_names, *self._effect_names(self.modifiers.names)], dtype=object)
        terms = [*base_terms, *self._effect_names(self.modifiers.term_of_column, by_arm=False)]
        kept = np.append(base_rank.kept, self.effect_rank.kept)
        empty = np.append(base_rank.empty, ~cells.any(axis=0))
        self.names, self.terms = list(names[kept]), list(np.array(terms, dtype=object)[kept])
        added = np.zeros(len(kept), dtype=bool)
        added[len(base_names) if self._n_given is None else self._n_given : len(base_names)] = True
        self.added, dropped = list(names[added & kept]), ~added & ~kept
        self.dropped = list(names[dropped])
        self.cautions += dropped_columns(names, dropped, empty)

    def _effect_names(self, modifiers: list[str], by_arm: bool = True) -> list[str]:
        arms = self.sample.arms
        is_indicator = [str(level) for level in arms.levels] in (["0", "1"], ["False", "True"])
        prefixes = [
            f"{arms.column}[T.{level}]" if by_arm and not is_indicator else str(arms.column)
            for level in arms.active
        ]
        return [
            prefix if name == "Intercept" else f"{prefix}:{name}"
            for prefix in prefixes
            for name in modifiers
        ]

    def base_rows(self, factors: Factors, n_rows: int) -> Array:
        """Baseline design rows in the solver's coordinates; NaN where not estimable."""
        split = self.likelihood.n_base
        rows = self._all_base_columns(factors, n_rows)
        return self.base_rank.reduced(rows) @ self.to_user[:split, :split]

    def effect_rows(self, factors: Factors, arm: Array) -> Array:
        """Effect design rows in the solver's coordinates; NaN where not estimable."""
        split = self.likelihood.n_base
        rows = self.effect_rank.reduced(self.all_effect_columns(factors, arm))
        rows = rows @ self.to_user[split:, split:]
        rows[np.abs(rows) < ROUNDING] = 0
        return rows

    def user_design(self) -> Array:
        """The columns of `names`, in the sample's rows."""
        base = self._all_base_columns(self.baseline.factors, self.sample.n_rows)
        effect = self.all_effect_columns(self.modifiers.factors, self.sample.arm)
        return np.hstack([base[:, self.base_rank.kept], effect[:, self.effect_rank.kept]])


def _factor_beyond(base: Any, cells: Array, cell: Array) -> Array:
    """`cholesky_factor` of what the baseline's columns leave of the effect design."""
    n_rows = len(cell)
    sizes = np.bincount(cell + 1, minlength=len(cells) + 1)[1:]
    upper = cholesky_factor(cells * np.sqrt(sizes)[:, None])
    rank = Rank.of(upper)
    padded = np.append(cells.T, np.zeros((cells.shape[1], 1)), axis=1)
    overlap = np.zeros((len(base), cells.shape[1]))
    if len(cells) > FEWEST_LEVELS and len(cells) <= 2 * cells.shape[1]:
        by_cell, marks = np.zeros((len(base), len(cells))), Indicators(cell, np.ones(len(cells)))
        add_products(by_cell, base, np.full(n_rows, 1 / n_rows), SplitDesign.of(marks))
        overlap = by_cell @ cells
    else:
        for rows in row_blocks(base):
            overlap += base[:, rows] @ padded.take(cell[rows], axis=1).T / n_rows
    whitened = np.linalg.solve(upper_factor(upper[:, rank.kept]).T, overlap.T[rank.kept])
    if whitened.size == 0 or n_rows * np.linalg.norm(whitened, 2) ** 2 < 1 - HALF_THE_DIGITS:
        return upper
    rest = padded.T[cell] - base.T @ overlap
    rest[:, np.linalg.norm(rest, axis=0) < _SPANNED * np.linalg.norm(upper, axis=0)] = 0
    return cholesky_factor(rest)


def _cell_coordinates(cells: Array, cell: Array) -> tuple[Array, Array, Array]:
    """Merge equal cells, and choose parameters: one a cell if there are enough of them."""
    n_effects = cells.shape[1]
    if len(cells) > n_effects:
        touched = np.flatnonzero(cells.any(axis=1))
        group, member = group_rows(list(cells[touched].T), len(touched))
        renumbered = np.full(len(cells) + 1, -1)
        renumbered[touched] = group
        cells, cell = cells[touched[member]], renumbered[cell]
    if len(cells) == n_effects:
        return np.eye(n_effects), cell, np.linalg.inv(cells)
    cells = np.asfortranarray(cells)
    columns, to_user = orthonormalise(cells, cholesky_factor(cells), np.ones(n_effects, dtype=bool))
    return np.ascontiguousarray(columns.T), cell, to_user
