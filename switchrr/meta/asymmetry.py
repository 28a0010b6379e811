"""Whether small studies find other effects than large ones.

This is asked of the log odds ratio. On the SR's scale a study's effect and its error both follow
its baseline risk, so the tests would fire wherever small trials enrol sicker patients.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.counts import Counts
from switchrr.core.delta import two_sided_p
from switchrr.core.measures import OR, Scale
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import NEGLIGIBLE
from switchrr.errors import DataWarning, InputError, SmallSampleWarning, listing, warn
from switchrr.tables.pooling.inverse_variance import InverseVariance, InverseVarianceFit
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.revman import peto_parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEWEST_TO_TEST, FEWEST_TO_TRUST = 3, 10
_ADVICE = {
    "Egger": "can raise a false alarm",
    "Peters": "preferred",
    "Harbord": "also suits binary outcomes",
}


class Funnel(NamedTuple):
    """The studies that have a ratio of their own, with their effects and variances on `scale`."""

    scale: Scale
    tables: Counts
    observed: InverseVariance
    has_counts: bool

    @classmethod
    def of(cls, pool: Pool) -> Funnel:
        """On the log OR; or on the review's own scale, if some study's OR is not known."""
        scale, studies = OR if pool.knows(OR) else pool.fit.scale, pool.studies
        if scale is not OR:
            warn(
                DataWarning(
                    f"The odds ratio of {listing(studies.labels[studies.unknown_on(OR)])} is not "
                    f"known without the control risk, so asymmetry is judged on "
                    f"{scale.link_label}. It can then be a false alarm, and only Egger's test can "
                    "be made."
                )
            )
        studies = studies.take(pool.is_informative)
        observed = studies.on(scale, pool.options.ratio_correction)
        return cls(scale, studies.tables, observed, has_counts=not np.any(studies.is_reported))

    def __len__(self) -> int:
        return len(self.observed.estimates)

    def tests(self) -> pd.DataFrame:
        """Regress each study's effect on a measure of its smallness."""
        if len(self) < FEWEST_TO_TEST:
            raise InputError(
                f"A test of asymmetry needs at least {FEWEST_TO_TEST} studies with events, and "
                f"{FEWEST_TO_TRUST} to mean much."
            )
        if len(self) < FEWEST_TO_TRUST:
            warn(
                SmallSampleWarning(
                    f"With fewer than {FEWEST_TO_TRUST} studies a test of funnel asymmetry has "
                    "little power, so finding none tells little."
                )
            )
        rows, without_counts = {}, "" if self.has_counts else "; the other tests need counts"
        for name, (effects, variances, smallness) in self._regressions().items():
            if np.ptp(smallness) < NEGLIGIBLE * smallness.max():
                warn(
                    SmallSampleWarning(
                        f"The studies are all of one size, so {name}'s test is left out."
                    )
                )
            else:
                rows[name] = [
                    *_slope_test(effects, variances, smallness),
                    _ADVICE[name] + without_counts,
                ]
        return pd.DataFrame.from_dict(
            rows, "index", columns=["statistic", "df", "p_value", "advice"]
        )

    def plot(self, pool: Pool, ax: Axes | None) -> Axes:
        """The funnel plot, with the pool's own estimate on this scale."""
        from switchrr.meta.layout.funnel import plot_funnel

        effects, errors = self.observed.estimates, np.sqrt(self.observed.variances)
        return plot_funnel(effects, errors, pool.on(self.scale).mean, self.scale, ax)

    def _regressions(self) -> dict[str, tuple[Array, Array, Array]]:
        effects, variances = self.observed.estimates, self.observed.variances
        egger = {"Egger": (effects, variances, np.sqrt(variances))}
        if not self.has_counts:
            return egger
        events1, n1, events0, n0 = self.tables
        patients, events = n1 + n0, events1 + events0
        spared, (score, information) = patients - events, peto_parts(self.tables)
        return egger | {
            "Peters": (effects, 1 / events + 1 / spared, 1 / patients),
            "Harbord": (score / information, 1 / information, information**-0.5),
        }


def _slope_test(effects: Array, variances: Array, smallness: Array) -> tuple[float, int, float]:
    centred = smallness - np.average(smallness, weights=1 / variances)
    design = np.column_stack([np.ones(len(centred)), centred / np.ptp(centred)])
    fit = InverseVarianceFit.of(
        InverseVariance(effects, variances, design), "common", knapp_hartung=True
    )
    statistic = fit.weighted.coefficients[1] / np.sqrt(fit.covariance[1, 1])
    return statistic, fit.scale.df, float(two_sided_p(statistic, fit.df))
