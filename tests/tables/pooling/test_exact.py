"""Exact random effects, against reference values, brute force and the t distribution."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import switchrr as srr
from switchrr.tables.pooling.integrated_likelihood import TiledLikelihood
from tests.helpers import INTERVAL, REFERENCE, dataset, quietly

pytestmark = pytest.mark.filterwarnings("ignore::switchrr.SwitchWarning")
COUNTS = ["events1", "n1", "events0", "n0"]


def exact(rows):
    return srr.meta_analysis(pd.DataFrame(rows, columns=COUNTS), "exact")


@pytest.mark.parametrize(
    "row", list(pd.read_csv(REFERENCE / "exact.csv").itertuples()), ids=lambda row: row.data
)
def test_reference_row(row):
    review = srr.meta_analysis(dataset(row.data), "exact")
    assert_allclose(review.effects()[INTERVAL].iloc[0], row[2:5], atol=1e-3)
    assert review.tau2**0.5 == pytest.approx(row.tau, abs=1e-3)
    assert not review.studies.corrected.any()


class BruteForce:
    """The model on log RR: baselines by ternary search, and integrals by the trapezoid rule."""

    def __init__(self, rows, grid):
        x1, n1, x0, n0 = np.array(rows, dtype=float).T[..., None]
        self.grid, ratio = grid, np.exp(grid)

        def loglike(p):
            treated = np.minimum(p * ratio, 1)
            return sum(
                special.xlogy(x, risk) + special.xlog1py(n - x, -risk)
                for x, n, risk in [(x1, n1, treated), (x0, n0, p)]
            )

        low, high = 0 * x1 * ratio, np.minimum(1, 1 / ratio) + 0 * x1
        for _ in range(70):
            a, b = (2 * low + high) / 3, (low + 2 * high) / 3
            rises = loglike(a) < loglike(b)
            low, high = np.where(rises, a, low), np.where(rises, high, b)
        logs = loglike((low + high) / 2)
        self.likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))

    def deviance(self, mean, tau):
        density = np.exp(-(((self.grid - mean) / tau) ** 2) / 2)
        return -2 * np.log(self.likelihoods @ density / density.sum() + 1e-300).sum()

    def least(self, function, low, high):
        values = np.linspace(low, high, 30)
        best = int(np.argmin(list(map(function, values))))
        bounds = values[max(best - 1, 0)], values[min(best + 1, 29)]
        return optimize.minimize_scalar(function, bounds=bounds, options={"xatol": 1e-8}).fun


SPARSE_FALL = [
    (0, 90, 7, 88),
    (1, 300, 1, 310),
    (0, 40, 0, 41),
    (9, 200, 6, 190),
    (0, 150, 12, 150),
]
SPARSE_FALL += [(2, 500, 19, 480), (1, 120, 9, 130), (0, 75, 5, 70)]
# On the SR scale the trials without events have a cusp, beside trials with a clear harm.
RISE_WITH_CUSPS = [(0, 400, 0, 400), (0, 60, 0, 55), (12, 100, 2, 100), (30, 300, 9, 310)]
RISE_WITH_CUSPS += [(5, 80, 0, 80), (21, 250, 4, 240), (9, 90, 1, 95), (14, 200, 3, 200)]


@pytest.mark.parametrize(
    ("rows", "side", "end"), [(SPARSE_FALL, -1, 20), (RISE_WITH_CUSPS, 1, 0.6)]
)
def test_the_fit_and_its_limits_against_brute_force(rows, side, end):
    review = exact(rows)
    scaled = [(n1 - x1, n1, n0 - x0, n0) for x1, n1, x0, n0 in rows] if side > 0 else rows
    slow = BruteForce(scaled, np.linspace(-end, end, 4001))
    mean, *limits = np.log1p(-np.abs(review.effects()[INTERVAL].iloc[0]))
    tau, k = review.tau2**0.5, len(rows)
    assert np.all(side * review.effects()[INTERVAL] > 0)
    least = optimize.minimize(
        lambda x: slow.deviance(*x), [1.3 * mean, 2 * tau], method="Powell"
    ).fun
    assert slow.deviance(mean, tau) == pytest.approx(least, abs=1e-4)

    def excess(mean):
        return slow.least(lambda tau: slow.deviance(mean, tau), end / 1000, end / 4) - least

    def cutoff(p_value):
        return k * np.log1p(stats.t.isf(p_value / 2, k - 1) ** 2 / (k - 1))

    assert list(map(excess, limits)) == pytest.approx([cutoff(0.05)] * 2, abs=0.005)
    assert excess(0) == pytest.approx(cutoff(review.effects().p_value.item()), abs=0.005)
    for limit in np.sqrt(review.tau2_conf_int):
        at_limit = slow.least(lambda mean, tau=limit: slow.deviance(mean, tau), -end / 2, end / 4)
        assert at_limit - least == pytest.approx(3.8415, abs=0.01)


@pytest.mark.parametrize("k", [3, 6, 30])
def test_huge_trials_give_the_classical_t_intervals(k):
    log_rr = np.random.default_rng(k).normal(-2, 0.15, k)
    review = exact([(round(3e6 * np.exp(each)), 10**7, 3 * 10**6, 10**7) for each in log_rr])
    t = stats.t.ppf(0.975, k - 1) * np.array([-1, 1]) * log_rr.std(ddof=1)
    found = np.log1p(review.effects()[["conf_low", "conf_high"]].iloc[0])
    assert_allclose(found, log_rr.mean() + t / k**0.5, atol=1e-3)
    new = np.log1p(review.prediction_interval()[:2])
    assert_allclose(new, log_rr.mean() + t * (1 + 1 / k) ** 0.5, atol=2e-3)
    assert_allclose(review.studies.weight, 1 / k, atol=1e-4)
    assert review.i2 > 0.999


def test_it_does_not_shrink_a_rare_effect_as_two_stages_do():
    rng = np.random.default_rng(0)
    studies = {"events1": rng.binomial(200, 0.0025, 400), "events0": rng.binomial(200, 0.005, 400)}
    studies |= {"n1": 200, "n0": 200}
    found, shrunk = (srr.meta_analysis(studies, method) for method in ("exact", "reml"))
    assert found.effects().conf_low.item() < -0.5 < found.effects().conf_high.item()
    assert shrunk.effects().conf_low.item() > -0.5
    assert "sparse, and that changes the answer." in shrunk.warnings[-1]


def test_no_treated_events_give_minus_one_and_a_finite_limit():
    row = exact([(0, 100, events, 100) for events in (3, 4, 2, 6, 5, 1, 3)]).effects().iloc[0]
    assert (row.theta, row.conf_low) == (-1, -1)
    assert -1 < row.conf_high < 0
    assert row.p_value < 0.05


def test_trials_that_are_all_or_nothing_warn_that_tau_is_unbounded():
    review = exact([(0, 90, 6, 90), (0, 90, 7, 90), (0, 90, 5, 90), (4, 90, 0, 90), (0, 90, 8, 90)])
    assert any("no finite estimate" in message for message in review.warnings)
    assert review.tau2_conf_int[1] == np.inf


def test_subgroups_and_leave_one_out_are_fits_of_their_own():
    studies = dataset("nielweise2007").assign(is_late=lambda d: d.year > 1999)
    review = srr.meta_analysis(studies, "exact")
    groups = review.subgroups("is_late")
    for row, (_, part) in enumerate(studies.groupby("is_late")):
        alone = srr.meta_analysis(part, "exact")
        assert_allclose(groups.effects()[INTERVAL].iloc[row], alone.effects()[INTERVAL].iloc[0])
    without = srr.meta_analysis(studies.drop(3), "exact")
    assert review.leave_one_out().tau2[3] == without.tau2


@pytest.mark.parametrize(("risk", "ratio", "tau"), [(0.2, 0.7, 0.3), (0.01, 1.5, 0.0)])
def test_many_studies_left_out_in_turn_share_their_work(risk, ratio, tau, monkeypatch):
    rng = np.random.default_rng(0)
    size = rng.integers(30, 400, 22)
    events1, events0 = rng.binomial(size, [risk * ratio * rng.lognormal(0, tau, 22), [risk] * 22])
    counts = pd.DataFrame({"events1": events1, "n1": size, "events0": events0, "n0": size})
    places, place = [], TiledLikelihood.place
    monkeypatch.setattr(TiledLikelihood, "place", lambda *at: places.append(at) or place(*at))
    with quietly():
        shared = srr.meta_analysis(counts, "exact").leave_one_out()
        assert places
        for row in (0, 7, 21):
            alone = srr.meta_analysis(counts.drop(row), "exact").effects()
            assert_allclose(shared[INTERVAL].iloc[row], alone[INTERVAL].iloc[0], atol=1e-6)


def test_two_subgroups_of_huge_trials_differ_by_their_t_tests():
    log_rr = np.array([[-1.0, -0.9, -1.2, -1.1, -0.8], [-0.7, -0.5, -0.9, -0.6, -0.8]])
    studies = pd.DataFrame({"events1": (3e6 * np.exp(log_rr.ravel())).round(), "events0": 3e6})
    studies = studies.assign(n1=1e7, n0=1e7, group=np.repeat([0, 1], 5))

    def misfit(mean):
        return np.sum(stats.norm.isf(stats.ttest_1samp(log_rr, mean, axis=1).pvalue / 2) ** 2)

    expected = min(map(misfit, np.linspace(-1, -0.7, 301)))
    found = srr.meta_analysis(studies, "exact").subgroups("group").difference
    assert found.statistic == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("kind", ["forest", "labbe", "funnel"])
def test_it_draws(kind):
    assert srr.meta_analysis(dataset("axfors2021"), "exact").plot(kind).lines
