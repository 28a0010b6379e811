"""The record of an analysis: what was asked, and of whom.

Summaries and methods paragraphs are made from it, so none can leave out an option. Pooling
compares records, and no logic reads their printed text. A new option of an analysis gets a field
here, and a line in `AnalysisRecord.facts`.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from switchrr.data.coding import Arms
from switchrr.data.follow_up import time_text
from switchrr.data.repeated_rows import is_identifier
from switchrr.errors import listing, show


@dataclass(frozen=True)
class DroppedRows:
    """The rows of the data that an analysis did not use.

    Attributes
    ----------
    n_missing : int
        Those that lack a value.
    by_column : dict
        How many lack each column or term. A row can lack several.
    n_empty : int
        Those with a count or a weight of zero.
    """

    n_missing: int = 0
    by_column: Mapping[Hashable, int] = field(default_factory=dict)
    n_empty: int = 0

    def __len__(self) -> int:
        return self.n_missing + self.n_empty

    def __str__(self) -> str:
        by_column = ", ".join(f"{name}: {count:,}" for name, count in self.by_column.items())
        parts = [f"{self.n_missing:,} with missing values ({by_column})"] if self.n_missing else []
        parts += [f"{self.n_empty:,} with a count or weight of zero"] if self.n_empty else []
        return "; ".join(parts) or "0"


class Timing(NamedTuple):
    """How an outcome with times was read: its event by `horizon`, in the column `unit`."""

    unit: str
    horizon: float
    event: str
    competing: tuple[Any, ...]


class Clusters(NamedTuple):
    """How many clusters there are, and their column if they came from one."""

    number: int
    column: Hashable = None
    label: str = ""

    @property
    def are_patients(self) -> bool:
        """Whether the column's name says so. The rows are then visits, or the like."""
        return is_identifier(self.column)

    def __str__(self) -> str:
        return f"{self.number:,}" + (
            "" if self.column is None else f", by {self.label or self.column}"
        )


class Subset(NamedTuple):
    """How many of the data's rows ``subset=`` picked, and by what `rule` if that has words."""

    n_picked: int
    n_given: int
    rule: str = ""

    def __str__(self) -> str:
        rule = f", with {self.rule}" if self.rule else ""
        return f"{self.n_picked:,} of the data's {self.n_given:,} rows{rule}"


class ArmFlow(NamedTuple):
    """What became of the patients of one arm. `arm` is None for rows that name none.

    `left_out` counts each patient once, under the first reason that applies.
    """

    arm: Any
    randomised: int
    left_out: Mapping[str, int]

    @property
    def analysed(self) -> int:
        return self.randomised - sum(self.left_out.values())


@dataclass(frozen=True, kw_only=True)
class OutcomeRecord:
    """One outcome of an analysis, and the patients in whom it was analysed.

    Attributes
    ----------
    name, event : str
        The event as a sentence calls it, and as the data define it.
    flow : tuple of ArmFlow
        In a trial, who was randomised, and who was left out and why.
    label, formula_label
        In a trial's list of outcomes, its label with and without its horizon.
    covariates : str or None
        The terms that a trial was asked to adjust for. Other analyses show their whole formula.
    is_adjusted, is_partly_crude : bool
        Whether some of a trial's comparisons were adjusted, and whether some could not be.
    counts_clusters_as_patients : bool
        Whether that was needed, for clusters that did not show their variance.
    is_weighted_for_dropout : bool
    """

    name: str
    event: str
    n_patients: int
    n_events: int
    dropped: DroppedRows = field(default_factory=DroppedRows)
    flow: tuple[ArmFlow, ...] = ()
    timing: Timing | None = None
    label: Any = None
    formula_label: Any = None
    covariates: str | None = None
    is_adjusted: bool = False
    is_partly_crude: bool = False
    counts_clusters_as_patients: bool = False
    is_weighted_for_dropout: bool = False

    @property
    def left_out(self) -> dict[str, int]:
        """The patients of all arms who were left out, for each reason that applied to anybody."""
        reasons = dict.fromkeys(reason for arm in self.flow for reason in arm.left_out)
        return {each: sum(arm.left_out.get(each, 0) for arm in self.flow) for each in reasons}


@dataclass(frozen=True, kw_only=True)
class AnalysisRecord:
    """What an analysis was asked, and of whom. A field that does not apply keeps its default.

    Attributes
    ----------
    is_list : bool
        Whether a trial was given a list of outcomes or of horizons, even of one.
    event_level : optional
        The ``event=`` that such a list shares.
    modifiers, propensity : str or None
        Right sides; empty if they are constant.
    allocation : str
        The columns within whose strata the chance of each arm was fixed.
    dropout : str
        What dropout was weighted for, if anybody's outcome was not known.
    missing_counts_as : str
        What ``if_missing=`` made of a missing outcome.
    missing_indicators : tuple
        The covariates whose gaps were filled and marked.
    population : str
        Whose marginal effect it is.
    compared : str
        The arms as a reader knows them, in a record that is worded for one.
    """

    outcomes: tuple[OutcomeRecord, ...] = ()
    arms: Arms | None = None
    is_list: bool = False
    event_level: Any = None
    subset: Subset | None = None

    model: str = ""
    formula: str = ""
    modifiers: str | None = None
    propensity: str | None = None
    instrument: Hashable = None
    n_strata: int | None = None
    baseline_risk: str = ""
    covariance: str = ""
    pooled_by: str = ""
    population: str = ""

    weights: Hashable = None
    clusters: Clusters | None = None
    allocation: str = ""
    dropout: str = ""
    missing_counts_as: str = ""
    missing_indicators: tuple[Hashable, ...] = ()

    measure: str = "theta"
    margin: float | None = None
    alpha: float = 0.05
    multiplicity: str | None = None
    n_imputations: int = 0
    compared: str = ""

    @property
    def is_weighted(self) -> bool:
        """Whether patients were weighted, for any reason."""
        return self.weights is not None or bool(self.allocation or self.dropout)

    @property
    def rows_are(self) -> str:
        """What the outcomes are counted in."""
        return "Rows" if self.clusters and self.clusters.are_patients else "Patients"

    @property
    def is_timed(self) -> bool:
        """Whether any outcome has times."""
        return any(each.timing for each in self.outcomes)

    @property
    def has_dropped_rows(self) -> bool:
        return any(each.dropped for each in self.outcomes)

    @property
    def covariates(self) -> str:
        """What a trial was asked to adjust for: outcome by outcome, if they differ."""
        sharing: dict[str, list[Any]] = {}
        for outcome in self.outcomes:
            sharing.setdefault(outcome.covariates or "", []).append(outcome.label)
        if len(sharing) == 1:
            return next(iter(sharing))
        return "; ".join(
            f"{covariates} (for {listing(labels, len(labels), quote=False)})"
            for covariates, labels in sharing.items()
            if covariates
        )

    def facts(self) -> dict[str, str]:
        """Write the lines at the head of a summary."""
        is_trial = any(each.covariates is not None for each in self.outcomes)
        counts_as = f"a missing outcome counts as {self.missing_counts_as}"
        among_treated = f"{self.instrument}; θ is the effect among the treated"
        lines = {
            "Model": self.model,
            "Formula": self.formula,
            "Modifiers": "none: one θ for everyone" if self.modifiers == "" else self.modifiers,
            "Propensity": "the same for everyone" if self.propensity == "" else self.propensity,
            "Instrument": None if self.instrument is None else among_treated,
            "Subset": self.subset,
            **self._about_events(),
            "Treatment": self.compared or (self.arms and self.arms.describe()),
            **self._about_patients(),
            "Strata": self.n_strata and f"{self.n_strata:,}",
            "Adjusted for": (self.covariates or "nothing") if is_trial else None,
            "Missing indicators": listing(self.missing_indicators, 20, quote=False),
            "Allocation": self.allocation and f"within strata of {self.allocation}",
            "Dropout": (self.missing_counts_as and counts_as)
            or (self.dropout and f"weighted for {self.dropout}"),
            "Sampling weights": self.weights,
            "Clusters": self.clusters,
            "Imputations": f"{self.n_imputations}, pooled by Rubin's rules"
            if self.n_imputations
            else None,
            "Baseline risk": self.baseline_risk,
            "Covariance": self.covariance,
            "Pooled by": self.pooled_by,
            "Population": self.population,
        }
        return {name: str(text) for name, text in lines.items() if text is not None and text != ""}

    def design(self) -> dict[str, Any]:
        """What analyses of imputations of one data set must share, by its name in `facts`."""
        timings = [each.timing for each in self.outcomes if each.timing]
        return {
            "Model": self.model,
            "Formula": self.formula,
            "Modifiers": self.modifiers,
            "Propensity": self.propensity,
            "Instrument": self.instrument,
            "Horizon": [each[:2] for each in timings] if self.is_list else None,
            "Competing events": [each.competing for each in timings] if self.is_list else None,
            "Event": [each.event for each in self.outcomes],
            "Treatment": self.arms,
            "Adjusted for": [each.covariates for each in self.outcomes],
            "Allocation": self.allocation,
            "Dropout": (self.dropout, self.missing_counts_as),
            "Sampling weights": self.weights,
            "Clusters": self.clusters,
            "Covariance": self.covariance,
            "Pooled by": self.pooled_by,
            "Population": self.population,
            "Measure": self.measure,
            "Margin": self.margin,
            "Multiplicity": self.multiplicity,
        }

    def _about_events(self) -> dict[str, str]:
        if not self.is_list:
            return {"Event": self.outcomes[0].event if self.outcomes else ""}
        timings = {each.formula_label: each.timing for each in self.outcomes if each.timing}
        event = "" if self.event_level is None else f"the level {show(self.event_level)}"
        horizons = dict.fromkeys(
            f"{each.timing.unit} = {time_text(each.timing.horizon)}"
            for each in self.outcomes
            if each.timing
        )
        competing = [
            listing(timing.competing) + ("" if label is None else f" (for {label})")
            for label, timing in timings.items()
            if timing.competing
        ]
        return {
            "Event": timings[None].event if None in timings else event,
            "Horizon": "; ".join(horizons),
            "Competing events": "; ".join(competing),
        }

    def _about_patients(self) -> dict[str, str]:
        if not self.outcomes:
            return {}
        if not self.is_list:
            (outcome,) = self.outcomes
            patients = f"{outcome.n_patients:,}, with {outcome.n_events:,} events"
            return {self.rows_are: patients, "Rows dropped": str(outcome.dropped)}
        if not self.has_dropped_rows:
            return {"Rows dropped": "0"}
        dropped = [each.dropped for each in self.outcomes]
        lacking = dict.fromkeys(name for each in dropped for name in each.by_column)
        reasons = [f"missing values in {listing(lacking, 4, quote=False)}"] if lacking else []
        if any(each.n_empty for each in dropped):
            reasons.append("a count or weight of zero")
        sizes = sorted({min(map(len, dropped)), max(map(len, dropped))})
        span = " to ".join(f"{size:,}" for size in sizes)
        return {"Rows dropped": f"{span} for each outcome, with {', or '.join(reasons)}"}
