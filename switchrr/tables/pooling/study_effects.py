"""What is pooled: each study's table or, for want of one, its ratio."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from switchrr.core.counts import Counts
from switchrr.core.measures import Scale
from switchrr.core.numerics.arrays import Array
from switchrr.errors import InputError, listing, option
from switchrr.tables.pooling.inverse_variance import InverseVariance


@dataclass(frozen=True)
class StudyEffects:
    """The studies' tables, which may be fractional, and are NaN where a study has none.

    `ratios` holds, by measure, an effect and a variance for each study whose table does not give
    them, and NaN for the others. `is_reported` marks those that gave an effect and no counts; any
    table of theirs is worked out from it.
    """

    tables: Counts
    labels: Array
    ratios: Mapping[str, Array] = field(default_factory=dict)
    is_reported: Array | bool = False

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, which: Any) -> StudyEffects:
        """Some of the studies."""
        ratios = {name: values[:, which] for name, values in self.ratios.items()}
        is_reported = np.broadcast_to(self.is_reported, len(self))[which]
        return StudyEffects(self.tables.take(which), self.labels[which], ratios, is_reported)

    def counted(self) -> StudyEffects:
        """The studies whose tables were observed."""
        return self.take(self.has_table & np.logical_not(self.is_reported))

    @property
    def has_table(self) -> Array:
        """Which studies are known on every scale."""
        return ~np.isnan(self.tables.n1)

    def unknown_on(self, scale: Scale) -> Array:
        """Which studies cannot be put on a scale."""
        ratios = self.ratios.get(scale.name)
        return ~self.has_table if ratios is None else ~self.has_table & np.isnan(ratios[0])

    def on(self, scale: Scale, correction: float) -> InverseVariance:
        """Each study's effect and variance, after the correction for a zero cell."""
        if (unknown := self.unknown_on(scale)).any():
            raise InputError(
                f"This result needs every study's {scale.label}, which cannot be worked "
                f"out for {listing(self.labels[unknown])} without the risk in the control arm. "
                f"Give {option.control_risk} a column of those risks, or one assumed risk such as "
                "0.1. Without one, effects can be pooled only on the measure that they report."
            )
        observed = np.array(scale.observed(self.tables.corrected(correction)))
        if (own := self.ratios.get(scale.name)) is not None:
            observed = np.where(np.isnan(own), observed, own)
        return InverseVariance(*observed)
