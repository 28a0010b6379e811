"""The robust equations of many resamples, solved at once."""

from __future__ import annotations

import numpy as np

from switchrr.core.measures import switch, theta_from_link
from switchrr.core.numerics.arrays import Array
from switchrr.regression.robust.equations import NO_OVERSHOOT, Equations

_MOST_STEPS = 12
# Beyond this the table of products of columns costs more than it saves.
_MOST_PRODUCTS = 2_000_000


def can_solve_many(equations: Equations) -> bool:
    """Whether `solve_many` is worth its while."""
    return equations.n_rows * equations.n_params**2 <= _MOST_PRODUCTS


def solve_many(equations: Equations, x: Array, totals: Array) -> Array:
    """The root for each row of totals, by Newton's method from `x`; NaN where it did not settle."""
    split, n_params, design = equations.n_base, len(x), np.asarray(equations.design)
    by_base, by_effect = (
        np.einsum("in,jn->nij", design, part).reshape(equations.n_rows, -1)
        for part in np.split(design, [split])
    )
    events, nonevents = np.split(totals, 2, axis=1)
    people, roots = events + nonevents, np.full((len(totals), n_params), np.nan)
    active, here = np.arange(len(totals)), np.tile(x, (len(totals), 1))
    for _ in range(_MOST_STEPS):
        linear, eta = here[:, :split] @ design[:split], here[:, split:] @ design[split:]
        # What runs off is left to the solver for one sample, which has the care for it.
        is_tame = np.maximum(np.abs(linear), np.abs(eta)).max(axis=1, initial=0) < NO_OVERSHOOT
        active, here, linear, eta = (each[is_tame] for each in (active, here, linear, eta))
        if not len(active):
            break
        baseline, ratio = 1 / (1 + np.exp(-linear)), np.exp(-np.abs(eta))
        risk = switch(baseline, theta_from_link(eta))
        total, ratio = (events[active] - people[active] * risk) @ design.T, ratio * people[active]
        slopes = (
            (ratio * baseline * (1 - baseline)) @ by_base,
            (ratio * np.where(eta > 0, 1 - baseline, baseline)) @ by_effect,
        )
        jacobian = np.concatenate([each.reshape(len(active), n_params, -1) for each in slopes], 2)
        is_regular = np.linalg.slogdet(jacobian)[0] > 0
        active, here, total = active[is_regular], here[is_regular], total[is_regular]
        move = np.linalg.solve(jacobian[is_regular], total[:, :, None])[:, :, 0]
        arrived = np.abs(total * move).sum(axis=1) < equations.tolerance
        here = here + move / np.maximum(np.abs(move).max(axis=1, keepdims=True, initial=0), 1)
        roots[active[arrived]] = here[arrived]
        active, here = active[~arrived], here[~arrived]
    return roots
