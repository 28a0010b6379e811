"""The covariance that a user asked for."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.core.units import Units
from switchrr.data.columns import clean, column
from switchrr.data.sample import Sample, cluster_codes
from switchrr.errors import InputError, in_any_case, listing, option
from switchrr.regression.inference.problem import Problem

METHODS = ("ml", "robust")
_TYPES = {"nonrobust": "nonrobust", "hc0": "HC0", "hc2": "HC2", "cluster": "cluster"}


@dataclass(frozen=True)
class Covariance:
    """A covariance type, with the analysed rows' clusters if it has any."""

    cov_type: str
    cluster: Array | None = None
    use_correction: bool = True

    @classmethod
    def asked_for(
        cls, sample: Sample, cov_type: str | None, cov_kwds: Mapping[str, Any] | None, method: str
    ) -> Covariance:
        """Check the arguments of ``fit``."""
        if cov_type in METHODS:
            raise InputError(f"{cov_type!r} is a method. Write fit(method={cov_type!r}).")
        if cov_type is None and sample.cluster is not None:
            cov_type = "cluster"
        elif cov_type is None and method == "robust":
            cov_type = "HC2"
        elif cov_type is None:
            cov_type = "nonrobust" if sample.weights is None else "HC0"
        cov_type = _TYPES.get(str(cov_type).lower(), cov_type)
        cov_type = in_any_case("cov_type", cov_type, _TYPES.values())
        if cov_type == "nonrobust" and method == "robust":
            raise InputError(
                "The robust fit has no likelihood, so its errors are always a sandwich. "
                f"Leave {option.cov_type} out."
            )
        if cov_type == "nonrobust" and sample.weights is not None:
            raise InputError(
                f'Sampling weights need {option.cov_type:HC0} or "cluster". If the weights count '
                f"patients, pass them as {option.freq_weights}."
            )
        options = dict(cov_kwds or {})
        unknown = set(options) - ({"groups", "use_correction"} if cov_type == "cluster" else set())
        if unknown:
            raise InputError(
                f"{option.cov_type(cov_type)} does not take {listing(sorted(unknown))} in "
                f'cov_kwds. Only {option.cov_type:cluster} takes any: "groups" and '
                '"use_correction".'
            )
        if sample.cluster is not None and (cov_type != "cluster" or "groups" in options):
            raise InputError(
                f"The model has its clusters from {option.cluster}, and they set the covariance. "
                "Leave cov_type and groups out."
            )
        if cov_type != "cluster":
            return cls(cov_type)
        if (cluster := sample.cluster) is None:
            if "groups" not in options:
                raise InputError(
                    f'{option.cov_type:cluster} needs clusters. Give the model cluster="name of a '
                    f'column", or give the fit cov_kwds={{"groups": ...}}.'
                )
            cluster = cluster_codes(_in_analysed_rows(sample, options["groups"]))
            sample.refuse_lone_clusters(cluster)
        return cls(cov_type, cluster, bool(options.get("use_correction", True)))

    def units(self, problem: Problem, stratum: Array | None = None) -> Units:
        """The people or clusters of the sample."""
        return problem.sample.units(problem.row, problem.likelihood.n_rows, self.cluster, stratum)

    def sandwich(self, problem: Problem) -> tuple[Units | None, bool]:
        """The units that a sandwich sums over, if any, and whether its bias is reduced."""
        return None if self.cov_type == "nonrobust" else self.units(problem), self.reduces_bias

    @property
    def reduces_bias(self) -> bool:
        return self.cov_type in ("HC2", "cluster") and self.use_correction

    def describe(self) -> str:
        """Name the covariance for a summary."""
        if self.cluster is not None:
            kind = "CR2" if self.use_correction else "uncorrected"
            return f"sandwich over {self.cluster.max() + 1:,} clusters ({kind})"
        return "model-based" if self.cov_type == "nonrobust" else f"sandwich ({self.cov_type})"


def _in_analysed_rows(sample: Sample, groups: Any) -> pd.Series:
    if isinstance(groups, Hashable):
        return column(sample.frame, groups, "groups")[sample.kept]
    if np.ndim(groups) != 1:
        raise InputError("groups takes one column. Clustering two ways is not offered.")
    if isinstance(groups, pd.Series) and not (
        groups.index.equals(sample.index) or groups.index.equals(sample.rows)
    ):
        if not (groups.index.is_unique and sample.rows.isin(groups.index).all()):
            raise InputError("groups has other index labels than the data. Pass a column's name.")
        return clean(groups.loc[sample.rows])
    values = clean(pd.Series(groups))
    if len(values) not in (len(sample.kept), sample.n_rows):
        raise InputError(
            f"groups has {len(values):,} values for {len(sample.kept):,} rows. Name a column."
        )
    return values if len(values) == sample.n_rows else values[sample.kept]
