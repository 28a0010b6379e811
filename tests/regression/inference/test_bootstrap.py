import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from switchrr.regression.solvers.batch_refits import refit_many
from switchrr.regression.solvers.regime_search import Search
from tests.helpers import INTERVAL, dataset, fit_trial, model_checks_aside, quietly, simulate


def test_without_covariates_it_is_the_table_bootstrap(trial):
    options = {"n_resamples": 20_000, "rng": 0}
    ours = fit_trial(trial, "pancreatitis ~ 1").effects(ci="bootstrap", **options)
    table = srr.two_by_two(27, 295, 52, 307, "bootstrap", **options).effects()
    assert_allclose(ours[INTERVAL], table[INTERVAL], atol=0.01)


@pytest.mark.parametrize("name", ["at_kink", "two_maxima", "crude_sign_wrong"])
def test_batched_refits_reach_the_maxima_of_the_single_solver(name):
    fit = srr.glm("y ~ x", dataset(name), treatment="a").fit()
    search, problem = fit._fit.search, fit._problem
    totals = fit._covariance.units(problem, problem.sample.arm).resample(
        np.random.default_rng(0), 150
    )
    found = refit_many(search, totals)
    assert np.isnan(found[:, -1]).mean() < 0.05
    assert len(set(np.sign(found[:, -1]))) > 1
    for x, counts in zip(found, totals, strict=True):
        events, nonevents = np.split(counts, 2)
        likelihood = type(search.likelihood)(
            **{
                **{key: getattr(search.likelihood, key) for key in ("base", "cells", "cell")},
                "events": events,
                "nonevents": nonevents,
            }
        )
        if not np.isnan(x[-1]):
            assert (
                likelihood.evaluate(x, likelihood.sides_at(x)).llf
                >= Search(likelihood).best.llf - 1e-7
            )


@pytest.mark.parametrize(
    "options", [{"modifiers": "sex"}, {"baseline_link": "matched"}, {"weights": "age"}]
)
def test_other_models_are_near_their_profile_intervals(trial, options):
    fit = fit_trial(trial, "pancreatitis ~ sex", **options)
    resampled = fit.effects(ci="bootstrap", n_resamples=400, rng=0)
    assert_allclose(resampled[INTERVAL], fit.effects()[INTERVAL], atol=0.08)


@model_checks_aside
def test_failed_resamples_are_counted():
    data = simulate(0, theta=-0.3).assign(
        ward=lambda d: np.where(d.a, d.index % 2, 2 + d.index % 3)
    )
    with quietly():
        fit = srr.glm("y ~ x", data, treatment="a").fit("cluster", {"groups": "ward"})
        assert fit.effects(ci="bootstrap", n_resamples=500, rng=0).conf_low.notna().all()
    assert any(re.search(r"\d+ of 500 resamples failed", text) for text in fit.warnings)


def test_no_treated_events_keeps_the_profile(trial):
    trial.loc[trial.indomethacin == 1, "pancreatitis"] = 0
    with quietly():
        assert fit_trial(trial).effects(ci="bootstrap").method.item() == "profile"
