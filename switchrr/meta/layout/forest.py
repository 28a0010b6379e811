"""What a review's forest plot shows, line by line."""

from __future__ import annotations

import string
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.measures import RR, SCALES, THETA, TRIAL_MEASURES
from switchrr.core.numerics.arrays import Array
from switchrr.data.coding import level_key
from switchrr.data.columns import has_column, raw_column
from switchrr.errors import InputError, in_any_case, listing, option, show
from switchrr.formatting import count, fixed, number, percent, whole_percent
from switchrr.meta.layout.findings import p_and_i2
from switchrr.meta.prediction import Prediction, new_study_on
from switchrr.meta.studies.ordering import ranks_by
from switchrr.meta.studies.studies import Studies
from switchrr.results.cells import cell
from switchrr.results.forest_rows import JUDGEMENTS, Forest, Row
from switchrr.results.meaning import estimable, rounded
from switchrr.results.paper_tables import heading
from switchrr.tables.pooling.pool import Pool

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The words of Cochrane's first tool, of RoB 2 and of ROBINS-I.
_WRITTEN_AS = {
    "low": ["l", "+"],
    "unclear": ["u", "?"],
    "some concerns": ["some concern", "some", "sc"],
    "moderate": [],
    "high": ["h", "-", "−", "–"],
    "serious": [],
    "very high": [],
    "critical": [],
    "no information": ["ni"],
    "": ["not applicable", "n/a", "na"],
}
_JUDGEMENT_OF = {word: name for name, words in _WRITTEN_AS.items() for word in [name, *words]}


class Group(NamedTuple):
    """Studies under one heading, and their subtotal if they have one.

    `members` picks them from the whole review. Without it their weights are those in the subtotal.
    """

    heading: str
    studies: Studies
    pool: Pool | None
    members: Any = None


def forest_of_studies(
    whole: Group | None,
    groups: Sequence[Group],
    notes: list[str],
    favours: Sequence[str] | None = None,
    sort: Hashable = None,
    columns: Any = None,
    risk_of_bias: Any = None,
) -> Forest:
    """The groups' studies, and under them the whole review's result, if it has one."""
    lines = _Lines(whole, groups, StudyColumns.of(sort, columns, risk_of_bias))
    rows = [row for group in groups for row in lines.rows_of(group)] + list(lines.overall())
    return Forest(lines.header(), rows, lines.notes() + notes, lines.measure, favours)


def forest_of_pools(
    labels: pd.DataFrame,
    pools: Sequence[Pool],
    overall: Pool | None,
    notes: list[str],
    favours: Sequence[str] | None = None,
) -> Forest:
    """A pooled effect in each row. Any `overall` one goes under them, and has a line."""
    measure, alpha = pools[0].options.measure, pools[0].options.alpha

    def row(texts: Sequence[Any], pool: Pool, mark: str) -> Row:
        values = pool.pooled(measure)
        figures = [cell(values.tolist(), measure), *p_and_i2(pool, measure)]
        return Row(list(map(str, texts)), figures, mark, *estimable(values))

    rows = [
        row(texts, pool, "square") for texts, pool in zip(labels.to_numpy(), pools, strict=True)
    ]
    methods = " or by ".join(dict.fromkeys(pool.options.describe() for pool in pools))
    notes, line = [f"Pooled by {methods}.", *notes], None
    if overall is not None:
        rows += [Row(), row(["All studies"], overall, "diamond")]
        line = rows[-1].estimate if np.isfinite(rows[-1].estimate) else None
    header = Row(list(map(str, labels)), [heading(measure, alpha), "p", "I²"])
    return Forest(header, rows, notes, measure, favours, line)


def draw(forest: Forest, ax: Axes | None, part: slice = slice(None)) -> Axes:
    """Draw a forest plot, or some of its rows."""
    from switchrr.results.plots.forest import draw_forest

    header, rows, notes, measure, favours, line = forest
    return draw_forest(header, rows, notes, ax, measure, favours, line, part=part)


def _measures_shown(pool: Pool) -> list[str]:
    """Readers who do not know θ get the risk ratio beside it."""
    return [THETA.name, RR.name] if pool.options.is_on_theta else [pool.options.measure]


def study_table(studies: Studies, pool: Pool) -> pd.DataFrame:
    """The studies of a forest plot, as text that can be searched and copied."""
    arms = np.array(studies.counts).T.reshape(-1, 2, 2)
    columns = {"study": list(map(str, studies.labels))}
    columns |= {"treated": [*map(_of, arms[:, 0])], "control": [*map(_of, arms[:, 1])]}
    for name in _measures_shown(pool):
        intervals = studies.as_pooled(pool, name).T.tolist()
        columns[heading(name, pool.options.alpha)] = [cell(each, name) for each in intervals]
    return pd.DataFrame(columns)


def _of(arm: Array) -> str:
    """An arm's events, of its patients."""
    return "–" if np.isnan(arm[1]) else f"{count(arm[0])}/{count(arm[1])}"


def measure_drawn(measure: str | None, axis: str | None) -> str | None:
    """``axis=`` is another name for ``measure=``."""
    given = {"measure": measure, "axis": axis}
    chosen = {in_any_case(k, v, TRIAL_MEASURES) for k, v in given.items() if v is not None}
    if len(chosen) > 1:
        raise InputError(
            f"{option.measure(measure)} and axis={axis!r} mean the same thing. Give one."
        )
    return next(iter(chosen), None)


class _Lines:
    def __init__(self, whole: Group | None, groups: Sequence[Group], own: StudyColumns) -> None:
        self.whole, self.groups, self.own = whole, groups, own
        self.pools = [g.pool for g in [whole, *groups] if g is not None and g.pool is not None]
        self.options, self.shown = self.pools[0].options, _measures_shown(self.pools[0])
        self.alpha, self.measure = self.options.alpha, self.options.measure
        behind = [scale for pool in self.pools for scale in pool.scales]
        self.scales = [scale for scale in SCALES.values() if scale in behind]
        self.heaviest = max(self._weights(group).max() for group in groups)

    def _pool_of(self, group: Group) -> tuple[Pool, Any]:
        """The pool that a group's rows are shown as parts of, and which of its studies they are."""
        if group.members is not None and self.whole is not None and self.whole.pool is not None:
            return self.whole.pool, group.members
        return group.pool or Pool(group.studies.effects, self.options), slice(None)

    def _weights(self, group: Group) -> Array:
        """A row for each scale that some diamond rests on."""
        pool, members = self._pool_of(group)
        if pool not in self.pools:
            return np.zeros((len(self.scales), len(group.studies)))
        return np.array([pool.shares(scale)[members] for scale in self.scales])

    def header(self) -> Row:
        weights = [f"Weight in {scale.label}" for scale in self.scales]
        effects = [heading(name, self.alpha) for name in self.shown]
        return Row(
            ["Study", *self.own.texts, "Treated", "Control"],
            [*(weights if weights[1:] else ["Weight"]), *effects],
            judgements=self.own.letters,
        )

    def _row(self, texts: list[str], counts: Array, weights: Array, shown: Array, mark: str) -> Row:
        """`shown` has the estimate and limits of the measure that is drawn, and of that beside."""
        arms = map(_of, counts.reshape(2, 2))
        shares = [f"{fixed(100 * weight, 1, [])}%" for weight in weights]
        figures = list(map(cell, shown.tolist(), self.shown))
        (estimate, low, high), size = estimable(shown[0]), weights.mean() / self.heaviest
        return Row(
            [*texts, *arms],
            right=[*shares, *figures],
            mark=mark,
            estimate=estimate,
            low=low,
            high=high,
            weight=size,
        )

    def _diamond(self, label: str, group: Group, pool: Pool) -> Row:
        texts, counts = [label, *[""] * len(self.own.texts)], np.sum(group.studies.counts, axis=1)
        shown = np.array([pool.pooled(name) for name in self.shown])
        return self._row(texts, counts, self._weights(group).sum(axis=1), shown, "diamond")

    def rows_of(self, group: Group) -> Iterator[Row]:
        studies, weights = group.studies, self._weights(group)
        if group.heading:
            yield Row([group.heading])
        pool, members = self._pool_of(group)
        shown = np.array([studies.as_pooled(pool, name, members) for name in self.shown])
        counts, marks = np.array(studies.counts), self._marks(group)
        cells, judgements = self.own.cells(studies), self.own.judgements(studies)
        for i in self.own.order(studies, shown[0, 0], weights.mean(axis=0)):
            name = " ".join([str(studies.labels[i]), *(m for m, has in marks.items() if has[i])])
            row = self._row([name, *cells[i]], counts[:, i], weights[:, i], shown[..., i], "square")
            yield row._replace(judgements=judgements[i])
        if group.pool is not None:
            spread = f" (I² = {whole_percent(group.pool.fit_for(self.measure).i2)})"
            yield self._diamond("Subtotal" + spread * (len(studies) > 1), group, group.pool)
        yield Row()

    def _marks(self, group: Group) -> dict[str, Array]:
        studies, (pool, members) = group.studies, self._pool_of(group)
        return {
            "*": pool.is_corrected(self.scales[0])[members],
            "‡": studies.design_effects > 1,
            "§": studies.is_reported,
            "¶": np.asarray(studies.is_shared.any(axis=0)),
        }

    def overall(self) -> Iterator[Row]:
        if self.whole is not None and self.whole.pool is not None:
            yield self._diamond("Overall", self.whole, self.whole.pool)
        if (new := self._new_study) is not None:
            text = " to ".join(rounded(limit, self.measure) for limit in new[:2])
            label = "Prediction interval" + (" †" if new.converted else "")
            yield Row([label], [*[""] * len(self.scales), f" ({text})"], "bar", np.nan, *new[:2])

    @property
    def _new_study(self) -> Prediction | None:
        if self.whole is None or (pool := self.whole.pool) is None or not pool.can_predict:
            return None
        return new_study_on(pool, self.measure, self.whole.studies.control_risk)

    def notes(self) -> list[str]:
        options = self.pools[0].options
        notes = [f"Pooled by {options.describe()}."]
        if self.whole is not None and (pool := self.whole.pool) and len(pool.studies) > 1:
            fit = pool.fit_for(self.measure)
            spread = f"τ² = {number(fit.tau2, 3)}, " if options.random else ""
            notes.append(
                f"Heterogeneity on {fit.scale.link_label}: {spread}I² = {percent(fit.i2)}, Q = "
                f"{fit.q}."
            )
        if len(self.scales) > 1:
            notes.append(
                "What a diamond has below 0 comes from pooling risk ratios (RR), and what it has "
                "above 0 from pooling survival ratios (SR). The two weigh the studies differently."
            )
        meanings = {
            "*": f"Has a zero cell, so {options.correction:g} was added to each cell."
            + (" Its θ is that of the counts as they are." if options.is_on_theta else ""),
            "‡": "A cluster trial, whose counts were divided by its design effect.",
            "§": "Pooled from its reported effect and limits.",
            "¶": "An arm that a trial's rows share is divided among those pooled together.",
        }
        for mark, meaning in meanings.items():
            if any(self._marks(group)[mark].any() for group in self.groups):
                notes.append(f"{mark} {meaning}")
        if (new := self._new_study) is not None and new.converted:
            notes.append(f"† {new.condition().capitalize()}.")
        if any(not pool.is_pooled(self.scales[0]).all() for pool in self.pools):
            notes.append("Studies in which nobody had the event, or everybody did, are left out.")
        if self.groups[0].studies.of_reports is not None:
            notes.append("Effects are those of each trial's own report. The counts are crude.")
        return notes + self.own.key([group.studies for group in self.groups])


def _by_heading(given: Any) -> dict[str, Hashable]:
    """From a column's name, a list of them, or a dict of headings."""
    if isinstance(given, Mapping):
        return {str(heading): name for heading, name in given.items()}
    names = [] if given is None else [given] if np.ndim(given) == 0 else given
    return {str(name): name for name in names}


@dataclass(frozen=True)
class StudyColumns:
    """The columns that were asked for, by their headings."""

    sort: Hashable
    texts: dict[str, Hashable]
    domains: dict[str, Hashable]

    @classmethod
    def of(cls, sort: Hashable, columns: Any, risk_of_bias: Any) -> StudyColumns:
        """From the plot's options."""
        domains = _by_heading(risk_of_bias)
        if len(domains) > len(string.ascii_uppercase):
            raise InputError(
                f"{option.risk_of_bias} names {len(domains)} columns, and the limit is 26."
            )
        return cls(sort, _by_heading(columns), domains)

    def order(self, studies: Studies, effects: Array, weights: Array) -> Array:
        """Rising, but with the heaviest first. A study without the value comes last."""
        if self.sort is None:
            return np.arange(len(studies))
        keys = {"effect": effects, "weight": -weights}.get(level_key(self.sort))
        if keys is None:
            is_label = level_key(self.sort) == "study" and not has_column(studies.frame, self.sort)
            frame = pd.DataFrame({self.sort: studies.labels}) if is_label else studies.frame
            keys = ranks_by(frame, self.sort, f"{option.sort}").places
        return np.argsort(keys, kind="stable")

    def cells(self, studies: Studies) -> list[list[str]]:
        """Each study's extra cells."""
        columns = [
            raw_column(studies.frame, name, f"{option.columns}") for name in self.texts.values()
        ]
        return [[_written(each.iloc[row]) for each in columns] for row in range(len(studies))]

    @property
    def letters(self) -> list[str]:
        """What stands over each domain's marks."""
        return list(string.ascii_uppercase[: len(self.domains)])

    def judgements(self, studies: Studies) -> list[list[str]]:
        """Each study's judgement in each domain; empty where it has none."""
        columns = [_judged(studies, name) for name in self.domains.values()]
        return [[each[row] for each in columns] for row in range(len(studies))]

    def key(self, studies: list[Studies]) -> list[str]:
        """A note that explains the marks that occur, and the letters."""
        if not self.domains:
            return []
        used = {name for each in studies for row in self.judgements(each) for name in row}
        meanings: dict[str, list[str]] = {}
        for name in filter(used.__contains__, JUDGEMENTS):
            meanings.setdefault(JUDGEMENTS[name], []).append(name)
        marks = ", ".join(f"({symbol}) {' or '.join(names)}" for symbol, names in meanings.items())
        letters = "; ".join(map("{}: {}".format, self.letters, self.domains))
        return [f"Risk of bias: {marks or 'not judged'}. {letters}."]


def _written(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return number(value) if isinstance(value, float) else str(value)


def _judged(studies: Studies, name: Hashable) -> list[str]:
    values = raw_column(studies.frame, name, f"{option.risk_of_bias}")
    words = [level_key(_written(each).replace("_", " ")) for each in values]
    words = [word.removesuffix(" of bias").removesuffix(" risk") for word in words]
    if unknown := [v for v, w in zip(values, words, strict=True) if w and w not in _JUDGEMENT_OF]:
        raise InputError(
            f"Column {show(name)} holds {listing(dict.fromkeys(unknown), 3)}, which is no "
            f"judgement of risk of bias. Write {listing(filter(None, _WRITTEN_AS), 9)}, or leave "
            "the cell empty."
        )
    return [_JUDGEMENT_OF.get(word, "") for word in words]
