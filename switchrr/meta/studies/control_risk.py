"""Recognising the observed control risk, whatever it is called and however it is scaled."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import special

from switchrr.core.counts import Counts
from switchrr.core.delta import two_sided_p
from switchrr.core.numerics.arrays import Array
from switchrr.core.numerics.tolerances import ROUNDING
from switchrr.data.columns import is_categorical
from switchrr.errors import ModelWarning, SwitchWarning, show

# How rarely an unrelated column would follow the control risk as closely, and how close that is.
_BY_CHANCE, _CORRELATION = 0.005, 0.99


def control_risk_among(
    columns: Mapping[Hashable, pd.Series], tables: Counts
) -> Iterator[SwitchWarning]:
    """A warning about the first moderator that is the control risk, or groups cut from it."""
    for name, values in columns.items():
        if _follows_control_risk(values, tables):
            yield (
                ModelWarning(
                    f"{show(name)} follows the risk observed in the control arms. That risk "
                    "shares its chance error with each study's effect, so the two will often "
                    "seem related when they are not.",
                    mend="To ask whether the effect depends on the baseline risk, use stability().",
                )
            )
            return


def _follows_control_risk(values: pd.Series, tables: Counts) -> bool:
    is_known = values.notna().to_numpy() & ~np.isnan(tables.n0)
    values, tables = values[is_known], tables.take(is_known)
    if len(values) < 3 or values.nunique() < 2 or values.dtype.kind in "mM":
        return False
    risks = tables.events0 / tables.n0
    if _is_in_order(values, risks):
        return True
    corrected = tables.corrected()
    shrunk = [corrected.events0 / corrected.n0, (tables.events0 + 0.5) / (tables.n0 + 1)]
    scaled = [risks, *shrunk, *map(np.log, shrunk), *map(special.logit, shrunk)]
    return not is_categorical(values) and any(
        _is_on_a_line(values.to_numpy(float), each) for each in scaled if np.ptp(each)
    )


def _is_in_order(values: pd.Series, risks: Array) -> bool:
    """Whether the values rank the studies as their risks do. Rounding and cutting keep that."""
    groups = pd.Series(risks).groupby(values.to_numpy()).agg(["min", "max", "size"])
    if is_categorical(values):
        groups = groups.sort_values(["min", "max"])
    orders = special.gammaln(len(groups) + 1) if is_categorical(values) else np.log(2)
    chance = orders + special.gammaln(groups["size"] + 1).sum() - special.gammaln(len(risks) + 1)
    least, most = groups["min"].to_numpy(), groups["max"].to_numpy()
    is_ranked = np.all(least[1:] > most[:-1]) or np.all(most[1:] < least[:-1])
    return bool(is_ranked and chance < np.log(_BY_CHANCE))


def _is_on_a_line(values: Array, risks: Array) -> bool:
    size, df = min(abs(np.corrcoef(values, risks)[0, 1]), 1 - ROUNDING), len(values) - 2
    p_value = two_sided_p(size * np.sqrt(df / (1 - size**2)), df)
    return bool(size > _CORRELATION and p_value < _BY_CHANCE)
