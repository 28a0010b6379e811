"""The methods that every estimate of θ has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.arrays import Array
from switchrr.results.individual import individualize
from switchrr.results.summary import GENERAL_MEANING, Summary, meaning


class ThetaResult(ABC):
    """What every result that estimates θ can do.

    Attributes
    ----------
    warnings : list of str
        The statistical trouble that was met. The summary repeats it.
    alpha : float
        Intervals have the level 1 − alpha.

    Examples
    --------
    >>> isinstance(srr.two_by_two(27, 295, 52, 307), srr.ThetaResult)
    True
    """

    warnings: list[str]
    alpha: float = 0.05
    _title: str
    _effects: pd.DataFrame

    def effects(self) -> pd.DataFrame:
        """Return θ with its interval.

        Returns
        -------
        DataFrame
            Identifying columns, then ``theta``, ``std_error``, ``conf_low``, ``conf_high``,
            ``p_value``, ``regime``, ``ratio`` (the RR or SR) and ``method``. The interval is
            not θ ± 1.96 standard errors, and that one would be wrong.

        Examples
        --------
        >>> srr.two_by_two(27, 295, 52, 307).effects()[["theta", "conf_low", "conf_high"]].round(3)
           theta  conf_low  conf_high
        0  -0.46    -0.651     -0.168
        """
        return self._effects.copy()

    @abstractmethod
    def _control_risks(self) -> Array:
        """The study's risk without treatment, for each row of `effects`."""

    def _facts(self) -> dict[str, str]:
        return {}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def _notes(self) -> list[str]:
        return []

    def summary(self) -> Summary:
        """Lay the result out for reading: what was analysed, θ, and what it means.

        Returns
        -------
        Summary

        Examples
        --------
        >>> srr.two_by_two(27, 295, 52, 307).summary().notes[0]
        'θ = -0.46: on balance, treatment prevents the event in 46% of those who would ...'
        """
        return self._summary(self.effects(), self.alpha, self._tables())

    def _summary(
        self, effects: pd.DataFrame, alpha: float, tables: dict[str, pd.DataFrame]
    ) -> Summary:
        single = len(effects) == 1 and effects["theta"].notna().all()
        return Summary(
            self._title,
            self._facts() | {"Intervals": f"{100 * (1 - alpha):g}%"},
            {"Effect" if single else "Effects": effects} | tables,
            [meaning(effects["theta"].iloc[0]) if single else GENERAL_MEANING, *self._notes()],
            list(self.warnings),
        )

    def individualize(self, baseline: ArrayLike, **options: Any) -> pd.DataFrame:
        """Apply each θ to one or many baseline risks.

        Parameters
        ----------
        baseline : float, array or Series
            Risks without treatment, taken as known.
        **options
            Passed to ``effects``, such as ``at=`` for a regression.

        Returns
        -------
        DataFrame
            ``risk`` if treated, the absolute ``change`` and ``nnt``, the number to treat for one
            event fewer or more, each with ``_low`` and ``_high`` limits. When the interval
            crosses the null, ``nnt_high`` is infinite and ``nnt_opposite`` is the limit in the
            other direction. ``reading`` says it in words.

        Examples
        --------
        >>> table = srr.two_by_two(27, 295, 52, 307).individualize(0.05)
        >>> table.risk.round(3).item(), table.reading.item()
        (0.027, '1 fewer per 43.5 treated (1 fewer per 30.7 to 1 fewer per 119)')
        """
        return individualize(self.effects(**options), baseline)

    def _brief(self) -> Summary:
        return Summary(self._title, {}, {"": self.effects()}, [], list(self.warnings))

    def __repr__(self) -> str:
        return self._brief().as_text()

    def _repr_html_(self) -> str:
        return self._brief().as_html()
