"""How a trial's report is laid out: down the page for one outcome, and across for a list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from switchrr.core.measures import MEASURES, OR, THETA, impossible
from switchrr.core.multiplicity import MULTIPLICITY
from switchrr.core.numerics.arrays import Array
from switchrr.errors import advice, listing, option
from switchrr.formatting import fixed, p_text
from switchrr.results import paper_tables as paper
from switchrr.results.forest_rows import Row, under_headings
from switchrr.results.meaning import THETA_ASIDE, from_and_to, meaning, meaning_on, value_text
from switchrr.results.summary import Summary
from switchrr.trials.analysis.cautions import codes_read_as_numbers
from switchrr.trials.analysis.clustering import intracluster_correlation
from switchrr.trials.analysis.protocol import Protocol, beside_own, leading
from switchrr.trials.methods_text import SPARSE_CORRECTION, about_those_left_out
from switchrr.trials.outcomes import Outcomes
from switchrr.trials.stack import StackedAnalyses

_CLUSTERING = (
    "The ICC is the correlation of the outcome within a cluster. The design effect is how many "
    "times "
    "the clusters multiply the variance of the effect."
)
_RISKS = ["risk1", "risk0"]
_MARGIN_TESTS = ["p_below", "p_above", "p_below_adjusted", "p_above_adjusted"]


@dataclass(frozen=True)
class ReportLayout:
    """Lays out a trial's report. `corrected` has any p-values corrected for multiplicity."""

    outcomes: Outcomes
    crude: StackedAnalyses
    adjusted: StackedAnalyses
    corrected: dict[str, Array]
    notes: list[str]
    warnings: list[str]

    @property
    def protocol(self) -> Protocol:
        return self.outcomes.protocol

    @property
    def alpha(self) -> float:
        return self.protocol.alpha

    @property
    def _count_notes(self) -> list[str]:
        return paper.notes_on_counts(self.outcomes.record.is_weighted, self.outcomes.count_notes())

    @property
    def _all(self) -> list[str]:
        return _RISKS + leading(self.protocol.measure, paper.EFFECT_MEASURES)

    @property
    def _usual(self) -> list[str]:
        return beside_own(self.protocol.measure, paper.USUAL_MEASURES)

    @property
    def _wording(self) -> paper.Wording:
        return self.adjusted.wording

    @cached_property
    def _adjusted(self) -> paper.TableFigures:
        estimates, beside = (
            self.adjusted.estimates,
            None if self.outcomes.is_list else self.crude.estimates,
        )
        p_values = {**estimates.p_values, **self.corrected}
        return replace(estimates, p_values=p_values, beside=beside)

    def table(self, names: Sequence[str] | None) -> Summary:
        """The table for a paper."""
        if names is None:
            names = self._usual if self.outcomes.is_list else self._all
        if self.outcomes.is_list:
            tables = {"": self._main_by_outcome(names)}
        else:
            tables = self._by_measure(names, with_counts=True)
        notes = [
            *paper.explanations(names, not self.outcomes.is_list, self._wording),
            *self._notes(tables),
        ]
        facts = self.outcomes.for_a_table(self.outcomes.worded.facts())
        return Summary("Treatment effects", facts, tables, notes, self.warnings)

    def summary(self, title: str, margins: pd.DataFrame | None, is_paper: bool = False) -> Summary:
        """Everything that the report holds. In a paper, the diagram of the flow counts the arms."""
        outcomes, facts = self.outcomes, self.outcomes.worded.facts()
        is_on_theta, aside = MEASURES[self.protocol.measure] is THETA, [THETA_ASIDE]
        explained = self._all if is_on_theta else [x for x in self._all if x != THETA.name]
        if outcomes.is_list:
            tables, notes = (
                self._all_by_outcome(),
                paper.explanations(explained, False, self._wording),
            )
        else:
            measures = self._by_measure(self._all, with_counts=is_paper)
            tables = {} if is_paper else {"Arms": self._arms()}
            tables |= {name or "Effect": each for name, each in measures.items()}
            notes = self._meanings()
            if is_paper or MEASURES[self.protocol.measure] is OR:
                notes += paper.explanations([OR.name], True, self._wording)
        notes += [] if is_on_theta else aside
        if margins is not None:
            tables["Test against the margin"] = self._margins(margins)
            notes.append(self._about_margin(margins))
        if outcomes.record.clusters is not None:
            tables["Clustering"] = self._clustering()
            notes.append(_CLUSTERING)
        return Summary(
            title, facts, tables, notes + self._notes(tables) + self._advice(), self.warnings
        )

    def _clustering(self) -> pd.DataFrame:
        comparison = self.adjusted.comparison
        correlations = [
            intracluster_correlation(each.flow.sample)
            for each in self.outcomes
            for _ in each.sample.arms.active
        ]
        effects = comparison.design_effect(*comparison.risks.slopes_of_theta())
        columns = {
            "ICC": [fixed(each, 3, []) for each in correlations],
            "design effect": [
                fixed(each, 2, []) for each in np.broadcast_to(effects, len(correlations))
            ],
            "degrees of freedom": [fixed(each, 1, []) for each in comparison.df],
        }
        return self._adjusted.across(columns)

    def forest_rows(self, measure: str) -> list[Row]:
        """The forest plot: one outcome's crude and adjusted effects, or a list's adjusted ones."""
        outcomes = self.outcomes
        if outcomes.is_adjusted and not outcomes.is_list:
            named = [("Crude", outcomes.first), ("Adjusted", outcomes.first)]
            by_analysis = self.crude.forest_rows(
                measure, self.adjusted
            ) + self.adjusted.forest_rows(measure, self.crude)
        else:
            named = [
                (outcomes.names.outcome(label), outcome) for label, outcome in outcomes.items()
            ]
            by_analysis = self.adjusted.forest_rows(measure)
        return under_headings(
            (outcomes.comparison(arm), name, row)
            for (name, outcome), rows in zip(named, by_analysis, strict=True)
            for arm, row in zip(outcome.sample.arms.active, rows, strict=True)
        )

    def _arms(self) -> pd.DataFrame:
        counts = self.outcomes.in_words(self.outcomes.counts)
        return counts.drop(columns=[] if counts["missing_other"].any() else ["missing_other"])

    def _by_measure(self, names: Sequence[str], with_counts: bool) -> dict[str, pd.DataFrame]:
        """A table for each active arm, with the crude estimates beside the adjusted."""
        analyses, tables = {"estimate": self._adjusted}, {}
        if self.outcomes.is_adjusted:
            crude = replace(self.crude.estimates, beside=self.adjusted.estimates)
            analyses = {"crude": crude, "adjusted": self._adjusted}
        for row, arm in enumerate(self.outcomes.first.sample.arms.active):
            wording = self.outcomes.names.wording(arm)
            in_order = (
                _RISKS[::-1] + list(names[2:])
                if wording.control_first and list(names[:2]) == _RISKS
                else names
            )
            columns = {
                name: replace(each, wording=wording).lines(in_order, row)
                for name, each in analyses.items()
            }
            if with_counts:
                first = next(iter(columns))
                columns[first] = self._counts_down(row, wording) | columns[first]
            tables[self.outcomes.comparison(arm)] = paper.down(columns, self.alpha)
        return tables

    def _counts_down(self, row: int, wording: paper.Wording) -> dict[str, str]:
        outcome = self.outcomes.first
        lines = paper.counts_down(self.adjusted.counts, row, wording)
        names = {
            "missing_outcome": "Outcome missing",
            "censored": "Censored",
            "at_risk": "Still at risk",
        }
        for column in filter(outcome.flow.by_arm.__contains__, names):
            if any(pair := outcome.beside_control(column)[row]) or column != "missing_outcome":
                lines |= {
                    f"{names[column]}, {arm}": f"{pair[1 - code]:,}" for arm, code in wording.arms()
                }
        return lines

    def _main_by_outcome(self, names: Sequence[str]) -> pd.DataFrame:
        arms = paper.counts_across(self.adjusted.counts, not self._count_notes, self._wording)
        missing = [
            pair for each in self.outcomes for pair in each.beside_control("missing_outcome")
        ]
        if any(map(any, missing)):
            arms["missing"] = [
                " and ".join(f"{pair[1 - code]:,}" for _, code in self._wording.arms())
                for pair in missing
            ]
        return self._adjusted.across(arms, self._adjusted.columns(names), self._adjusted.tests())

    def _all_by_outcome(self) -> dict[str, pd.DataFrame]:
        adjusted, usual = self._adjusted, self._usual
        others = [name for name in self._all if name not in usual]
        kind = ", adjusted" if self.outcomes.is_adjusted else ""
        tables = {
            f"Effects{kind}": self._main_by_outcome(usual),
            f"Risks and other measures{kind}": adjusted.across(adjusted.columns(others)),
        }
        if self.outcomes.is_adjusted:
            crude = self.crude.estimates.columns(
                beside_own(self.protocol.measure, paper.EFFECT_MEASURES)
            )
            tables["Effects, crude"] = self.crude.estimates.across(crude)
        if (
            self.outcomes.counts["missing_other"].any()
            or self.outcomes.record.is_timed
            or self.outcomes.first.sample.cluster is not None
        ):
            tables["Arms"] = self._arms()
        return tables

    def _meanings(self) -> list[str]:
        """A sentence for each arm, on the protocol's measure."""
        analysis, measure, notes = self.outcomes.first.adjusted, self.protocol.measure, []
        decimals, null = self._adjusted.decimals(measure), MEASURES[measure].null
        for row, arm in enumerate(analysis.sample.arms.active):
            value, low, high = interval = self._adjusted.values[measure][row]
            if MEASURES[measure] is THETA:
                sentence = meaning(value, low, high, self.alpha, decimals)
            else:
                risk1, risk0 = analysis.comparison.take(row).risks[:2]
                sentence = meaning_on(measure, interval, risk1, risk0, self.alpha, decimals)
            if analysis.is_adjusted[row]:
                sentence = f"adjusted {'marginal ' * self._wording.marks(measure)}{sentence}"
            if which := self.outcomes.comparison(arm):
                sentence = f"{which}, {sentence}"
            elif not sentence.startswith("θ"):
                sentence = sentence[0].upper() + sentence[1:]
            if self.protocol.event_is and not low <= null <= high and not np.isnan(value):
                is_benefit = (value < null) == (self.protocol.event_is == "bad")
                whose = self.outcomes.names.wording(arm).treated or "the treatment"
                sentence += f" That is a {'benefit' if is_benefit else 'harm'} of {whose}."
            notes.append(sentence)
        if (self.adjusted.effects["conf_low"] * self.adjusted.effects["conf_high"] <= 0).any():
            notes += paper.explanations(["nnt"])
        return notes

    def _margins(self, tests: pd.DataFrame) -> pd.DataFrame:
        names, tail = [name for name in _MARGIN_TESTS if name in tests], self.alpha / 2
        verdicts = [
            "below" if below < tail else "above" if above < tail else "not shown"
            for below, above in tests[names[-2:]].to_numpy()
        ]
        p_values = {name: [p_text(value, tail) for value in tests[name]] for name in names}
        estimates = self._adjusted.columns([self.protocol.measure])
        if (claim := self._claim) is None:
            return self._adjusted.across(estimates, p_values, {"side of the margin": verdicts})
        shown = ["shown" if each == self._wanted_side else "not shown" for each in verdicts]
        return self._adjusted.across(estimates, p_values, {claim: shown})

    @property
    def _wanted_side(self) -> str:
        return "below" if self.protocol.event_is == "bad" else "above"

    @property
    def _claim(self) -> str | None:
        """What an effect on the good side of the margin would show, if that side is known."""
        if self.protocol.event_is is None or self.protocol.margin is None:
            return None
        offset = self.protocol.margin - MEASURES[self.protocol.measure].null
        is_loss = offset > 0 if self.protocol.event_is == "bad" else offset < 0
        return "non-inferiority" if is_loss else "superiority by the margin"

    def _about_margin(self, tests: pd.DataFrame) -> str:
        margin, measure = float(tests["margin"].iloc[0]), self.protocol.measure
        scale = MEASURES[measure]
        text = (
            f"The margin is {'marginal ' * self._wording.marks(measure)}{scale.label} = "
            f"{value_text(margin, measure)}"
        )
        risk0 = self.outcomes.first.adjusted.comparison.risks.risk0[0]
        risk1 = scale.apply(risk0, np.array(margin))
        if not self.outcomes.is_list and not impossible(risk1):
            text += f", which would take the risk {from_and_to(risk0, float(risk1))}"
        corrected = "" if self.protocol.multiplicity is None else "corrected "
        if (claim := self._claim) is not None:
            shown = self._margins(tests)[claim] == "shown"
            verdict = "was shown" if shown.all() else "was not shown"
            if shown.any() and not shown.all():
                verdict = f"was shown in {shown.sum()} of the {len(shown)} comparisons"
            return (
                f"{text}. {claim.capitalize()} {verdict}. That requires an effect "
                f"{self._wanted_side} the margin, with a {corrected}one-sided p-value under "
                f"{self.alpha / 2:g}."
            )
        if_bad, if_good = ("below", "above")[:: scale.direction]
        return (
            f"{text}. Non-inferiority is an effect {if_bad} the margin if the event is bad, and "
            f"{if_good} it if the event is good. Compare the {corrected}one-sided p-values with "
            f"{self.alpha / 2:g}."
        )

    def _notes(self, tables: dict[str, pd.DataFrame]) -> list[str]:
        notes = self.notes + self._count_notes
        if any("missing" in table for table in tables.values()):
            notes.append("“Missing” counts the patients of each arm whose outcome is not known.")
        if self.outcomes.record.missing_counts_as and self.outcomes.counts["missing_outcome"].any():
            notes.append("“Analysed” includes the patients whose outcome is missing.")
        notes += about_those_left_out(self.outcomes.worded, beside_outcomes=True)
        if self.protocol.multiplicity is not None:
            notes.append(
                f"The corrected p allows for {len(self.adjusted.effects):,} comparisons, by "
                f"{MULTIPLICITY[self.protocol.multiplicity]}. The intervals do not."
            )
            if np.any(self.adjusted.comparison.p_to_correct() > self.adjusted.effects["p_value"]):
                notes.append(SPARSE_CORRECTION)
        return notes

    def _advice(self) -> list[str]:
        """For the analyst, and not for the paper."""
        notes = []
        if self.outcomes.lack_covariates:
            notes.append(
                f"{option.missing:indicator} keeps the patients who lack a baseline covariate, and "
                "with them the randomised comparison."
            )
        if self.outcomes.counts["missing_outcome"].any():
            notes.append("missing() shows how far the missing outcomes could change the result.")
        formulas = (each.sample.designs["formula"] for each in self.outcomes)
        notes += dict.fromkeys(text for each in formulas for text in codes_read_as_numbers(each))
        notes = list(map(advice, notes))
        name = self.outcomes.names.outcome
        if sparse := [name(label) for label, each in self.outcomes.items() if each.is_overadjusted]:
            notes.append(
                f"There are few events for so many covariates ({listing(sparse, quote=False)}), so "
                "the adjusted estimate may be less precise than the crude one."
            )
        return notes
