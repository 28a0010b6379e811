"""Subgroups of a review."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from switchrr.core.arrays import Array
from switchrr.core.common_effect import Homogeneity, likely_thetas
from switchrr.data.coding import lookalikes
from switchrr.data.columns import by_plain_name, column, levels_of
from switchrr.errors import InputError, listing, show, warn
from switchrr.meta.diagnostics import conflicts
from switchrr.meta.pooling import SCALE_NAMES, Pool, pools_table
from switchrr.meta.random_effects import InverseVariance
from switchrr.meta.studies import Studies
from switchrr.results.theta_result import ThetaResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SubgroupResult(ThetaResult):
    """A pooled θ for each subgroup. ``effects()`` adds ``studies``, ``tau2`` and ``i2``.

    Attributes
    ----------
    difference : tuple
        The test that the subgroups share one effect: ``statistic``, ``df`` and ``p_value``.

    Examples
    --------
    >>> review = srr.meta_analysis(srr.datasets.load("bcg"))
    >>> review.subgroups("allocation").difference.df
    2
    """

    _title = "Subgroups of a meta-analysis"

    def __init__(
        self,
        whole: ThetaResult,
        plot_forest: Callable[..., Axes],
        studies: Studies,
        pool: Pool,
        by: Hashable,
    ) -> None:
        self._whole, self._plot_whole = whole, plot_forest
        self.alpha, self.warnings = whole.alpha, list(whole.warnings)
        by = by_plain_name(studies.frame).get("subgroup") if by is None else by
        if by is None:
            raise InputError(
                f"Name the column of subgroups, from {listing(studies.frame.columns, 20)}."
            )
        values = column(studies.frame, by, "the subgroup analysis")
        self._codes, levels = levels_of(values)
        if not levels:
            raise InputError(f"No study has a value of {show(by)}. Name another column.")
        for message in lookalikes(by, levels):
            warn(message, self.warnings)
        if (self._codes < 0).any():
            unplaced = listing(studies.labels[self._codes < 0])
            warn(f"In no subgroup, as {show(by)} is missing: {unplaced}.", self.warnings)
        declared = [
            *getattr(values.array, "categories", []),
            *levels_of(column(studies.source[studies.absent], by))[1],
        ]
        if empty := [level for level in dict.fromkeys(declared) if level not in levels]:
            warn(f"No study with counts is in the subgroup {listing(empty)}.", self.warnings)
        parts = [studies.take(self._codes == i) for i in range(len(levels))]
        pools = [Pool(part.tables, pool.options) for part in parts]
        for level, each in zip(levels, pools, strict=True):
            for message in conflicts(each, f" in the subgroup {show(level)}"):
                warn(message, self.warnings)
        self._baselines = np.array([part.control_risk for part in parts])
        self._effects = pools_table(pd.DataFrame({by: levels}), pools)
        self.difference, self._tested_on = _test_difference(
            pools, Pool(studies.tables.take(self._codes >= 0), pool.options), pool.side
        )

    def _control_risks(self) -> Array:
        return self._baselines

    def _facts(self) -> dict[str, str]:
        facts = self._whole._facts()
        kept = {
            name: facts[name]
            for name in ("Outcome", "Method", "Studies", "Zero cells")
            if name in facts
        }
        return kept | {"Difference": f"{self.difference} ({self._tested_on})"}

    def _notes(self) -> list[str]:
        return ["Each subgroup's τ² and I² are on the scale of its own regime."]

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        return {"forest": self._plot_forest} | super()._plot_kinds()

    def _plot_forest(self, ax: Axes | None) -> Axes:
        footnote = f"Difference between subgroups: {self.difference}."
        return self._plot_whole(ax, (self._codes, self._effects), footnote)


def _test_difference(pools: list[Pool], together: Pool, side: int) -> tuple[Homogeneity, str]:
    """Q between the subgroups' estimates on one scale; the likelihood ratio if some have none."""
    values, errors = np.array([each.link_estimate(side) for each in pools], dtype=float).T
    if together.options.method != "ml" and np.all(
        np.isfinite(values) & (errors > 0) & np.isfinite(errors)
    ):
        return InverseVariance(values, errors**2).cochran(), f"Q on {SCALE_NAMES[side]}"
    joint, *separate = (
        each.tables.deviance_at(likely_thetas(each.tables)[0]).sum() for each in [together, *pools]
    )
    return Homogeneity.of(joint - sum(separate), len(pools) - 1), "likelihood ratio"
