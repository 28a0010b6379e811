"""What a trial would have found, had its missing outcomes gone one way or the other."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from switchrr.core.numerics.arrays import Array
from switchrr.errors import InputError, WarningText, about, option
from switchrr.results.description import Description, RowNames
from switchrr.results.effects import chosen_row, with_labels
from switchrr.results.forest_rows import Row, under_headings
from switchrr.results.meaning import value_text
from switchrr.results.summary import Summary
from switchrr.trials.analysis.comparisons import Analysis, analyse
from switchrr.trials.analysis.tipping import TippingPoints
from switchrr.trials.outcomes import Outcomes
from switchrr.trials.result import TrialResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AS_ANALYSED = "as analysed"
# Whether the missing treated have the event. The missing controls go the other way.
_EXTREMES = {"fewest events with treatment": False, "most events with treatment": True}
_MOST_STEPS, _MOST_DRAWN = 200, 4
_WHO_GAINS = {
    None: "If the event is bad, the first goes for the treatment and the second against it.",
    "bad": "The first is the best case for the treatment, and the second the worst.",
    "good": "The first is the worst case for the treatment, and the second the best.",
}


class MissingOutcomes(TrialResult):
    """A trial's result if all its missing outcomes went for the treatment, or against it.

    ``effects()`` has a row for each ``scenario``. ``plot()`` draws the tipping points between
    those extremes, and ``plot("effects")`` the scenarios.

    Attributes
    ----------
    counts : DataFrame
        ``missing1`` and ``missing0``: the treated and the controls whose outcome is not known, in
        the rows of the report's own ``effects()``.

    Examples
    --------
    >>> data = srr.datasets.load("licorice")
    >>> report = srr.trial("cough_4h > 0 ~ 1", data, treatment="gargle", control="sugar")
    >>> report.missing().counts
       missing1  missing0
    0         1         1
    """

    def __init__(self, outcomes: Outcomes) -> None:
        if not any(each.flow.is_unknown.any() for each in outcomes):
            raise InputError("No outcome is missing or censored, so there is nothing to vary.")
        self._outcomes, warned = outcomes, list[str]()
        self._scenarios: list[tuple[Any, str, Analysis]] = []
        for label, outcome in outcomes.items():
            self._scenarios.append((label, AS_ANALYSED, outcome.adjusted))
            for name, treated_have_it in _EXTREMES.items():
                subject = (f"{label}, " if outcomes.is_list else "") + f"with {name}"
                with about(subject, warned) as warnings:
                    cohort = outcome.filled(treated_have_it, not treated_have_it)
                    analysis = analyse(cohort, outcome.protocol.alpha)[1]
                    warnings += outcome.further_warnings(analysis)
                self._scenarios.append((label, name, analysis))
        labels = outcomes.labels(
            [(label, analysis) for label, _, analysis in self._scenarios],
            scenario=[name for _, name, _ in self._scenarios],
        )
        super().__init__(labels, [each[2] for each in self._scenarios], warned)
        self._comparisons = [
            (outcome, arm)
            for outcome in outcomes
            for arm in range(1, len(outcome.sample.arms.levels))
        ]
        # The extremes differ by the missing patients who are in each comparison.
        events = self._stack.counts[["events1", "events0"]].to_numpy()
        fewest, most = (events[labels["scenario"] == name] for name in _EXTREMES)
        self._n_missing = np.abs(most - fewest)
        self._as_analysed = self._effects[labels["scenario"] == AS_ANALYSED].drop(
            columns="scenario"
        )
        self.counts = with_labels(
            outcomes.adjusted_labels,
            dict(zip(["missing1", "missing0"], self._n_missing.T, strict=True)),
        )

    def grid(self, row: int | None = None) -> pd.DataFrame:
        """Test the effect for each number of events among the missing outcomes of the two arms.

        The test is the report's own, with its covariates, weights and clusters. Since it is not
        known who had the events, it is interpolated between the report and the two extremes.

        Parameters
        ----------
        row : int, optional
            The row of ``counts``, if there are several outcomes or arms.

        Returns
        -------
        DataFrame
            ``events1`` and ``events0`` among the missing, then ``theta``. ``p_value`` tests for no
            effect as if those outcomes had been seen. ``p_report``, which the plot shows, is
            two-sided too. It tests the report's margin if there is one, and at the report's own
            assumption it is the report's p-value. An arm with more than 200 missing outcomes is
            taken in 200 steps.

        Examples
        --------
        >>> data = srr.datasets.load("licorice")
        >>> report = srr.trial("cough_4h > 0 ~ 1", data, treatment="gargle", control="sugar")
        >>> report.missing().grid().shape
        (4, 5)
        """
        tipping = self._tipping(chosen_row(self._as_analysed, row))
        events = np.reshape(np.meshgrid(*_steps(tipping), indexing="ij"), (2, -1))
        seen = tipping.at(events, as_if_seen=True)
        columns = {"events1": np.int64(events[0]), "events0": np.int64(events[1])}
        tests = {"p_value": seen.p_value(), "p_report": tipping.at(events).p_value(*self._tested)}
        return pd.DataFrame(columns | {"theta": seen.estimate("theta")} | tests)

    @property
    def _tested(self) -> tuple[float, str]:
        """The value that the report tests, and its measure."""
        margin = self._protocol.margin
        return (0.0, "theta") if margin is None else (margin, self._protocol.measure)

    def _tipping(self, row: int) -> TippingPoints:
        scenarios = (self._labels["scenario"] == name for name in (AS_ANALYSED, *_EXTREMES))
        reported, fewest, most = (self._comparison.take(np.flatnonzero(x)[row]) for x in scenarios)
        assumed = self._comparisons[row][0].missing_are_events
        return TippingPoints(reported, fewest, most, self._n_missing[row], assumed)

    def _describe(self, in_full: bool = False) -> Description:
        tables = {"Outcomes that are not known": self._outcomes.in_words(self.counts)}
        methods = (
            "The analysis was repeated with every unknown outcome set to favour one arm, and then "
            "the other, and the tipping points between those extremes were interpolated."
        )
        about = replace(
            super()._describe(), title="Missing outcomes", tables=tables, methods=methods
        )
        if not in_full:
            return about
        notes = [
            "With the fewest events, none of the missing treated patients has the event and all of "
            "the missing controls do; with the most, the reverse. "
            f"{_WHO_GAINS[self._protocol.event_is]}",
            self._verdict(0.0, "theta", "an effect is shown"),
        ]
        margin, measure = self._protocol.margin, self._protocol.measure
        if margin is not None:
            claim = (
                f"{self._stack.wording.in_a_sentence(measure)} is shown to lie on one side of the "
                "margin, "
                f"{value_text(margin, measure)},"
            )
            notes.append(self._verdict(margin, measure, claim))
        if self._record.is_timed:
            notes.append("Patients who were censored before the horizon count as missing here.")
        if self._outcomes.lack_covariates:
            mend = f"{option.missing:indicator} keeps them."
            notes.append(WarningText.of("Patients who lack a covariate are still left out.", mend))
        return replace(about, notes=notes + self._sparse_notes())

    @property
    def _headings(self) -> list[str]:
        outcomes = self._outcomes
        return [
            outcomes.heading(label, arm)
            for label, x in outcomes.items()
            for arm in x.sample.arms.active
        ]

    def _pictures(self) -> Iterator[tuple[Axes, str]]:
        for row in np.flatnonzero(self._n_missing.any(axis=1) & self._as_analysed["theta"].notna())[
            :_MOST_DRAWN
        ]:
            yield (
                self._plot_tipping(None, int(row)),
                "Which missing outcomes would change the finding",
            )

    def _verdict(self, value: float, measure: str, claim: str) -> str:
        limits = self._stack.estimates.values[measure][:, 1:]
        finding, scenarios = np.fix(np.sign(limits - value).mean(axis=1)), self._labels["scenario"]
        findings = [finding[scenarios == name] for name in (AS_ANALYSED, *_EXTREMES)]
        changes = np.ptp(findings, axis=0) > 0
        if not changes.any():
            return f"Whether {claim} does not depend on the missing outcomes."
        names = itertools.compress(self._headings, changes)
        where = f" ({'; '.join(names)})" if len(changes) > 1 else ""
        verdict = f"Whether {claim} depends on the missing outcomes{where}."
        if (value, measure) != self._tested:
            return verdict
        return (
            f"{verdict} The tipping-point plot shows how unlike the others they would have to be."
        )

    def table(self, measures: Any = None, **options: Any) -> Summary:
        """Lay the scenarios out for a paper, as in `ThetaResult.table`."""
        plain = super().table(self._shown(measures), **options)
        about = self._describe(in_full=True)
        facts = self._outcomes.for_a_table(about.facts)
        return replace(plain, facts=facts, notes=plain.notes + about.notes)

    def _row_names(self, row: int) -> RowNames:
        labels = [label for label, _, each in self._scenarios for _ in range(len(each))]
        own, names = self._outcomes.by_label[labels[row]], self._outcomes.names
        outcome = (
            names.event(own) if own.left_side in names.labels.variables else own.sample.event_name
        )
        return super()._row_names(row)._replace(outcome=outcome)

    def _forest(self, measure: str) -> tuple[list[Row], list[str]]:
        drawn = under_headings(
            (self._outcomes.heading(label, arm), name.capitalize(), row)
            for (label, name, analysis), rows in zip(
                self._scenarios, self._stack.forest_rows(measure), strict=True
            )
            for arm, row in zip(analysis.sample.arms.active, rows, strict=True)
        )
        return drawn, [self._outcomes.caption()]

    def _plot_kinds(self) -> dict[str, Callable[..., Axes]]:
        return {"tipping": self._plot_tipping} | super()._plot_kinds()

    def _plot_tipping(self, ax: Axes | None, row: int | None = None) -> Axes:
        from switchrr.trials.plots.tipping import plot_tipping

        row = chosen_row(self._as_analysed, row)
        outcome, arm = self._comparisons[row]
        arms, tipping = outcome.sample.arms, self._tipping(row)
        # The report's own assumption gets a cell, so that it is always shaded as the report says.
        own = tipping.own_shares * tipping.n_missing
        steps = [np.union1d(*each) for each in zip(_steps(tipping), own, strict=True)]
        comparison = tipping.at(np.reshape(np.meshgrid(*steps), (2, -1)))
        (value, measure), alpha = self._tested, self.alpha
        side = np.sign(comparison.estimate(measure) - value)
        finding = side * (comparison.p_value(value, measure) < alpha)
        readings = [
            f"fewer events with treatment, p < {alpha:g}",
            "no effect shown",
            f"more events with treatment, p < {alpha:g}",
        ]
        test = f"the {'adjusted' if outcome.adjusted.is_adjusted[arm - 1] else 'crude'} test"
        if self._protocol.margin is not None:
            label = self._stack.wording.names_of(measure)[0].removesuffix(", points")
            readings = [f"{label} shown below the margin", "not shown", f"{label} shown above it"]
            test += f" of the margin, {value_text(value, measure)}"
        return plot_tipping(
            steps,
            finding.reshape(len(steps[1]), -1),
            own,
            arms=[self._outcomes.names.arms.of(arms.levels[each]) for each in (arm, 0)],
            readings=readings,
            title=f"{self._outcomes.names.event_in_full(outcome)}: {test}",
            ax=ax,
        )


def _steps(tipping: TippingPoints) -> list[Array]:
    """The numbers of events to try, among the missing treated and the missing controls."""
    return [np.linspace(0, n, int(min(n, _MOST_STEPS)) + 1).round() for n in tipping.n_missing]
