"""Many subgroups or sites in a cluster trial cost little, and give what the long way gives."""

import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import special

import switchrr as srr
from switchrr.trials.estimators import cluster_correction


def clustered(n_rows, n_levels, n_clusters):
    rng = np.random.default_rng(0)
    cluster, (x, z) = rng.integers(n_clusters, size=n_rows), rng.normal(size=(2, n_rows))
    risk = special.expit(0.7 * x - 0.5 + rng.normal(0, 0.3, n_clusters)[cluster])
    columns = {"x": x, "z": z, "y": rng.binomial(1, risk), "w": rng.uniform(0.5, 2, n_rows)}
    levels = {"v": rng.integers(n_levels, size=n_rows), "site": cluster % n_levels}
    arms = {"a": rng.integers(2, size=n_rows), "whole": cluster // n_levels % 2}
    return pd.DataFrame(columns | levels | arms | {"cluster": cluster})


@pytest.mark.parametrize(("arm", "by"), [("a", "C(v)"), ("whole", "C(site)"), ("whole", "C(v)")])
def test_the_clusters_sums_give_what_a_pass_for_each_level_gives(monkeypatch, arm, by):
    data, served = clustered(30_000, 12, 1200), []
    report = srr.trial("y ~ x + z", data, treatment=arm, cluster="cluster", weights="w")
    correction = cluster_correction._Moments.correction

    def noted(self, slope):
        served.append(correction(self, slope))
        return served[-1]

    monkeypatch.setattr(cluster_correction._Moments, "correction", noted)
    quick = report.subgroups(by).effects().select_dtypes("number")
    assert len(served) == 12
    assert None not in served
    monkeypatch.setattr(cluster_correction._Moments, "correction", lambda *_: None)
    assert_allclose(quick, report.subgroups(by).effects().select_dtypes("number"), atol=1e-7)


def test_sites_as_codes_give_what_their_columns_give():
    data = clustered(6000, 110, 440)
    coded, written_out = (
        srr.trial(f"y ~ x + {site}", data, treatment="a", cluster="cluster", weights="w").effects()
        for site in ("C(site)", "C(site, Sum)")
    )
    assert_allclose(coded.select_dtypes("number"), written_out.select_dtypes("number"), atol=1e-7)
    data["site"] = data.site.map("s{}".format)
    fit = srr.glm("y ~ site + x", data, treatment="a").fit(method="robust")
    assert list(fit.params.index[:111]) == patsy.dmatrix("site + x", data).design_info.column_names


def test_memory_grows_in_step_with_the_sites():
    def peak(times):
        data = clustered(6000 * times, 250 * times, 500 * times)
        tracemalloc.start()
        srr.trial("y ~ x + C(site)", data, treatment="a", cluster="cluster").effects()
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(10) < 12 * peak(1)
