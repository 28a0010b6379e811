"""Subgroups of a review."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy
from scipy import special

from switchrr.core.counts import Counts
from switchrr.core.delta import two_sided_p
from switchrr.core.measures import MEASURES, SCALES, THETA
from switchrr.core.numerics.tolerances import TINY
from switchrr.data.coding import lookalikes
from switchrr.data.columns import column, levels_of
from switchrr.errors import DataWarning, InputError, listing, option, show, warn
from switchrr.meta.layout.forest import Group, draw, forest_of_studies
from switchrr.meta.report import Chapter, Grouping
from switchrr.meta.review_result import ReviewResult
from switchrr.meta.studies.control_risk import control_risk_among
from switchrr.meta.studies.studies import Studies
from switchrr.results.description import Description
from switchrr.results.forest_rows import Forest, footnotes
from switchrr.tables.pooling.checks import doubts_about
from switchrr.tables.pooling.common_effect import Homogeneity, likely_thetas
from switchrr.tables.pooling.inverse_variance import InverseVariance
from switchrr.tables.pooling.options import PoolingOptions
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.result import pools_table, with_heterogeneity
from switchrr.tables.pooling.scale_fits import CommonLikelihoodFit, ScaleFit
from switchrr.tables.pooling.study_effects import StudyEffects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FACTS = ("Outcome", "Subset", "Method", "Studies", "Zero cells", "Design effects", "Several arms")
_WHOLE_ARM = (
    "An arm that a trial's rows share counts in full in each subgroup, and once in the total. That "
    "makes the test of a difference cautious."
)
_DIP_PRECISION = 1e-3  # of the gap between two subgroups


class SubgroupResult(ReviewResult):
    """A pooled effect for each subgroup. ``effects()`` adds ``studies``, ``tau2`` and ``i2``.

    ``measures()``, ``findings()`` and ``table()`` are those of `MetaResult`, for each subgroup.

    Attributes
    ----------
    difference : tuple
        The test that the subgroups share one effect: ``statistic``, ``df`` and ``p_value``.
    scale : str
        The scale of that test, which is the review's.

    Examples
    --------
    >>> review = srr.meta_analysis(srr.datasets.load("linde2005"))
    >>> review.subgroups("major").difference.df
    1
    """

    def __init__(
        self,
        whole: ReviewResult,
        studies: Studies,
        by: Hashable,
        warnings: list[str],
        has_total: bool = True,
    ) -> None:
        self._whole, self._studies, self._has_total = whole, studies, has_total
        self.alpha, self.warnings = whole.alpha, warnings
        self._codes, levels = _subgroups_of(studies, by, warnings)
        self._parts = [studies.take(self._codes == i) for i in range(len(levels))]
        overall = whole._pools[0]
        self._pools = [Pool(part.effects, overall.options) for part in self._parts]
        for level, part, pool in zip(levels, self._parts, self._pools, strict=True):
            for message in doubts_about(pool, part.control_risk, f" in the subgroup {show(level)}"):
                warn(message, warnings)
        labels = pd.DataFrame({by: levels})
        self._effects = with_heterogeneity(pools_table(labels, self._pools), self._pools)
        self._by, self.scale = by, overall.fit.scale.link_label
        fits = [pool.on(overall.fit.scale) for pool in self._pools]
        self.difference, self._test = _test_difference(fits, overall)

    def _on(self, measure: str) -> SubgroupResult:
        whole: Any = self._whole._on(measure) if self._has_total else self._whole._shown_on(measure)
        return whole.subgroups(self._by)

    def _offers(self) -> list[str]:
        return self._whole._offers()

    def _describe(self, in_full: bool = False) -> Description:
        whole = self._whole._describe()
        title = f"Subgroups of a {whole.title[0].lower()}{whole.title[1:]}"
        facts = {name: text for name, text in whole.facts.items() if name in _FACTS}
        facts["Difference"] = f"{self.difference} ({self._test})"
        about = replace(super()._describe(in_full), title=title, facts=facts)
        if not in_full:
            return about
        by_regime = (
            "Each subgroup's τ² and I² are on the scale of its own regime: log RR, or −log SR."
        )
        notes = [by_regime] if self._is_on_theta else []
        names = pd.DataFrame({"study": self._studies.labels, "code": self._codes}).drop_duplicates()
        if names["study"].duplicated().any():
            notes.append(
                "Some studies are in several subgroups. The test of a difference takes their rows "
                "as separate patients."
            )
        if self._studies.is_shared.any():
            notes.append(_WHOLE_ARM)
        return replace(about, notes=notes + about.notes)

    @property
    def _in_tables(self) -> ReviewResult:
        return _WithTotal(self, self._whole) if self._has_total else self

    def _grouping(self) -> Grouping:
        table = self.table(self._measures[:1])
        notes = [_WHOLE_ARM] if self._studies.is_shared.any() else []
        return Grouping(
            self._by, replace(table, notes=notes), self._forest, self._pools, self._test
        )

    def _chapters(self, subgroups: list[Any]) -> list[Chapter]:
        if subgroups:
            raise InputError(
                f"These are subgroups already. Pass {option.subgroups} to the review's save()."
            )
        whole, groupings = self._whole, [self._grouping()]
        if self._has_total:
            return [whole._chapters([])[0]._replace(groupings=groupings)]
        title = whole._parts[0].outcome
        return [
            Chapter(
                title,
                studies=self._studies,
                pool=None,
                forest=None,
                groupings=groupings,
                notes=[],
                warnings=self.warnings,
            )
        ]

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        return {"forest": self._plot_forest} | super()._plot_kinds()

    def _plot_forest(self, ax: Axes | None, **options: Any) -> Axes:
        review = self._drawn_on(options, [self._studies])
        return draw(review._forest(footnotes(review.warnings), **options), ax)

    def _forest(self, warnings: list[str], **options: Any) -> Forest:
        by, whole = self._effects.columns[0], self._whole
        # An export's split studies have no weight in the total, which has them whole.
        is_part = self._studies is whole._parts[0]
        groups = [
            Group(
                name if isinstance(name, str) else f"{by} = {name}",
                self._parts[code],
                self._pools[code],
                self._codes == code if is_part else None,
            )
            for code, name in enumerate(self._effects[by].tolist())
        ]
        if (unplaced := self._codes < 0).any():
            members = unplaced if is_part else None
            groups.append(Group("In no subgroup", self._studies.take(unplaced), None, members))
        total = Group("", whole._parts[0], whole._pools[0]) if self._has_total else None
        notes = [f"Difference between subgroups: {self.difference} ({self._test})."]
        if not is_part:
            notes.append("Weights are those within each subgroup.")
        return forest_of_studies(total, groups, notes + warnings, **options)


class _WithTotal(ReviewResult):
    """The subgroups, and under them the whole review."""

    def __init__(self, groups: ReviewResult, whole: ReviewResult) -> None:
        self.alpha = whole.alpha
        self._parts, self._pools = [*groups._parts, *whole._parts], [*groups._pools, *whole._pools]
        names = groups._effects.iloc[:, 0]
        labels = pd.DataFrame({names.name: [*map(str, names), "All studies"]})
        self._effects = pools_table(labels, self._pools)


def _subgroups_of(studies: Studies, by: Hashable, warned: list[str]) -> tuple[Any, list[Any]]:
    """Each study's subgroup, or −1, and the subgroups' names."""
    values = column(studies.frame, by, "the subgroup analysis")
    codes, levels = levels_of(values)
    if not levels:
        raise InputError(f"No study has a value of {show(by)}. Name another column.")
    for message in [*lookalikes(by, levels), *control_risk_among({by: values}, studies.tables)]:
        warn(message, warned)
    if (codes < 0).any():
        warn(
            DataWarning(
                f"In no subgroup, as {show(by)} is missing: {listing(studies.labels[codes < 0])}."
            ),
            warned,
        )
    declared = [
        *getattr(values.array, "categories", []),
        *levels_of(column(studies.source[studies.absent], by))[1],
    ]
    if empty := [level for level in dict.fromkeys(declared) if level not in levels]:
        warn(DataWarning(f"No study with counts is in the subgroup {listing(empty)}."), warned)
    return codes, levels


def _test_difference(fits: Sequence[ScaleFit], overall: Pool) -> tuple[Homogeneity, str]:
    """Q between the subgroups' estimates on one scale; the likelihood ratio if some have none."""
    df, label, measure = len(fits) - 1, fits[0].scale.link_label, overall.options.measure
    values, errors = np.array([(fit.mean, fit.plain_std_error) for fit in fits]).T
    if overall.exact:
        return Homogeneity.of(_least_misfit(fits), df), f"profile likelihood on {label}"
    if overall.options.method != "ml" and np.all(np.isfinite(values + errors) & (errors > 0)):
        return InverseVariance(values, errors**2).cochran(), f"Q on {label}"
    parts = [fit.studies.tables for fit in fits]
    joint, *separate = (
        _least_deviance(each, measure) for each in [Counts(*np.hstack(parts)), *parts]
    )
    return Homogeneity.of(
        joint - sum(separate), df
    ), f"likelihood ratio on {MEASURES[measure].label}"


def _least_deviance(tables: Counts, measure: str) -> float:
    if MEASURES[measure] is THETA:
        return float(tables.deviance_at(likely_thetas(tables)[0]).sum())
    studies = StudyEffects(tables, np.arange(len(tables.n1)))
    return CommonLikelihoodFit(studies, SCALES[measure], PoolingOptions("ml")).least_deviance


def _least_misfit(fits: Sequence[ScaleFit]) -> float:
    """The least sum of squared z that one mean leaves, each z having its subgroup's own p-value."""

    def misfit(mean: float) -> float:
        p_values = [two_sided_p(fit.statistic(mean), fit.df) for fit in fits]
        return float(np.sum(special.ndtri(np.maximum(p_values, TINY) / 2) ** 2))

    end = fits[0].scale.end
    means = np.unique(np.clip([fit.mean for fit in fits], -end, end))
    # With few studies a z grows ever more slowly, so the sum can dip beside each subgroup's mean.
    dips = [
        scipy.optimize.minimize_scalar(
            misfit, bounds=ends, options={"xatol": _DIP_PRECISION * np.ptp(ends)}
        ).fun
        for ends in itertools.pairwise(means)
    ]
    return min([*dips, *map(misfit, means)])
