"""Meta-analysis of 2×2 tables."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from switchrr.errors import InputError, check_alpha, check_choice, listing
from switchrr.meta.pooling import METHODS, Options
from switchrr.meta.results import MetaResult
from switchrr.meta.studies import read_studies


def meta_analysis(
    studies: Any,
    method: str = "reml",
    knapp_hartung: bool = False,
    *,
    study: Hashable = None,
    events1: Hashable = None,
    n1: Hashable = None,
    events0: Hashable = None,
    n0: Hashable = None,
    nonevents1: Hashable = None,
    nonevents0: Hashable = None,
    treatment: Hashable = None,
    control: Any = None,
    events: Hashable = None,
    trials: Hashable = None,
    nonevents: Hashable = None,
    outcome: Any = None,
    correction: float = 0.5,
    missing: str = "drop",
    alpha: float = 0.05,
) -> MetaResult:
    """Pool trials with a binary outcome on the switch scale.

    Parameters
    ----------
    studies : DataFrame
        One row a study. These columns need no naming: ``events1, n1, events0, n0``; metafor's
        ``ai, n1i, ci, n2i`` and ``ai, bi, ci, di``; meta's ``event.e, n.e, event.c, n.c``; and
        those of RevMan 5 and RevMan Web exports.
    method : {"reml", "dl", "pm", "common", "mh", "ml"}
        Random effects by REML, DerSimonian–Laird or Paule–Mandel; or a common effect by inverse
        variance, Mantel–Haenszel or the binomial likelihood. The last two suit rare events.
    knapp_hartung : bool
        Use t intervals with an estimated scale. Advised with random effects and few studies.
    study : str, optional
        The column of labels.
    events1, n1, events0, n0 : str, optional
        The columns of events and patients; 1 is the treated arm, and 0 the control.
    nonevents1, nonevents0 : str, optional
        In place of `n1` and `n0`.
    treatment, control, events, trials, nonevents : optional
        For one row an arm: the column of arms, its control level, the column of events, and
        that of either patients or non-events.
    outcome : str, optional
        The number or name of an outcome in a Cochrane export, such as ``"1.2"``.
    correction : float
        What is added to each cell of a study with a zero cell. "mh" and "ml" pool without it.
    missing : {"drop", "raise"}
        What to do with a study that lacks a count.
    alpha : float

    Returns
    -------
    MetaResult

    Examples
    --------
    >>> review = srr.meta_analysis(srr.datasets.load("bcg"))
    >>> review.effects()[["theta", "conf_low", "conf_high"]].round(3)
       theta  conf_low  conf_high
    0 -0.511    -0.656     -0.304
    """
    check_choice("method", method, METHODS)
    check_alpha(alpha)
    options = Options(method, bool(knapp_hartung), correction, alpha)
    if knapp_hartung and not options.two_stage:
        raise InputError(f'Knapp–Hartung does not apply to method={method!r}. Use it with "reml".')
    if not 0 <= correction <= 1:
        raise InputError(
            f"correction={correction!r} must lie between 0 and 1. The usual one is 0.5."
        )
    roles = {
        "study": study,
        "events1": events1,
        "n1": n1,
        "events0": events0,
        "n0": n0,
        "nonevents1": nonevents1,
        "nonevents0": nonevents0,
        "treatment": treatment,
        "events": events,
        "trials": trials,
        "nonevents": nonevents,
    }
    named = {role: name for role, name in roles.items() if name is not None}
    warnings: list[str] = []
    found = read_studies(studies, named, control, outcome, missing, warnings)
    if options.two_stage and not correction and (zero := found.tables.has_zero_cell()).any():
        raise InputError(
            f"{listing(found.labels[zero])} have a zero cell, so their ratios need a correction. "
            'To pool without one, use method="mh" or "ml".'
        )
    return MetaResult(found, options, warnings)
