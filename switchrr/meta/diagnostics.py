"""What a reviewer should be told."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from switchrr.data.columns import refuse_rows
from switchrr.meta.studies.studies import Studies
from switchrr.tables.pooling.checks import FEW_STUDIES, doubts_about, is_sparse
from switchrr.tables.pooling.options import Options
from switchrr.tables.pooling.pool import Pool


def check_method(studies: Studies, options: Options) -> None:
    """Refuse studies that the method cannot pool."""
    if not options.two_stage:
        problem = f"method={options.method!r} needs counts, but there is only a reported effect"
        mend = 'Use method="reml", "dl", "pm" or "common", or leave those studies out.'
        refuse_rows(studies.is_reported, studies.labels, problem, mend=mend)
    elif not options.correction:
        problem = "With correction=0 no ratio can be formed from the zero cell"
        mend = 'To pool without a correction, use method="exact", "mh" or "ml".'
        refuse_rows(studies.tables.has_zero_cell(), studies.labels, problem, mend=mend)


def warnings_about(pool: Pool, control_risk: float) -> Iterator[str]:
    """Warnings about a whole review."""
    options, n_studies = pool.options, len(pool.studies)
    yield from doubts_about(pool, control_risk)
    if pool.eventless:
        return
    if options.random and n_studies == 1:
        yield "With one study there is no heterogeneity to estimate: this is that study's result."
    elif options.random and options.two_stage and n_studies < FEW_STUDIES:
        mend = "" if options.knapp_hartung else ' knapp_hartung="truncated" allows for that.'
        yield f"With {n_studies} studies τ² is very uncertain, and so is the interval.{mend}"
    if options.knapp_hartung and n_studies > 1 and np.isinf(pool.fit.df):
        yield "The studies agree exactly, so Knapp–Hartung has no spread to use and is left out."


def notes_about(pool: Pool) -> Iterator[str]:
    """Advice, where the result itself is not in doubt."""
    if is_sparse(pool):
        yield (
            "The data are sparse, and pooling by inverse variance can then shrink an effect toward "
            'none. method="exact" and method="mh" need no correction for zero cells.'
        )
    if pool.two_stage and pool.fit.tau2 > 0 and not pool.options.knapp_hartung:
        yield "Taking τ² as known makes the interval a little narrow; Knapp–Hartung does not."
    if pool.exact and len(pool.studies) < FEW_STUDIES:
        yield "With so few studies τ² is very uncertain. The interval allows for that, and is wide."
