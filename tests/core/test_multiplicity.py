import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

from switchrr.core.multiplicity import MULTIPLICITY, corrected


@pytest.mark.parametrize("method", MULTIPLICITY)
@pytest.mark.parametrize("size", [1, 5, 200])
def test_against_statsmodels(method, size):
    p_values = (np.random.default_rng(size).random(size) ** 5).round(4)
    p_values[2::7] = np.nan
    theirs = multipletests(np.nan_to_num(p_values, nan=1), method=method)[1]
    assert_allclose(corrected(p_values, method), np.where(np.isnan(p_values), np.nan, theirs))
