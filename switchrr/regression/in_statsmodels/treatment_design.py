"""A statsmodels model's design, as it would be if every patient were in one arm."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.basis import Rank, cholesky_factor
from switchrr.core.numerics.tolerances import HALF_THE_DIGITS, NEGLIGIBLE
from switchrr.data.coding import Arms, code_arms
from switchrr.data.columns import clean, levels_of
from switchrr.errors import DataWarning, InputError, SwitchWarning, listing, show, suggestion
from switchrr.regression.in_statsmodels.internals import ModelView

# A column is taken to describe one arm if chance would confine it there less often than this.
_BEYOND_CHANCE = 1e-6


@dataclass(frozen=True)
class TreatmentDesign:
    """The design of a model with two arms.

    Attributes
    ----------
    arm : array (rows)
        1 for the treated, and 0 for the controls.
    observed : array (rows, columns)
    moved : array of int
        The columns that change with the treatment.
    if_in_arm : array (2, rows, moved columns)
        Those columns if everyone were a control, and if everyone were treated.
    """

    arms: Arms
    arm: Array
    observed: Array
    names: list[Any]
    moved: Array
    if_in_arm: Array

    @classmethod
    def of(cls, model: ModelView, treatment: Hashable, control: Any) -> TreatmentDesign:
        """Find the treatment in a model, and refuse one whose effect the model cannot show."""
        observed = model.design
        read = _from_columns if model.formula is None else _from_formula
        values, by_level = read(model, treatment)
        moved = np.flatnonzero(np.any(by_level[0] != by_level[1], axis=0))
        if not len(moved):
            raise _not_in_model(treatment, model.column_names)
        by_level, level = by_level[:, :, moved], levels_of(values)[0]
        rebuilt = np.where(level[:, None] == 1, by_level[1], by_level[0])
        if rebuilt.shape != observed[:, moved].shape or not np.allclose(
            rebuilt, observed[:, moved]
        ):
            raise _not_rebuilt(treatment)
        arm, arms = _coded_arms(values, control, by_level)
        if_in_arm = by_level if arm[0] == level[0] else by_level[::-1]
        design = cls(arms, arm, observed, model.column_names, moved, if_in_arm)
        design._refuse_unless_estimable()
        return design

    def under(self, arm: int) -> Array:
        """The design if everyone were in one arm."""
        design = self.observed.copy()
        design[:, self.moved] = self.if_in_arm[arm]
        return design

    @property
    def has_interactions(self) -> bool:
        """Whether the treatment changes some rows' design otherwise than others'."""
        return bool(np.ptp(self.if_in_arm[1] - self.if_in_arm[0], axis=0).max() > NEGLIGIBLE)

    def _refuse_unless_estimable(self) -> None:
        n_columns, name = self.observed.shape[1], show(self.arms.column)
        upper = cholesky_factor(np.column_stack([self.observed, np.ones(len(self.arm)), self.arm]))
        if Rank.of(upper).kept[n_columns:].any():
            raise InputError(
                f"The model needs an intercept, and {name} as a term by itself. Without them it "
                "does not reproduce each arm's events, and θ is biased. Add both; for arrays, "
                "use sm.add_constant."
            )
        change = np.zeros((1, n_columns))
        change[0, self.moved] = np.mean(self.if_in_arm[1] - self.if_in_arm[0], axis=0)
        if not Rank.of(upper[:, :n_columns]).estimable(change).all():
            raise InputError(
                f"The effect of {name} cannot be told from the other terms. Take out whatever "
                "repeats the treatment, and any interaction with a level that has only one arm."
            )

    def cautions(self) -> Iterator[SwitchWarning]:
        """Warnings about columns that are held fixed, yet seem to describe the treatment."""
        for arm, (who, others) in enumerate([("controls", "treated"), ("treated", "controls")]):
            own, other = self.observed[self.arm == arm], self.observed[self.arm != arm]
            n_unlike = np.sum(own != other[0], axis=0) * (np.ptp(other, axis=0) == 0)
            n_unlike[self.moved] = 0
            suspect = np.flatnonzero(np.mean(self.arm == arm) ** n_unlike < _BEYOND_CHANCE)
            if len(suspect):
                yield (
                    DataWarning(
                        f"{listing(self.names[i] for i in suspect)} varies among the {who} but not "
                        f"among the {others}, as a dose or a product with the treatment does. It "
                        "is held fixed when the arms are compared, so θ leaves its effect out. "
                        "Take it out, or write it in a formula as an interaction with the "
                        "treatment."
                    )
                )


def _not_in_model(treatment: Hashable, known: Any) -> InputError:
    return InputError(
        f"treatment={show(treatment)} is not in the model. Add it as a term, as in "
        f'"y ~ {treatment} + age", or correct the name. {suggestion(treatment, known)}'
    )


def _not_rebuilt(treatment: Hashable) -> InputError:
    return InputError(
        f"The model's terms in {show(treatment)} cannot be worked out again from its data. Either "
        "the data have changed since the model was set up, or a term depends on other rows or on "
        "values outside the data. Make such terms columns, and set the model up again."
    )


def _refuse_unless_two_arms(values: pd.Series) -> None:
    levels = levels_of(values)[1]
    if len(levels) == 1:
        raise InputError(
            f"{show(values.name)} is {listing(levels)} in every row: there is one arm only. "
            "Include the other arm's rows."
        )
    if len(levels) > 2:
        raise InputError(
            f"SwitchBinomial has one regime, so it compares two arms, and {show(values.name)} has "
            f"{listing(levels)}. Keep two of them, or use srr.glm, which gives each arm its own θ."
        )


def _from_formula(model: ModelView, treatment: Hashable) -> tuple[pd.Series, Array]:
    """The treatment's column, and the formula's design under each of its two levels."""
    frame = model.frame
    if treatment not in frame.columns:
        raise _not_in_model(treatment, frame.columns)
    if not model.formula_mentions(treatment):
        raise _not_in_model(treatment, model.column_names)
    values = clean(frame[treatment])
    if values.isna().any() or len(values) != len(model.design):
        raise _not_rebuilt(treatment)
    _refuse_unless_two_arms(values)
    level, designs = levels_of(values)[0], []
    for code in (0, 1):
        alike = frame.copy(deep=False)
        alike[treatment] = frame[treatment].array.take(
            np.full(len(frame), np.argmax(level == code))
        )
        try:
            designs.append(model.formula_design(alike))
        except RuntimeError:
            raise
        except Exception as error:  # each formula engine has errors of its own
            raise _not_rebuilt(treatment) from error
    return values, np.array(designs)


def _from_columns(model: ModelView, treatment: Hashable) -> tuple[pd.Series, Array]:
    """The treatment's column, and a design of arrays under each of its two levels.

    Nothing says which columns are interactions, so they are recognised by their values: the
    product of another column with the treatment, or with the indicator of either arm.
    """
    design, names = model.design, model.column_names
    if treatment not in names:
        raise _not_in_model(treatment, names)
    values = clean(pd.Series(design[:, names.index(treatment)], name=treatment))
    _refuse_unless_two_arms(values)
    level, levels = levels_of(values)
    factors = np.column_stack([np.ones(len(design)), design])
    # Random sums find the few pairs of columns that are worth comparing in full.
    probe = np.random.default_rng(0).random(len(design))
    sums, by_level, is_product = probe @ design, np.array([design, design]), [False] * len(names)
    for multipliers in np.array([levels, (0, 1), (1, 0)], dtype=float):
        product_sums = (probe * multipliers[level]) @ factors
        alike = np.isclose(sums[:, None], product_sums, HALF_THE_DIGITS, 0) & (sums != 0)[:, None]
        # Under the codes ±1 each of two columns is the other's product, so the earlier one is
        # taken as the factor. The constant comes first of all.
        for factor, column in np.argwhere(alike.T):
            is_free = not is_product[column] and not (factor and is_product[factor - 1])
            product = multipliers[level] * factors[:, factor]
            if is_free and factor != column + 1 and np.allclose(design[:, column], product):
                by_level[:, :, column] = multipliers[:, None] * factors[:, factor]
                is_product[column] = True
    return values, by_level


def _coded_arms(values: pd.Series, control: Any, by_level: Array) -> tuple[Array, Arms]:
    """Number the arms. A control that is neither named nor recognised is the model's reference."""
    try:
        return code_arms(values, control)
    except InputError:
        is_reference = ~by_level.any(axis=(1, 2))
        if control is not None or not (is_reference.any() or values.dtype.kind in "if"):
            raise
    # A slope compares the higher number with the lower.
    return code_arms(values, levels_of(values)[1][np.argmax(is_reference)])
