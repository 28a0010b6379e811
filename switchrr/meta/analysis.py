"""Meta-analysis of 2×2 tables."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Literal

from switchrr.data.columns import as_frame
from switchrr.errors import InputError, option
from switchrr.meta.plan import ReviewPlan, pooling_options
from switchrr.meta.results import MetaResult
from switchrr.meta.studies.cochrane import one_outcome
from switchrr.meta.studies.reading import SheetLayout
from switchrr.meta.studies.trial_reports import holds_reports
from switchrr.tables.pooling.options import PoolingMethod


def meta_analysis(
    studies: Any,
    method: PoolingMethod = "reml",
    knapp_hartung: bool | Literal["truncated"] = False,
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
    estimate: Hashable = None,
    measure: Hashable = None,
    conf_low: Hashable = None,
    conf_high: Hashable = None,
    conf_level: Hashable = None,
    control_risk: Hashable = None,
    multi_arm: Literal["combine", "split"] | None = None,
    design_effect: Hashable = None,
    icc: Hashable = None,
    cluster_size: Hashable = None,
    correction: float = 0.5,
    conventions: Literal["revman"] | None = None,
    subset: Any = None,
    missing: Literal["drop", "raise"] = "drop",
    alpha: float = 0.05,
) -> MetaResult:
    """Pool trials with a binary outcome, on θ or on the measure that your protocol names.

    Parameters
    ----------
    studies : DataFrame or dict
        One row a study. These columns need no naming: ``events1, n1, events0, n0``; metafor's
        ``ai, n1i, ci, n2i`` and ``ai, bi, ci, di``; meta's ``event.e, n.e, event.c, n.c``; and
        those of RevMan 5 and RevMan Web exports. With the patients' own data, give a dict of the
        studies' names and their `trial` reports: the adjusted comparisons are then pooled.
        metafor's ``yi`` with ``vi`` or ``sei`` can stand in for counts, given `measure`.
    method : {"reml", "dl", "pm", "exact", "mh_random", "common", "mh", "peto", "ml", "recorded"}
        Random effects by REML, DerSimonian–Laird, Paule–Mandel, the exact binomial likelihood or
        RevMan's "M-H, Random"; or a common effect by inverse variance, Mantel–Haenszel, Peto or the
        binomial likelihood. For rare events use "exact", or "mh" if the studies may be taken to
        share one effect. Peto's is a method for the odds ratio, which is then the default measure.
        "recorded" takes the method and measure from a RevMan file, with RevMan's conventions.
    knapp_hartung : bool or "truncated"
        Use t intervals with an estimated scale. Advised with "reml", "dl" and "pm". "truncated"
        never lets that make an interval narrower.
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
    estimate, conf_low, conf_high : str, optional
        The columns of a reported effect and its limits, for the rows that lack counts. Columns of
        these names need no naming. "exact", "mh" and "ml" cannot use such studies.
    measure : {"theta", "rr", "or", "rd"} or str, optional
        The review's measure, which governs all that it shows; by default θ. It also says what any
        reported effects are, and for those it may be "sr", or a column that says so for each row.
        If they come with a control risk, the review stays on θ, and `MetaResult.on` changes that.
    conf_level : float or str, optional
        The level of their limits, or a column of levels. By default 0.95.
    control_risk : float or str, optional
        The risk in those studies' control arms, or a column of them. It is needed only to put their
        effects on another measure than their own.
    multi_arm : {"combine", "split"}, optional
        For a trial whose rows share a label and the counts of one arm: add the other arms up, or
        keep the rows and divide the shared arm evenly among them.
    design_effect : str, optional
        A column by which each cluster trial's counts are divided. Blank for other trials.
    icc, cluster_size : float or str, optional
        In its place: the intracluster correlation and the mean patients in a cluster, each as a
        column or as one number.
    correction : float
        What is added to each cell of a study with a zero cell. "exact", "mh" and "ml" pool
        without it.
    conventions : {"revman"}, optional
        Treat zero cells as RevMan 5 does, which reproduces a Cochrane review's figures. Studies in
        which nobody had the event, or everybody did, are then left out of a ratio, and
        Mantel–Haenszel's method is corrected too. By default they are treated as in metafor.
    subset : dict or array, optional
        The rows to pool, as in ``{"bias": "low"}``, or True or False for each. With one row an arm,
        ``{"drug": ["aspirin", "placebo"]}`` keeps the studies that compare that pair.
    missing : {"drop", "raise"}
        What to do with a study that lacks a count.
    alpha : float

    Returns
    -------
    MetaResult

    Notes
    -----
    θ itself is never averaged, because its formula changes at 0. The studies are pooled once as log
    risk ratios and once as log survival ratios, and θ and each of its limits come from the pooled
    ratio that is below 1. τ², I² and Q are those of the estimate's own scale. The other measures
    are each pooled on their own scale, by the same method. With `method` "ml", one common θ is
    fitted to all the studies' counts instead.

    References
    ----------
    Baker R, Jackson D (2018). A new measure of treatment effect for random-effects meta-analysis of
    comparative binary outcome data. arXiv:1806.03471.

    Greenland S, Robins JM (1985). Estimation of a common effect parameter from sparse follow-up
    data. Biometrics 41, 55–68.

    Examples
    --------
    >>> review = srr.meta_analysis(srr.datasets.load("bcg"))
    >>> review.effects()[["theta", "conf_low", "conf_high"]].round(3)
       theta  conf_low  conf_high
    0 -0.511    -0.656     -0.304
    >>> cochrane = srr.meta_analysis(
    ...     srr.datasets.load("bcg"), "mh_random", measure="or", conventions="revman"
    ... )
    >>> round(cochrane.tau2, 3), cochrane.scale
    (0.368, 'log OR')
    """
    named = {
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
        "estimate": estimate,
        "measure": measure,
        "conf_low": conf_low,
        "conf_high": conf_high,
        "conf_level": conf_level,
        "control_risk": control_risk,
        "design_effect": design_effect,
        "icc": icc,
        "cluster_size": cluster_size,
    }
    options = pooling_options(
        method, knapp_hartung, correction=correction, conventions=conventions, alpha=alpha
    )
    plan = ReviewPlan(SheetLayout(named, control, multi_arm, missing), options)
    if holds_reports(studies):
        for_tables = named | {"control": control, "multi_arm": multi_arm, "outcome": outcome}
        for name in (name for name, value in for_tables.items() if value is not None):
            if name != "measure" or plan.measure is None:
                raise InputError(
                    f"{option[name]} is for a table of studies. Trial reports are pooled as "
                    "srr.trial analysed them, so leave it out."
                )
        return plan.of_reports(studies, subset)
    frame, plan = plan.restricted(as_frame(studies, "studies"), subset)
    chosen = one_outcome(frame, outcome)
    return plan.of_table(frame) if chosen is None else plan.of_outcome(chosen)
