"""How alike the patients of a cluster are, for a cluster trial's report."""

from __future__ import annotations

import numpy as np

from switchrr.core.numerics.arrays import divide, group_rows
from switchrr.data.sample import Sample
from switchrr.tables.patient_arrays import PatientArrays


def intracluster_correlation(sample: Sample) -> float:
    """The unweighted analysis-of-variance estimate, within arms.

    A cluster that holds several arms counts once in each. NaN if there is nothing to go by.
    """
    assert sample.cluster is not None
    arrays = PatientArrays.of(sample, np.zeros(sample.n_rows, dtype=int), 1)
    unit, member = group_rows([arrays.arm, sample.cluster], sample.n_rows)
    size, events = (np.bincount(unit, each) for each in (arrays.count, arrays.events))
    arm, n_arms, patients = arrays.arm[member], arrays.n_arms, size.sum()
    by_cluster = np.sum(events**2 / size)
    by_arm = np.sum(np.bincount(arm, events) ** 2 / np.bincount(arm, size))
    if len(size) in (n_arms, patients):
        return np.nan
    between = (by_cluster - by_arm) / (len(size) - n_arms)
    within = (arrays.squares.sum() - by_cluster) / (patients - len(size))
    typical = (patients - np.sum(np.bincount(arm, size**2) / np.bincount(arm, size))) / (
        len(size) - n_arms
    )
    return float(divide(between - within, between + (typical - 1) * within, np.nan))
