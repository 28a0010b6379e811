"""The commands that plan a trial, and what they print."""

from __future__ import annotations

import itertools
from argparse import Namespace
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

import switchrr as srr
from switchrr.cli.shown import Output
from switchrr.core.measures import MEASURES, TRIAL_MEASURES, TrialMeasureName
from switchrr.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ASSUMED = ["baseline", "margin", "alpha", "loss", "cluster_size", "icc", "explained"]
_HEADINGS = {
    "baseline": "risk without",
    "cluster_size": "cluster size",
    "icc": "ICC",
    "target": "power wanted",
    "n1": "treated",
    "n0": "control",
    "clusters1": "treated clusters",
    "clusters0": "control clusters",
}
_METHODS = {
    "exact": "An exact power is a sum over all the tables that the trial could give.",
    "normal": "Where the method is normal, the power is by the normal approximation.",
}


@dataclass
class Plans(Output):
    """A table of plans, and the arguments that each row was made from."""

    title: str
    measure: TrialMeasureName
    assumed: pd.DataFrame
    plans: pd.DataFrame

    def table(self) -> pd.DataFrame:
        return self.plans

    def paper_table(self) -> srr.Summary:
        facts = {"Test": "the score test of a trial's report"}
        if "alpha" not in self.plans:
            alpha = self.assumed["alpha"].iloc[0]
            facts["Level"] = f"{100 * alpha:g}% two-sided, which is {50 * alpha:g}% one-sided"
        table = self.plans.drop(columns="measure").rename(
            columns=_HEADINGS | {"value": MEASURES[self.measure].label}
        )
        notes = ["Patients are those to be randomised."]
        notes += [text for name, text in _METHODS.items() if name in set(table["method"])]
        return srr.Summary(self.title, facts, {"": table}, [" ".join(notes)], [])

    def plot(self, arguments: Namespace) -> Axes:
        if len(self.plans) > 1:
            raise InputError("--plot shows one plan. Give each option a single value.")
        options = self.assumed.filter(["value", *_ASSUMED]).join(self.plans[["n1", "n0"]])
        return srr.plot_power(measure=self.measure, side=arguments.side, **options.iloc[0])


def plan(arguments: Namespace) -> Plans:
    """Every combination of the values that were given."""
    given = {name: values for name, values in vars(arguments).items() if values is not None}
    measure: Any = next(name for name in TRIAL_MEASURES if name in given)
    lists = {"value": given[measure], "alpha": [0.05]}
    lists |= {name: given[name] for name in [*_ASSUMED, "power", "ratio"] if name in given}
    assumed = pd.DataFrame(itertools.product(*lists.values()), columns=list(lists))
    function: Any = srr.sample_size
    if arguments.command == "power":
        function, assumed = srr.power, assumed.merge(_sizes(arguments), how="cross")
    plans = function(measure=measure, side=arguments.side, **assumed)
    title = arguments.command.replace("-", " ").capitalize()
    return Plans(title, measure, assumed, plans)


def _sizes(arguments: Namespace) -> pd.DataFrame:
    n1, n0 = arguments.n1, arguments.n0 or arguments.n1
    if len({len(n1), len(n0)} - {1}) > 1:
        raise InputError("Give one --n0 for each --n1, or one for them all.")
    rows = max(len(n1), len(n0))
    return pd.DataFrame({"n1": n1 * (rows // len(n1)), "n0": n0 * (rows // len(n0))})
