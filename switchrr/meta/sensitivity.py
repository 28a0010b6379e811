"""A review pooled again: without each study, or as each is added."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.data.columns import refuse_rows
from switchrr.errors import DataWarning, InputError, option, show, warn
from switchrr.meta.layout.forest import plot_pools
from switchrr.meta.studies.ordering import ranks_by
from switchrr.meta.studies.studies import Studies
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.result import with_heterogeneity

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Repooled(NamedTuple):
    """A pool for each row of `labels`, which names the study that was omitted or added."""

    labels: pd.DataFrame
    pools: list[Pool]
    whole: Pool

    def table(self) -> pd.DataFrame:
        """An effects table."""
        return with_heterogeneity(self.labels, self.pools)

    def plot(self, notes: list[str], ax: Axes | None, **options: Any) -> Axes:
        """A forest plot."""
        labels = self.labels.rename(columns="Study {}".format)
        notes = ["The dashed line is the estimate from all studies.", *notes]
        return plot_pools(labels, self.pools, self.whole, notes, ax, **options)


def without_each(studies: Studies, whole: Pool) -> Repooled:
    """A trial with several rows is left out whole."""
    if studies.n_trials < 2:
        raise InputError("Leaving one study out needs at least two.")
    trials, first = np.unique(studies.trials, return_index=True)
    pools = [Pool(studies.effects.take(studies.trials != i), whole.options) for i in trials]
    return Repooled(pd.DataFrame({"omitted": studies.labels[first]}), pools, whole)


def in_turn(studies: Studies, whole: Pool, by: Hashable) -> Repooled:
    """In the order of a column, or as the studies stand."""
    if by is not None:
        ranks = ranks_by(studies.frame, by, f"{option.by}")
        refuse_rows(np.isnan(ranks.places), studies.labels, f"{by} is missing")
        if ranks.is_alphabetical:
            warn(
                DataWarning(
                    f"{show(by)} holds neither dates nor numbers, so the studies are added in "
                    "alphabetical order. For another order, make it an ordered categorical."
                )
            )
        studies = studies.take(np.argsort(ranks.places, kind="stable"))
    pools = [Pool(studies.take(slice(i + 1)).effects, whole.options) for i in range(len(studies))]
    return Repooled(pd.DataFrame({"added": studies.labels}), pools, whole)
