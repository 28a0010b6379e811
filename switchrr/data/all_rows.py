"""Every row of the data, analysed or not, and whether those left out are like the rest."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key
from switchrr.data.columns import is_categorical, levels_of
from switchrr.data.formulas.formula import Variable
from switchrr.data.incidence import EVENT
from switchrr.data.sample import Sample
from switchrr.errors import DataWarning, InputError, SwitchWarning, listing, option, show

# Below this p, those who are left out plainly differ from the rest.
_PLAIN = 0.001


class AllRows:
    """The arm, the patients and the events of every row of a sample's data, as far as known."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample

    @cached_property
    def arm(self) -> Array:
        """As the sample numbers its arms; −1 if a row has none of those."""
        sample = self._sample
        codes, levels = levels_of(sample.source[sample.request.treatment])
        numbers = {level_key(level): i for i, level in enumerate(sample.arms.levels)}
        return np.array([*(numbers.get(level_key(each), -1) for each in levels), -1])[codes]

    @cached_property
    def people(self) -> Array:
        """How many patients each row stands for."""
        sample, people = self._sample, np.ones(len(self._sample.kept))
        if sample.request.trials is not None:
            people = _known(sample.source[sample.request.trials])
        elif sample.grouped:
            people = np.add(*(_known(self._where_known(each)) for each in sample.outcome))
        return people * self._frequency

    @property
    def _frequency(self) -> Array | float:
        name = self._sample.request.freq_weights
        return 1.0 if name is None else _known(self._sample.source[name])

    def _events(self) -> Array:
        """NaN where they are not known. With times, an event counts whenever it happened."""
        sample = self._sample
        if sample.grouped:
            events = _known(self._where_known(sample.outcome[0])) * self._frequency
            return np.where(sample.lacks_outcome, np.nan, events)
        codes, levels = levels_of(self._where_known(sample.outcome[-1]))
        is_event = [level_key(level) == sample.event_key for level in levels]
        return np.array([*is_event, np.nan])[codes] * self.people

    def _where_known(self, variable: Variable) -> pd.Series:
        """A variable of the left side, which is not computed from missing values."""
        sample = self._sample
        if variable.code is None or variable.handles_missing or sample.is_composite_event(variable):
            return sample.computed(variable, sample.source, sample.index)
        used = pd.DataFrame({name: sample.source[name] for name in variable.columns}).dropna()
        columns = dict(used.reset_index(drop=True).items())
        values = sample.computed(variable, columns, sample.index[used.index]).set_axis(used.index)
        values = values.astype("category") if values.dtype == bool else values
        return values.reindex(range(len(sample.kept)))

    def about_those_left_out(self) -> list[SwitchWarning]:
        """A warning if they had the event plainly more or less often, overall or in an arm."""
        sample, follow_up = self._sample, self._sample.follow_up
        is_dropped = sample.lacks_other | (sample.lacks_outcome & (follow_up is not None))
        if not is_dropped.any():
            return []
        try:
            events = self._events()
        except InputError:  # a row that is dropped need not hold valid values
            return []
        if follow_up is not None:
            events[sample.kept] = (follow_up.status == EVENT) * sample.frequency
        has_outcome, n_arms = (self.arm >= 0) & ~np.isnan(events), len(sample.arms.levels)
        by_arm = np.round(
            [
                np.bincount(self.arm[rows], counts[rows], n_arms)
                for rows in (sample.kept & has_outcome, is_dropped & has_outcome)
                for counts in (events, self.people)
            ]
        ).T
        places = [f" in the arm {sample.arms.column} = {show(x)}" for x in sample.arms.levels]
        for where, table in zip(["", *places], [by_arm.sum(axis=0), *by_arm], strict=True):
            if _fisher_p(*table) < _PLAIN:
                return [self._warning(where, *table)]
        return []

    def _warning(
        self, where: str, events: float, n: float, other_events: float, others: float
    ) -> SwitchWarning:
        sample, is_timed = self._sample, self._sample.follow_up is not None
        of_event = {x for each in sample.outcome[is_timed:] for x in (each.name, *each.columns)}
        lacked = [name for name in sample.missing_rows if name not in of_event]
        mend = (
            f"Fill in or impute what they lack. In a trial, {option.missing:indicator} keeps the "
            "patients who lack a baseline covariate."
        )
        if is_timed and set(lacked) & set(sample.outcome[0].columns):
            mend = "Give every patient a time. Without an event it is that of the last contact."
        return DataWarning(
            "The patients who are left out for lack of "
            f"{listing(lacked or sample.missing_rows, 4, quote=False)} are not like the rest: "
            f"{other_events:,.0f} of {others:,.0f}{where} had the event, against {events:,.0f} of "
            f"the {n:,.0f} who are analysed. The result is likely to be biased.",
            mend=mend,
        )


def _known(counts: pd.Series) -> Array:
    counts = counts.astype(object) if is_categorical(counts) else counts
    return pd.to_numeric(counts, errors="coerce").to_numpy(float, na_value=0.0)


def _fisher_p(events: float, n: float, other_events: float, others: float) -> float:
    """Twice the smaller tail. scipy.stats is slow to import, so it is asked only in doubt."""
    total, all_events = n + others, events + other_events
    if not 0 < all_events < total or not 0 < others < total:
        return 1.0
    share = all_events / total
    if abs(other_events - others * share) < 2 * np.sqrt(others * n / total * share * (1 - share)):
        return 1.0
    from scipy.stats import hypergeom

    chance = hypergeom(int(total), int(all_events), int(others))
    return 2 * float(min(chance.cdf(other_events), chance.sf(other_events - 1)))
