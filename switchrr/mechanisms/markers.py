"""Two switch genes, seen through linked markers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.counts import Pairs
from switchrr.core.numerics.arrays import Array, broadcast, check_range
from switchrr.core.numerics.tolerances import ROUNDING
from switchrr.errors import InputError
from switchrr.formatting import number
from switchrr.results.summary import Printable, Summary


@dataclass(frozen=True, repr=False)
class MarkerTable(Printable):
    """The two markers among cases.

    Attributes
    ----------
    shares : array (2, 2)
        Marker 1 in rows and marker 2 in columns, present before absent.
    beta : float
        f11·f22 − f12·f21: how much of the genes' interaction survives in the markers.

    Examples
    --------
    >>> table = srr.mechanisms.marker_table(gene=0.2, marker=0.3, ld=0.1, rr=2, interaction=0.5)
    >>> round(table.beta, 4), round(table.bias(100), 6)
    (0.0217, -0.000217)
    """

    shares: Array

    def _cases(self, n: float) -> Pairs:
        if not n >= 1:
            raise InputError(f"n={n!r} must be a number of cases, from 1 up.")
        return Pairs(*(n * self.shares.ravel()))

    @property
    def beta(self) -> float:
        return float(self._cases(1).association())

    def bias(self, n: int) -> float:
        """Return the bias of β as estimated from n cases: −β / n."""
        return -float(self._cases(n).risks().cov)

    def covariance(self, n: int) -> Array:
        """Return the 2×2 covariance of the two markers' frequencies in n cases."""
        risks = self._cases(n).risks()
        return np.array([[risks.var1, risks.cov], [risks.cov, risks.var0]])

    def _brief(self) -> Summary:
        table = pd.DataFrame(self.shares, ["M1 = 1", "M1 = 0"], ["M2 = 1", "M2 = 0"])
        return Summary("Markers among cases", {"β": number(self.beta)}, {"": table}, [], [])


def marker_table(
    gene: ArrayLike, marker: ArrayLike, ld: ArrayLike, rr: ArrayLike, interaction: float = 0.0
) -> MarkerTable:
    """Work out the table of two markers among cases.

    Parameters
    ----------
    gene, marker : float or pair
        The frequency of each gene, and of its marker, in the population.
    ld : float or pair
        The linkage disequilibrium: Pr(marker and gene) minus the product of their frequencies.
    rr : float or pair
        Each gene's risk ratio.
    interaction : float
        K: among cases, both genes occur together 1 + K times as often as by chance.

    Returns
    -------
    MarkerTable

    Raises
    ------
    InputError
        If `ld` or `interaction` implies a negative probability.

    Examples
    --------
    >>> srr.mechanisms.marker_table([0.2, 0.1], 0.3, ld=0.05, rr=[2, 3]).shares.round(3)
    array([[0.131, 0.211],
           [0.252, 0.406]])
    """
    genes, markers, linkage, ratios, _ = broadcast(
        gene=gene, marker=marker, ld=ld, rr=rr, pair=[0, 0]
    )[0]
    if genes.shape != (2,) or not np.all((genes > 0) & (genes < 1) & (ratios > 0)):
        raise InputError(
            "gene must lie strictly between 0 and 1, and rr above 0: one value, or a pair."
        )
    check_range("marker", markers, 0, 1)
    given_gene = [
        _joint(m, x, d, "ld", 1) / [x, 1 - x]
        for m, x, d in zip(markers, genes, linkage, strict=True)
    ]
    first, second = ratios * genes / (ratios * genes + 1 - genes)
    in_cases = _joint(first, second, interaction, "interaction", first * second)
    return MarkerTable(given_gene[0] @ in_cases @ given_gene[1].T)


def _joint(row: float, column: float, excess: float, name: str, unit: float) -> Array:
    """A 2×2 table with these margins, `excess` units from independence."""
    chance = np.outer([row, 1 - row], [column, 1 - column])
    table = chance + excess * unit * np.array([[1, -1], [-1, 1]])
    if not table.min() >= -ROUNDING:
        low, high = -np.diag(chance).min() / unit, np.diag(chance[::-1]).min() / unit
        raise InputError(
            f"{name}={excess:g} implies a negative probability. With these frequencies it must "
            f"lie between {number(low)} and {number(high)}."
        )
    return table.clip(0)
