"""The risk of each arm as the weighted mean of its outcomes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from switchrr.core.comparison import RiskComparison
from switchrr.core.counts import Counts
from switchrr.core.delta import TwoRisks
from switchrr.core.design_effects import LEAST_SHOWN, least_design_effect
from switchrr.core.numerics.arrays import Array, divide
from switchrr.core.numerics.tolerances import SQUARABLE
from switchrr.core.sandwich import bell_mccaffrey
from switchrr.tables.patient_arrays import EstimatedRisks, PatientArrays


def crude_risks(arrays: PatientArrays) -> EstimatedRisks:
    """The weighted risks of each active arm and the control, by level; NaN where an arm is empty.

    `is_sound` is False where the clusters cannot give a variance, which takes two in each arm. Each
    cluster then counts as one patient.
    """
    independent = _over_patients(arrays)
    if arrays.cluster is None:
        return EstimatedRisks(independent, np.ones(len(independent.n1), dtype=bool))
    return _over_clusters(arrays, independent)


def kish_tables(arrays: PatientArrays) -> Counts:
    """The tables at Kish's effective size, which takes each patient or cluster as one outcome."""
    if arrays.cluster is None:
        return _tables_worth(arrays, _squared_weights(arrays))
    return _tables_worth(arrays, (_by_cluster(arrays, arrays.count) ** 2).sum(axis=0))


def _squared_weights(arrays: PatientArrays) -> Array:
    return arrays.by_cell(arrays.weight**2 * arrays.count * arrays.inflation)


def _tables_worth(arrays: PatientArrays, squared_weights: Array) -> Counts:
    size = divide(arrays.mass**2, squared_weights, np.nan)
    treated, control = arrays.compared_cells
    events = arrays.risk * size
    return Counts(events[treated], size[treated], events[control], size[control])


def _over_patients(arrays: PatientArrays) -> RiskComparison:
    risk, squared = arrays.risk, arrays.weight**2
    squares, events, count = (
        arrays.by_cell(squared * each) for each in (arrays.squares, arrays.events, arrays.count)
    )
    varies = (risk > 0) & (risk < 1)
    spread = np.maximum(squares - 2 * risk * events + risk**2 * count, 0) * varies
    variance = divide(spread, arrays.mass**2, np.nan)
    kish, cells = _tables_worth(arrays, _squared_weights(arrays)), arrays.compared_cells
    n1, n0 = (
        np.where(varies[cell], arrays.patients[cell], worth)
        for cell, worth in zip(cells, (kish.n1, kish.n0), strict=True)
    )
    is_known = np.where(np.isnan(n1 + n0), np.nan, 1)
    risks = TwoRisks(*(each[cell] * is_known for each in (risk, variance) for cell in cells))
    return RiskComparison(risks, n1, n0, np.full(len(n1), np.inf))


def _by_cluster(arrays: PatientArrays, values: Array) -> sparse.csc_array:
    """Weighted sums, with a row for each cluster and a column for each cell."""
    assert arrays.cluster is not None
    shape = arrays.cluster.max() + 1, len(arrays.mass)
    return sparse.csc_array((arrays.weight * values, (arrays.cluster, arrays.cell)), shape)


def _over_clusters(arrays: PatientArrays, independent: RiskComparison) -> EstimatedRisks:
    """The bias-reduced covariance (CR2), from the *pieces* that the clusters add to each table."""
    cells, n_tables = np.array(arrays.compared_cells), len(independent.n1)
    mass, events = (_by_cluster(arrays, each) for each in (arrays.count, arrays.events))
    # Weights are no precisions: a cluster's total has the working variance Σw², and not Σw.
    powers = [_by_cluster(arrays, arrays.weight**each * arrays.count) for each in (1, 0.5)]
    cluster, table = (mass[:, cells[0]] + mass[:, cells[1]]).nonzero()
    sizes, seen, squared, in_between = (
        np.array([np.ravel(each[cluster, cell[table]]) for cell in cells])
        for each in map(sparse.csr_array, (mass, events, *powers))
    )
    risks = TwoRisks(*np.nan_to_num(np.broadcast_arrays(*independent.risks)))
    ratio = -risks.slopes_of_theta(independent.tables.has_zero_cell())[1][table]
    risk = np.array(risks[:2])[:, table]
    whole = np.maximum(arrays.mass[cells[:, table]], SQUARABLE)
    spread = np.array([np.ones(len(table)), -ratio]) * np.sqrt(risk * (1 - risk)) / whole
    positions = np.tile(np.arange(len(table)), 2), np.append(2 * table, 2 * table + 1)
    absorbed = sparse.csr_array(
        ((spread * in_between / np.sqrt(whole)).ravel(), positions), (len(table), 2 * n_tables)
    )
    factors, df = bell_mccaffrey(np.sum(spread**2 * squared, axis=0), absorbed, table, n_tables)
    moves = (seen - sizes * risk) / whole * np.sqrt(factors)
    products = moves[0] ** 2, moves[1] ** 2, moves[0] * moves[1]
    clustered = TwoRisks(
        *independent.risks[:2], *(np.bincount(table, each, n_tables) for each in products)
    )
    terms, least = moves[0] - ratio * moves[1], least_design_effect(*(mass[:, c] for c in cells))
    naive = risks.std_error(1, -1) ** 2
    shows = (least > 0) | (np.bincount(table, terms**2, n_tables) > LEAST_SHOWN * naive)
    is_sound = (df > 0) & (naive > 0) & shows
    found = replace(independent, df=df, clustered=clustered, least_design_effect=least)
    one_each = RiskComparison.of_tables(kish_tables(arrays), mass.shape[0] - 1)
    return EstimatedRisks(
        found.replaced(~is_sound & ~np.isnan(independent.risks.risk1), one_each),
        is_sound,
        sparse.csr_array((terms * is_sound[table], (cluster, table)), (mass.shape[0], n_tables)),
    )
