"""A review pooled again: without each study, as each is added, in part, or by another model."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.data.columns import refuse_rows
from switchrr.data.subsets import rows_picked
from switchrr.errors import DataWarning, InputError, option, show, warn
from switchrr.meta.layout.forest import forest_of_pools
from switchrr.meta.studies.ordering import ranks_by
from switchrr.meta.studies.studies import Studies
from switchrr.results.forest_rows import Forest
from switchrr.tables.pooling.pool import Pool

# The method that differs from each only in whether the studies share one effect.
_OTHER_MODEL = {"exact": "ml", "ml": "exact", "mh_random": "mh", "common": "reml"}
_OTHER_MODEL |= {"mh": "mh_random", "peto": "mh_random"}


class Repooled(NamedTuple):
    """A pool for each row of `labels`, which names the study that was omitted or added."""

    labels: pd.DataFrame
    pools: list[Pool]
    whole: Pool

    def forest(self, notes: list[str], **options: Any) -> Forest:
        """Lay it out as a forest plot."""
        labels = self.labels.rename(columns="Study {}".format)
        notes = ["The dashed line is the estimate from all studies.", *notes]
        return forest_of_pools(labels, self.pools, self.whole, notes, **options)


def without_each(studies: Studies, whole: Pool) -> Repooled:
    """A trial with several rows is left out whole."""
    if studies.n_trials < 2:
        raise InputError("Leaving one study out needs at least two.")
    trials, first = np.unique(studies.trials, return_index=True)
    pools = [whole.without(studies.trials == i) for i in trials]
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


def by_other_model(whole: Pool) -> Pool:
    """A common effect in place of random effects, or the reverse."""
    method = _OTHER_MODEL.get(whole.options.method, "common")
    correction = whole.options.ratio_correction
    return Pool(
        whole.studies,
        replace(whole.options, method=method, knapp_hartung=False, correction=correction),
    )


def studies_in(studies: Studies, subset: Any) -> Studies:
    """The studies that one of a report's sensitivity analyses picks. There may be none."""
    return studies.take(np.isin(studies.rows, rows_picked(studies.source, subset, "sensitivity")))
