"""A review's summary of findings. A row's absolute effects all follow from one measure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from switchrr.core.measures import CONTRASTS, MEASURES, THETA, TRIAL_MEASURES, impossible
from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key
from switchrr.errors import InputError, listing, option
from switchrr.formatting import interval_name, p_text, whole_percent
from switchrr.meta.studies.studies import Studies
from switchrr.results.cells import cell, change_per_1000, risks_per_1000
from switchrr.results.effects import with_labels
from switchrr.results.meaning import is_estimable, named
from switchrr.results.paper_tables import TableFigures, explanations
from switchrr.results.summary import Summary
from switchrr.tables.pooling.pool import Pool
from switchrr.tables.pooling.result import BETTER_RISKS

TITLE = "Summary of findings"
# In place of a measure's name: each row's own.
OWN = "own"
_NOT_KNOWN = "not known"
_RISK, _CHANGE = ["risk", "risk_low", "risk_high"], ["change", "change_low", "change_high"]
_NNT = ["nnt", "nnt_low", "nnt_high"]
_PER_1000 = {
    "baseline": "without_per_1000",
    "risk": "with_per_1000",
    "risk_low": "with_low",
    "risk_high": "with_high",
    "change": "change_per_1000",
    "change_low": "change_low",
    "change_high": "change_high",
}
_BETTER_PER_1000 = ["better_with_per_1000", "better_with_low", "better_with_high"]
_UNDER_A_TABLE = (
    "Outcome",
    "Subset",
    "Treatment",
    "Method",
    "Assumed risk",
    "Design effects",
    "Several arms",
    "Difference",
    "Not binary",
)
_CERTAINTY = {
    "high": "⊕⊕⊕⊕ High",
    "moderate": "⊕⊕⊕○ Moderate",
    "low": "⊕⊕○○ Low",
    "very low": "⊕○○○ Very low",
    "": "not rated",
}


def leading_measure(names: Sequence[str]) -> str | None:
    """The first measure of effect among a table's columns. None leaves it to the review."""
    effects = (THETA.name if name == "ratio" else name for name in names)
    first = next((name for name in effects if name in (*TRIAL_MEASURES, OWN)), OWN)
    return None if first == OWN else first


def disagreement(pools: Sequence[Pool]) -> list[str]:
    """A note, if the measures do not all find an effect or all find none."""
    verdicts = [
        {pool.p_value(name) < pool.options.alpha for name in TRIAL_MEASURES if pool.gives(name)}
        for pool in pools
    ]
    if all(len(each) <= 1 for each in verdicts):
        return []
    return [
        "The measures disagree on whether there is an effect, because each scale weighs the "
        "studies differently. Go by the one that was chosen in advance, and report the others."
    ]


def p_and_i2(pool: Pool, measure: str) -> tuple[str, str]:
    """The p-value and I² that go with a measure, as text."""
    if not is_estimable(*pool.pooled(measure)):
        return "–", "–"
    p_value, i2 = pool.p_value(measure), pool.fit_for(measure).i2
    return (
        "–" if np.isnan(p_value) else p_text(p_value, pool.options.alpha),
        "–" if np.isnan(i2) or len(pool.studies) < 2 else whole_percent(i2),
    )


@dataclass(frozen=True)
class Findings:
    """A row for each pool at each of its baseline risks.

    Attributes
    ----------
    risks : DataFrame
        As from ``individualize``, each by its row's one of `measures`.
    is_assumed : bool
        Whether the baseline risks were given, and are not the control patients'.
    warnings : list of str
        Those about the risks.
    """

    labels: pd.DataFrame
    pools: Sequence[Pool]
    parts: Sequence[Studies]
    measures: Sequence[str]
    risks: pd.DataFrame
    is_assumed: bool
    warnings: list[str]

    @property
    def alpha(self) -> float:
        return self.pools[0].options.alpha

    @property
    def measure(self) -> str:
        """The measure that all rows share, or else `OWN`."""
        return self.measures[0] if len(set(self.measures)) == 1 else OWN

    def _pooled(self, measure: str) -> Array:
        return np.array([pool.pooled(measure) for pool in self.pools])

    @property
    def sizes(self) -> dict[str, Array]:
        """The studies and participants of each row."""
        return {
            "studies": np.array([part.n_trials for part in self.parts]),
            "participants": np.array([part.participants for part in self.parts]),
        }

    @property
    def written_sizes(self) -> dict[str, list[str]]:
        """`sizes`, as text."""
        return {
            name: [_NOT_KNOWN if np.isnan(n) else f"{n:,.0f}" for n in sizes]
            for name, sizes in self.sizes.items()
        }

    def numbers(self) -> pd.DataFrame:
        """What ``findings()`` returns."""
        risks = self.risks
        columns = {new: 1000 * risks[old].to_numpy() for old, new in _PER_1000.items()} | self.sizes
        for name in dict.fromkeys(["theta", "rr", *self.measures]):
            names = [name, f"{name}_low", f"{name}_high"]
            columns |= dict(zip(names, self._pooled(name).T, strict=True))
        if "better_measure" in risks:
            columns["better_measure"] = risks["better_measure"].to_numpy()
            better = 1000 * risks[BETTER_RISKS].to_numpy().T
            columns |= dict(zip(_BETTER_PER_1000, better, strict=True))
        columns |= {name: risks[name].to_numpy() for name in _NNT}
        return with_labels(self.labels.set_axis(risks.index), columns)

    def columns(self, names: Sequence[str]) -> dict[str, list[str]]:
        """A column for each measure. The risks and the NNT are those at the row's baseline."""
        columns: dict[str, list[str]] = {}
        for name in (self.measure if name == OWN else name for name in names):
            if name == OWN:
                columns[f"Effect ({interval_name(self.alpha)})"] = [
                    f"{MEASURES[own].label} "
                    f"{cell(pool.pooled(own).tolist(), own)}{MEASURES[own].unit}"
                    for pool, own in zip(self.pools, self.measures, strict=True)
                ]
                continue
            if name in ("risk1", "risk0", "nnt"):
                without = self.risks[["baseline"]].assign(low=np.nan, high=np.nan)
                parts = {"risk0": without, "risk1": self.risks[_RISK], "nnt": self.risks[_NNT]}
                values = {name: parts[name].to_numpy(), "rd": self.risks[_CHANGE].to_numpy()}
            else:
                values = {name: self._pooled(name if name in CONTRASTS else "theta")}
            columns |= TableFigures(self.labels, values, {}, self.alpha).columns([name])
        return columns

    def per_1000(self) -> tuple[list[str], list[str], list[str]]:
        """The risk without treatment, that with it, and their difference, as text."""
        treated = self.risks[["baseline", *_RISK]].to_numpy().tolist()
        without, with_treatment = zip(*(risks_per_1000(*row) for row in treated), strict=True)
        changes = [change_per_1000(*row) for row in self.risks[_CHANGE].to_numpy().tolist()]
        marks = np.where(self._is_impossible, " †", "")
        cells = without, np.char.add(with_treatment, marks), np.char.add(changes, marks)
        one, two, three = np.where(self.risks["baseline"].isna(), _NOT_KNOWN, cells).tolist()
        return one, two, three

    @property
    def _is_impossible(self) -> Array:
        return np.any(impossible(self.risks[_RISK].to_numpy()), axis=1)

    def by_better_measure(self) -> dict[str, list[str]]:
        """A column of risks, if some row's studies fit another measure clearly better."""
        if "better_measure" not in self.risks:
            return {}
        rows = self.risks[["baseline", *BETTER_RISKS]].to_numpy().tolist()
        cells = [
            f"{risks_per_1000(*row)[1]} by {MEASURES[name].label}" if name else ""
            for name, row in zip(self.risks["better_measure"], rows, strict=True)
        ]
        return {f"with treatment by the better measure, {self.in_1000}": cells}

    @property
    def in_1000(self) -> str:
        """The end of an absolute effect's heading."""
        return f"per 1,000 ({interval_name(self.alpha)})"

    def table(self, names: Sequence[str], facts: dict[str, str], warnings: list[str]) -> Summary:
        """The usual layout, with a column for each of `names`."""
        names = [self.measure if name == OWN else name for name in names]
        label = "the effect" if self.measure == OWN else MEASURES[self.measure].label
        tests = zip(*map(p_and_i2, self.pools, self.measures), strict=True)
        by = f" by {label}" if set(names) & set(TRIAL_MEASURES) - {self.measure} else ""
        absolute = [f"{what}{by}, {self.in_1000}" for what in ("with treatment", "difference")]
        columns = self.written_sizes | self.columns(names[:1])
        columns |= dict(zip([f"p for {label}", f"I² for {label}"], map(list, tests), strict=True))
        columns |= self.columns(names[1:])
        columns |= dict(zip(["without, per 1,000", *absolute], self.per_1000(), strict=True))
        return self.summary(columns | self.by_better_measure(), names, facts, warnings)

    def summary(
        self,
        columns: dict[str, list[str]],
        names: Sequence[str],
        facts: dict[str, str],
        warnings: list[str],
    ) -> Summary:
        """Any layout's columns, behind the labels and over the notes. `names` are its measures."""
        without = "assumed" if self.is_assumed else "that of all control patients"
        if not self.is_assumed and any(part.is_reported.any() for part in self.parts):
            without = "the mean of the control risks, whether counted or given"
        follow = "The risks with treatment" + (" and the NNT" if "nnt" in names else "")
        source = "each outcome's own measure" if self.measure == OWN else named(self.measure)
        notes = explanations([*names, *self.measures])
        if self.risks["baseline"].notna().any():
            notes.append(f"{follow} follow from {source}. The risk without it is {without}.")
        if self.risks["baseline"].isna().any():
            notes.append("Absolute effects need a baseline risk, which the studies do not give.")
        if self._is_impossible.any():
            notes.append(
                "† This implies a risk below 0 or above 1,000 in 1,000, which is impossible."
            )
        notes += disagreement(self.pools)
        sizes = [part.counts.n1 + part.counts.n0 for part in self.parts]
        if any(0 < np.isnan(each).sum() < len(each) for each in sizes):
            notes.append("Studies that do not give their size add no participants.")
        table = pd.concat([self.labels.reset_index(drop=True), pd.DataFrame(columns)], axis=1)
        shown = {name: text for name, text in facts.items() if name in _UNDER_A_TABLE}
        return Summary(TITLE, shown, {"": table}, notes, warnings + self.warnings)


def for_each_row(given: Any, names: Sequence[Sequence[Any]], argument: str) -> list[Any]:
    """From one value for all rows, a list of one each, or a dict by any of a row's `names`.

    A row's first name outranks its later ones. A row that a dict leaves out gets None.
    """
    if isinstance(given, Mapping | pd.Series):
        by_key = {level_key(name): value for name, value in given.items()}
        keys = [[level_key(name) for name in each] for each in names]
        known = {key for each in keys for key in each}
        if unknown := [name for name, _ in given.items() if level_key(name) not in known]:
            rows = listing(dict.fromkeys(each[0] for each in names if each), 20) or "unnamed"
            raise InputError(
                f"{option[argument]} names {listing(unknown)}, but the rows are {rows}."
            )
        return [next((by_key[key] for key in each if key in by_key), None) for each in keys]
    values = [given] * len(names) if np.ndim(given) == 0 else list(given)
    if len(values) != len(names):
        raise InputError(
            f"{option[argument]} has {len(values):,} values for {len(names):,} rows. Give one for "
            "all, one for each, or a dict by the rows' names."
        )
    return values


def grade_table(
    findings: Findings,
    certainty: Sequence[Any],
    comments: Sequence[Any],
    facts: dict[str, str],
    warnings: list[str],
) -> Summary:
    """`certainty` and `comments` have a value, or None, for each row of the findings."""
    absolute = ["Risk with control, per 1,000"]
    absolute += [f"{what}, {findings.in_1000}" for what in ("Risk with treatment", "Difference")]
    columns = dict(zip(absolute, findings.per_1000(), strict=True))
    columns |= findings.columns([findings.measure])
    sizes = findings.written_sizes
    columns["Participants (studies)"] = [
        f"{participants} ({studies})"
        for participants, studies in zip(sizes["participants"], sizes["studies"], strict=True)
    ]
    columns["Certainty of the evidence (GRADE)"] = list(map(_rated, certainty))
    if not pd.isna(list(comments)).all():
        columns["Comments"] = ["" if pd.isna(each) else str(each) for each in comments]
    columns |= findings.by_better_measure()
    summary = findings.summary(columns, [findings.measure], facts, warnings)
    judged = "The certainty of the evidence is for the review's authors to judge, not the software."
    return replace(summary, notes=[*summary.notes, judged])


def _rated(certainty: Any) -> str:
    key = (
        "" if pd.isna(certainty) else level_key(str(certainty).replace("_", " ").replace("-", " "))
    )
    if key not in _CERTAINTY:
        levels = listing(filter(None, _CERTAINTY))
        raise InputError(
            f"{option.certainty(certainty)} is no level of GRADE. Choose from {levels}."
        )
    return _CERTAINTY[key]
