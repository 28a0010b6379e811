"""Populations whose response to treatment is set by switches."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from switchrr.core.measures import MEASURES
from switchrr.core.numerics.arrays import Array, broadcast, check_range, check_risk
from switchrr.errors import InputError, in_any_case, listing
from switchrr.results.summary import Printable, Summary

_STABLE = {"B": "sr", "C": "sr", "D": "rr", "E": "rr"}
_CIRCULAR = [("B", "E"), ("C", "D")]
TREATED, UNTREATED = "A", "not A"
MOST_COMPONENTS = 20


@dataclass(frozen=True, repr=False)
class Population(Printable):
    """People in one or more settings, with known risks.

    Attributes
    ----------
    risk1, risk0 : array
        Each setting's exact risk with and without treatment.
    stable_measure : {"sr", "rr", None}
        The measure that the mechanism holds equal across settings. There is one when the
        switches all cause the event (B and C) or all prevent it (D and E), are equally common
        everywhere, and are independent of the background. θ is stable with it if treatment raises
        the risk and the SR is stable, or lowers it and the RR is. Without any switch it is None,
        since treatment then does nothing on any measure.

    Examples
    --------
    >>> srr.mechanisms.switches([0.1, 0.5], B=0.2).measures()[["theta", "sr", "or"]].round(2)
       theta   sr   or
    0    0.2  0.8  3.5
    1    0.2  0.8  1.5
    """

    risk1: Array
    risk0: Array
    stable_measure: str | None

    def measures(self) -> pd.DataFrame:
        """Return each setting's two risks, and all five measures.

        Examples
        --------
        >>> srr.mechanisms.switches(0.4, D=0.25).measures().rr.round(2).item()
        0.75
        """
        values = {name: measure.of(self.risk1, self.risk0) for name, measure in MEASURES.items()}
        return pd.DataFrame({"risk0": self.risk0, "risk1": self.risk1} | values)

    def simulate(self, n: int, rng: Any = None) -> pd.DataFrame:
        """Run a randomised trial.

        Parameters
        ----------
        n : int
            Patients in each arm of each setting.
        rng : int or Generator, optional

        Returns
        -------
        DataFrame
            One row a patient: ``setting``, its true ``baseline``, ``treated`` and ``event``.

        Examples
        --------
        >>> srr.mechanisms.switches([0.1, 0.5], D=0.3).simulate(100, rng=1).shape
        (400, 4)
        """
        if not isinstance(n, numbers.Integral) or n < 1:
            raise InputError(f"n={n!r} must be a whole number of patients in each arm.")
        setting, treated = np.divmod(np.repeat(np.arange(2 * len(self.risk0)), n), 2)
        risk = np.array([self.risk0, self.risk1])[treated, setting]
        event = (np.random.default_rng(rng).random(len(risk)) < risk).astype(np.int64)
        columns = {"setting": pd.Categorical(setting), "baseline": self.risk0[setting]}
        return pd.DataFrame(columns | {"treated": treated, "event": event})

    def _brief(self) -> Summary:
        stable = MEASURES[self.stable_measure].label if self.stable_measure else "none"
        if np.array_equal(self.risk1, self.risk0):
            stable = "every one, since treatment changes no risk"
        return Summary("Population", {"Stable measure": stable}, {"": self.measures()}, [], [])


def _probabilities(**named: Any) -> dict[str, Array]:
    arrays = [np.atleast_1d(array) for array in broadcast(**named)[0]]
    for name, array in zip(named, arrays, strict=True):
        if array.ndim > 1 or np.isnan(array).any():
            raise InputError(f"{name} takes one probability, or one for each setting.")
        check_risk(name, array)
    return dict(zip(named, arrays, strict=True))


def switches(
    background: ArrayLike,
    *,
    B: ArrayLike = 0.0,
    C: ArrayLike = 0.0,
    D: ArrayLike = 0.0,
    E: ArrayLike = 0.0,
    dependence: float = 1.0,
) -> Population:
    """Build a population from the prevalence of switches.

    Parameters
    ----------
    background : float or array
        In each setting, the risk of the event in people without any switch.
    B : float or array
        The share in whom treatment is sufficient for the event.
    C : float or array
        The share in whom going without treatment is sufficient for the event.
    D : float or array
        The share in whom treatment is sufficient for no event.
    E : float or array
        The share in whom going without treatment is sufficient for no event.
    dependence : float
        How many times as common each switch is in those with the background cause as in others.

    Returns
    -------
    Population

    Raises
    ------
    InputError
        For B with E, or C with D: each would define one potential outcome from the other.

    Examples
    --------
    >>> srr.mechanisms.switches([0.1, 0.5], D=0.3).risk1
    array([0.07, 0.35])
    """
    shares = _probabilities(background=background, B=B, C=C, D=D, E=E)
    cause = shares.pop("background")
    present = [name for name, share in shares.items() if share.any()]
    for pair in _CIRCULAR:
        if set(pair) <= set(present):
            raise InputError(
                f"{' with '.join(pair)} is circular: each sets one potential outcome from the "
                "other. Pair B with C or D, or E with C or D."
            )
    if not 0 < dependence < np.inf:
        raise InputError(f"dependence={dependence!r} must be above 0; 1 is independence.")
    without = {name: share / (1 - cause + dependence * cause) for name, share in shares.items()}
    for name, share in without.items():
        check_range(
            f"The prevalence of {name} in one group",
            max(dependence, 1) * share,
            0,
            1,
            "Bring dependence nearer to 1.",
        )

    def risk(causing: str, preventing: str) -> Array:
        return (1 - cause) * without[causing] + cause * (1 - dependence * without[preventing])

    measures = {_STABLE[name] for name in present}
    is_even = all(np.ptp(shares[name]) == 0 for name in present)
    is_stable = len(measures) == 1 and dependence == 1 and is_even
    return Population(risk("B", "D"), risk("C", "E"), measures.pop() if is_stable else None)


def pies(
    causes: Sequence[Collection[str]],
    prevalence: Mapping[str, ArrayLike],
    of: Literal["event", "no event"] = "event",
) -> Population:
    """Build a population from sufficient-component causes.

    Parameters
    ----------
    causes : list of lists of str
        Each pie's components. "A" is the treatment, and "not A" its absence. A component that
        is in several pies makes them dependent.
    prevalence : dict
        For each other component, its prevalence: one, or one for each setting. Components are
        independent.
    of : {"event", "no event"}
        What a complete pie brings about.

    Returns
    -------
    Population

    Examples
    --------
    >>> allergy = srr.mechanisms.pies(
    ...     [["bee sting"], ["A", "gene 1"], ["A", "gene 2", "cofactor"]],
    ...     {"bee sting": [0.01, 0.2], "gene 1": 0.01, "gene 2": 0.1, "cofactor": 0.2},
    ... )
    >>> allergy.stable_measure, allergy.measures().theta.round(4).tolist()
    ('sr', [0.0298, 0.0298])
    """
    of = in_any_case("of", of, ["event", "no event"])
    if any(isinstance(pie, str) or not pie or {TREATED, UNTREATED} <= set(pie) for pie in causes):
        raise InputError('Each pie is a list of components, with at most one of "A" and "not A".')
    names = sorted(set().union(*causes) - {TREATED, UNTREATED})
    if unknown := [name for name in names if name not in prevalence]:
        raise InputError(f"prevalence has no entry for {listing(unknown)}.")
    if not 1 <= len(names) <= MOST_COMPONENTS:
        raise InputError(
            f"Pies take 1 to {MOST_COMPONENTS} components beside the treatment. Merge some."
        )
    shares = _probabilities(**{name: prevalence[name] for name in names})
    everyone = np.arange(2 ** len(names))
    has = {name: (everyone >> i) & 1 == 1 for i, name in enumerate(names)}

    def risk(arm: str, other: str) -> Array:
        complete = np.zeros(len(everyone), dtype=bool)
        for pie in causes:
            if other not in pie:
                complete |= np.all(
                    [everyone >= 0, *(has[name] for name in pie if name != arm)], axis=0
                )
        chance: Array = complete[:, None].astype(float)
        for name in names:  # average over one component at a time
            chance = (1 - shares[name]) * chance[::2] + shares[name] * chance[1::2]
        return chance[0] if of == "event" else 1 - chance[0]

    kinds = {arm for pie in causes for arm in (TREATED, UNTREATED) if arm in pie}
    in_switch = {name for pie in causes if kinds & set(pie) for name in pie} - kinds
    in_background = {name for pie in causes if not kinds & set(pie) for name in pie}
    is_stable = (
        bool(kinds)
        and not in_switch & in_background
        and all(np.ptp(shares[name]) == 0 for name in in_switch)
    )
    stable = ("sr" if of == "event" else "rr") if is_stable else None
    return Population(risk(TREATED, UNTREATED), risk(UNTREATED, TREATED), stable)
