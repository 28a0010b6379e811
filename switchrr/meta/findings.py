"""The other measures and the summary of findings, for a review, its subgroups or its outcomes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.measures import CONTRASTS, MEASURES, switch
from switchrr.documents.numbers import interval_name, p_text, whole_percent
from switchrr.errors import warn
from switchrr.numerics.arrays import Array
from switchrr.pooling.pool import Pool
from switchrr.pooling.result import BETTER_RISKS, ResultOfPools, pools_table
from switchrr.pooling.scales import SCALES
from switchrr.results.cells import change_per_1000, risks_per_1000
from switchrr.results.effects import labels_of, row_labels, with_labels
from switchrr.results.individual_risks import number_needed, pair_with_baselines
from switchrr.results.measures_table import measures_in_rows
from switchrr.results.paper_tables import Estimates, explanations, measure_names
from switchrr.results.summary import Summary
from switchrr.studies.studies import Studies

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
    "Treatment",
    "Method",
    "Assumed risk",
    "Design effects",
    "Several arms",
    "Difference",
    "Not binary",
)


def with_heterogeneity(labels: pd.DataFrame, pools: Sequence[Pool]) -> pd.DataFrame:
    """An effects table with a row for each pool, and its size and heterogeneity."""
    return pools_table(labels, pools).assign(
        studies=[len(pool.studies) for pool in pools],
        tau2=[pool.fit.tau2 for pool in pools],
        i2=[pool.fit.i2 for pool in pools],
    )


class ReviewResult(ResultOfPools):
    """A result whose rows each pool some studies: `_parts`."""

    _parts: Sequence[Studies]

    def _control_risks(self) -> Array:
        return np.array([part.known_control_risk() for part in self._parts])

    def measures(self) -> pd.DataFrame:
        """Return the pooled RR, RD and OR beside θ.

        Each is pooled on its own scale, by the review's method, as other software would pool it.
        So they can disagree on whether there is an effect, which those of one trial never do.

        Returns
        -------
        DataFrame
            Identifying columns, then ``measure``, ``estimate``, ``conf_low`` and ``conf_high``.
            ``risk0`` is the risk among all control patients, taken as known. ``risk1`` and
            ``nnt`` follow from θ at that risk.

        Examples
        --------
        >>> table = srr.meta_analysis(srr.datasets.load("bcg")).measures().set_index("measure")
        >>> table.loc[["theta", "rr", "or"]].round(3)
                 estimate  conf_low  conf_high
        measure
        theta      -0.511    -0.656     -0.304
        rr          0.489     0.344      0.696
        or          0.475     0.330      0.683
        """
        return measures_in_rows(self._effects, np.dstack(list(map(self._pooled, self._rows))))

    @property
    def _rows(self) -> range:
        return range(len(self._pools))

    def _pooled(self, row: int) -> Array:
        """The estimate and both limits, with a column for each measure."""
        pool, risk0 = self._pools[row], self._parts[row].control_risk
        theta = np.array([pool.estimate.theta, *pool.estimate[2:4]], dtype=float)
        risk1, unknown = switch(risk0, theta), np.full(3, np.nan)
        contrasts = [
            pool.on(SCALES[name]).measure if pool.knows(SCALES[name]) else unknown
            for name in CONTRASTS
        ]
        needed = number_needed(*(risk1 - risk0))[:3]
        return np.array([risk1, [risk0, np.nan, np.nan], theta, *contrasts, needed]).T

    def _other_measures(self) -> pd.DataFrame:
        """The RR, OR and RD with their tests and heterogeneity, for a summary."""
        fits = [
            (row, pool.on(SCALES[name]))
            for row, pool in enumerate(self._pools)
            for name in ("rr", "or", "rd")
            if pool.knows(SCALES[name])
        ]
        names = ["measure", "estimate", "conf_low", "conf_high", "p_value", "tau2", "i2"]
        table = pd.DataFrame(
            [(fit.scale.measure, *fit.measure, fit.p_value, fit.tau2, fit.i2) for _, fit in fits],
            columns=names,
        )
        table = table if self._pools[0].options.random else table.drop(columns="tau2")
        labels = labels_of(self._effects).iloc[[row for row, _ in fits]].reset_index(drop=True)
        return with_labels(labels, dict(table.items()))

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"Other measures, pooled in the same way": self._other_measures()}

    def _disagreement(self) -> list[str]:
        verdicts = [
            {
                pool.on(SCALES[name]).p_value < self.alpha
                for name in CONTRASTS
                if pool.knows(SCALES[name])
            }
            | {bool(pool.estimate.p_value < self.alpha)}
            for pool in self._pools
        ]
        if all(len(each) <= 1 for each in verdicts):
            return []
        return [
            "The measures disagree on whether there is an effect, because each scale weighs the "
            "studies differently. Go by the one that was chosen in advance, and report the others."
        ]

    def _notes(self) -> list[str]:
        unknown = "Measures that need every study's control risk are left out."
        return [
            *self._disagreement(),
            *([unknown] if any(not part.effects.has_table.all() for part in self._parts) else []),
            *self._notes_against_theta(),
        ]

    def _findings(self, baseline: ArrayLike | None) -> tuple[pd.DataFrame, Array, list[str]]:
        """The risks, the row of ``effects()`` behind each, and any warnings."""
        paired = baseline is None
        baseline = self._control_risks() if baseline is None else baseline
        risks, warnings = self._individual_risks(baseline, paired)
        return risks, pair_with_baselines(self._effects, baseline, paired)[0], warnings

    def findings(self, baseline: ArrayLike | None = None) -> pd.DataFrame:
        """Return the numbers of a summary of findings. `table` lays them out for a paper.

        Parameters
        ----------
        baseline : float or array, optional
            Risks without treatment, from 0 to 1. By default the pooled control risk.

        Returns
        -------
        DataFrame
            Events per 1,000 without and with treatment, and the change, with limits. Then the
            ``studies``, the ``participants``, θ and the pooled ``rr``. If the studies fit another
            measure clearly better than θ, there is a warning, and ``better_measure`` names it.
            What it predicts is then in ``better_with_per_1000`` and its limits.

        Examples
        --------
        >>> table = srr.meta_analysis(srr.datasets.load("bcg")).findings([0.01, 0.1])
        >>> table[["without_per_1000", "with_per_1000", "with_low", "with_high"]].round(1)
           without_per_1000  with_per_1000  with_low  with_high
        0              10.0            4.9       3.4        7.0
        1             100.0           48.9      34.4       69.6
        """
        risks, rows, warnings = self._findings(baseline)
        for message in warnings:
            warn(message)
        columns = {new: 1000 * risks[old].to_numpy() for old, new in _PER_1000.items()}
        columns |= {name: sizes[rows] for name, sizes in self._sizes().items()}
        measures = self.measures()
        for name in ("theta", "rr"):
            values = measures[measures["measure"] == name].iloc[rows, -3:].to_numpy().T
            columns |= dict(zip([name, f"{name}_low", f"{name}_high"], values, strict=True))
        if warnings:
            columns["better_measure"] = risks["better_measure"].to_numpy()
            better = 1000 * risks[BETTER_RISKS].to_numpy().T
            columns |= dict(zip(_BETTER_PER_1000, better, strict=True))
        labels = row_labels(self._effects).iloc[rows].set_axis(risks.index)
        return with_labels(labels, columns)

    def _sizes(self) -> dict[str, Array]:
        return {
            "studies": np.array([part.n_trials for part in self._parts]),
            "participants": np.array([part.participants for part in self._parts]),
        }

    def table(self, measures: str | Sequence[str] | None = None, **options: Any) -> Summary:
        """Lay out the summary of findings: studies, participants, effects and risks per 1,000.

        Parameters
        ----------
        measures : list of str, optional
            The effects to show, of "theta", "rr", "rd" and "or". By default θ and the RR.
        **options
            ``baseline=``, as in `findings`.

        Returns
        -------
        Summary
            Print it, or save it as text, HTML, LaTeX, Markdown, CSV or Word.

        Examples
        --------
        >>> review = srr.meta_analysis(srr.datasets.load("bcg"))
        >>> review.table(baseline=[0.01, 0.05]).save("findings.docx")
        """
        return self._summary_of_findings(measures, list(self.warnings), self._facts(), **options)

    def _summary_of_findings(
        self,
        measures: str | Sequence[str] | None,
        warnings: list[str],
        facts: dict[str, str],
        baseline: ArrayLike | None = None,
    ) -> Summary:
        risks, rows, against_theta = self._findings(baseline)
        estimates = Estimates.of(self._effects, self.measures(), self.alpha)
        names = measure_names(["theta", "rr"] if measures is None else measures, estimates.values)
        each = estimates.across(
            {name: [f"{n:,}" for n in sizes] for name, sizes in self._sizes().items()},
            estimates.columns(names[:1]),
            self._test_cells(next(iter(names), "theta")),
            estimates.columns(names[1:]),
        ).iloc[rows]
        pooled = "that of all control patients"
        if any(part.is_reported.any() for part in self._parts):
            pooled = "the mean of the control risks, whether counted or given"
        notes = [
            *explanations(names),
            "The risks with treatment follow from θ. The risk without it is "
            + ("assumed." if baseline is not None else f"{pooled}."),
            *self._disagreement(),
        ]
        if any(np.isnan(part.counts.n1 + part.counts.n0).any() for part in self._parts):
            notes.append("Studies that do not give their size add no participants.")
        return Summary(
            "Summary of findings",
            {name: text for name, text in facts.items() if name in _UNDER_A_TABLE},
            {"": each.reset_index(drop=True).assign(**_risk_cells(risks, self.alpha))},
            notes,
            warnings + against_theta,
        )

    def _test_cells(self, measure: str) -> dict[str, list[str]]:
        """The p-value and I² that go with a measure. The risks and the NNT go by θ's."""
        scale, p_values, spreads = SCALES.get(measure), [], []
        for pool in self._pools:
            if scale is not None and not pool.knows(scale):
                p_value, i2 = np.nan, np.nan
            elif scale is not None:
                p_value, i2 = pool.on(scale).p_value, pool.on(scale).i2
            else:
                p_value, i2 = pool.estimate.p_value, pool.fit.i2
            p_values.append("–" if np.isnan(p_value) else p_text(p_value, self.alpha))
            spreads.append("–" if np.isnan(i2) or len(pool.studies) < 2 else whole_percent(i2))
        label = "θ" if scale is None else measure.upper()
        return {f"p for {label}": p_values, f"I² for {label}": spreads}


def _risk_cells(risks: pd.DataFrame, alpha: float) -> dict[str, list[str]]:
    def rows(*names: str) -> list[list[float]]:
        return risks[list(names)].to_numpy().tolist()

    in_1000 = f"per 1,000 ({interval_name(alpha)})"
    treated = rows("baseline", "risk", "risk_low", "risk_high")
    without, with_treatment = zip(*(risks_per_1000(*r) for r in treated), strict=True)
    changes = rows("change", "change_low", "change_high")
    cells = {
        "without, per 1,000": list(without),
        f"with treatment, {in_1000}": list(with_treatment),
        f"difference, {in_1000}": [change_per_1000(*row) for row in changes],
    }
    if "better_measure" in risks:
        cells[f"with treatment by the better measure, {in_1000}"] = [
            f"{risks_per_1000(*row)[1]} by {MEASURES[name].label}" if name else ""
            for name, row in zip(
                risks["better_measure"], rows("baseline", *BETTER_RISKS), strict=True
            )
        ]
    return cells
