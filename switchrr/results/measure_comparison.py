"""One study's result, carried to other baselines under each of the five measures."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchrr.core.measures import MEASURES, impossible
from switchrr.core.numerics.arrays import Array
from switchrr.core.theta import switch
from switchrr.errors import ModelWarning, SwitchWarning
from switchrr.formatting import number, percent, ratio_text
from switchrr.results.effects import chosen_row, describe_rows, labels_of, with_labels
from switchrr.results.individual_risks import Pairing

# Two predictions disagree if their changes in risk are `factor` times each other and at least
# `least` apart, or are `always` apart whatever their sizes.
DISAGREEMENT = {"factor": 2, "least": 0.001, "always": 0.05}


def equivalent_values(theta: Any, control_risk: Any) -> dict[str, Any]:
    """Each measure's value, for the effect θ in a study with this control risk."""
    treated = switch(control_risk, theta)
    return {name: each.of(treated, control_risk) for name, each in MEASURES.items()} | {
        "theta": theta
    }


def compare_measures(pairs: Pairing, control_risks: Array) -> pd.DataFrame:
    """Each measure's prediction for each pair, given the control risk behind each effect."""
    risk0, labels = pairs.risk0, pairs.labels
    values = equivalent_values(pairs.thetas()[0], pairs.take(control_risks))
    risks = {name: MEASURES[name].apply(risk0, value) for name, value in values.items()}
    flags = np.column_stack([impossible(risk) for risk in risks.values()])
    names = np.array(list(risks))
    columns = {"baseline": risk0} | {f"risk_{name}": risk for name, risk in risks.items()}
    return with_labels(labels, columns | {"impossible": [", ".join(names[each]) for each in flags]})


def disagreements(comparison: pd.DataFrame, control_risk: float) -> Iterator[SwitchWarning]:
    """A warning for each row of `compare_measures` in which θ and the odds ratio part ways."""
    for baseline, *risks in comparison[["baseline", "risk_theta", "risk_or"]].to_numpy():
        smaller, larger = sorted(abs(risk - baseline) for risk in risks)
        times = larger >= DISAGREEMENT["factor"] * smaller
        if larger - smaller >= DISAGREEMENT["least" if times else "always"]:
            yield (
                ModelWarning(
                    f"A risk of {percent(baseline)} is far from the study's control risk, "
                    f"{percent(control_risk)}, and the measures disagree there. With treatment, θ "
                    f"predicts {percent(risks[0])} and the odds ratio {percent(risks[1])}. The "
                    "study cannot say which is right, so give both, or find a study of similar "
                    "patients."
                )
            )


def described(measure: str, value: float) -> str:
    """Name a measure with its value."""
    write = ratio_text if MEASURES[measure].is_ratio else number
    return f"{MEASURES[measure].label} = {write(value, 3)}"


class EffectFunctions(NamedTuple):
    """What it takes to draw the five effect functions, and θ's interval.

    `answer` is the measure that a patient's risk follows from, with its estimate and limits.
    """

    values: dict[str, float]
    limits: tuple[float, float]
    control_risk: float
    label: str
    alpha: float
    answer: tuple[str, tuple[float, ...]]

    @classmethod
    def of(
        cls, effects: pd.DataFrame, control_risks: Array, row: int | None, alpha: float
    ) -> EffectFunctions:
        """From one row of an effects table."""
        row = chosen_row(effects, row)
        chosen, control_risk = effects.iloc[row], control_risks[row]
        values = {k: float(v) for k, v in equivalent_values(chosen["theta"], control_risk).items()}
        label = describe_rows(labels_of(effects))[row] if len(effects) > 1 else ""
        limits = float(chosen["conf_low"]), float(chosen["conf_high"])
        answer = "theta", (values["theta"], *limits)
        return cls(values, limits, float(control_risk), label, alpha, answer)

    def band(self, baseline: Array) -> tuple[Array, Array]:
        """The limits of the patient's risk."""
        measure, (_, low, high) = self.answer
        apply = MEASURES[measure].apply
        return apply(baseline, np.array(low)).clip(0, 1), apply(baseline, np.array(high)).clip(0, 1)
