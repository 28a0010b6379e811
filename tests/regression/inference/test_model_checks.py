"""Nobody reads a likelihood fit unchecked."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from tests.helpers import dataset, fit_trial, quietly, simulate


@pytest.fixture
def twins():
    """The same patients in both arms, in whom the likelihood finds an effect."""
    cohort = dataset("rotterdam")
    data = pd.concat([cohort.assign(a=0), cohort.assign(a=1)])
    return srr.glm("death ~ age + nodes", data, treatment="a")


@pytest.mark.parametrize(
    "read",
    [
        lambda fit: fit.effects(),
        lambda fit: fit.effects(ci="delta", alpha=0.1),
        lambda fit: fit.pvalues,
        lambda fit: fit.conf_int(),
        lambda fit: fit.t_test("a = 0"),
        lambda fit: fit.f_test("a = 0"),
        lambda fit: fit.lr_tests(),
        lambda fit: fit.margin_test(0.1),
        lambda fit: fit.predict({"age": 50, "nodes": 1}, arm=1, ci="delta"),
        lambda fit: fit.individualize(0.1),
        lambda fit: fit.marginalize(),
        lambda fit: fit.plot(),
        lambda fit: pickle.loads(pickle.dumps(fit)).effects(),
        str,
    ],
)
def test_every_p_value_and_interval_comes_with_the_warning(twins, read):
    fit = twins.fit()
    assert fit.params["a"] < -0.05
    with pytest.warns(
        srr.SwitchWarning, match=r'robust θ.* is 0\.00 \(−0\.0\d+ to 0\.0\d+\).*"robust"'
    ):
        read(fit)


def test_the_warning_stays_on_the_fit_and_its_marginal_effect(twins):
    fit = twins.fit()
    with quietly():
        fit.effects()
    with pytest.warns(srr.SwitchWarning, match="in doubt"):
        whole = fit.marginalize()
    assert whole.warnings == fit.warnings == fit.summary().warnings
    assert len(fit.warnings) == 1


def test_the_robust_estimate_is_shown_under_the_likelihoods(trial):
    fit, robust = (fit_trial(trial, modifiers="sex", method=each) for each in ("ml", "robust"))
    tables = fit.summary().tables
    printed = str(fit.summary())
    assert printed.index("Effects") < printed.index("Robust estimate") < printed.index("Coeff")
    pd.testing.assert_frame_equal(tables["Robust estimate, for comparison"], robust.effects())
    assert str(fit).index("−0.5076") < str(fit).index("−0.5145")
    assert not fit.warnings


@pytest.mark.parametrize("seed", [0, 4, 7, 8, 10])  # the first five tosses that it finds clear
def test_a_coin_toss_that_the_likelihood_finds_clear_comes_with_the_warning(seed):
    cohort = dataset("rotterdam")
    data = cohort.assign(a=np.random.default_rng(seed).integers(2, size=len(cohort)))
    model = srr.glm("death ~ age + nodes", data, treatment="a")
    with quietly():
        fit = model.fit()
        p_value = fit.lr_tests().p_value.item()
    assert p_value < 0.05
    assert "The likelihood fit is in doubt" in fit.warnings[0]


@pytest.mark.parametrize("theta", [0, -0.5, 0.3])
def test_data_that_follow_the_model_exactly_draw_no_warning(theta):
    data = pd.DataFrame({"x": [-1, 0, 1] * 2, "a": np.repeat([0, 1], 3), "n": 10_000})
    untreated = 1 / (1 + 4.0**-data.x)  # 0.2, 0.5 and 0.8
    risk = untreated + data.a * theta * (untreated if theta < 0 else 1 - untreated)
    fit = srr.glm("y ~ x", data.assign(y=(risk * data.n).round()), treatment="a", trials="n").fit()
    assert fit.effects().theta.item() == pytest.approx(theta, abs=1e-6)
    assert not fit.warnings


def test_a_modifier_that_is_not_in_the_formula():
    data = {"g": list("aabb"), "a": [0, 1] * 2, "y": [400, 200, 100, 50], "n": [1000] * 4}
    model = srr.glm("y ~ 1", data, treatment="a", trials="n", modifiers="g")
    with pytest.warns(srr.SwitchWarning, match="'g', which is not in the formula"):
        model.fit()
    robust = model.fit(method="robust")
    assert_allclose(robust.effects().theta, -0.5)
    assert robust.lr_tests().p_value["no modification"] == pytest.approx(1, abs=1e-6)


def test_a_modifier_that_the_baseline_holds_under_another_name_is_fine(trial):
    assert not fit_trial(trial.assign(male=trial.sex == "male"), modifiers="male").warnings


@pytest.mark.parametrize("score", [(0.15, 0.3), (0.15, 0.151)])
def test_controls_that_contradict_a_known_baseline(score):
    data = {"a": [0, 0, 1, 1], "y": [100, 200] * 2, "n": [1000] * 4}
    options = {"treatment": "a", "trials": "n", "baseline": "p"}
    with pytest.warns(srr.SwitchWarning, match="controls contradict.* 300 events"):
        srr.glm("y ~ 1", data | {"p": score * 2}, **options).fit()
    fit = srr.glm("y ~ 1", data | {"p": [0.105, 0.195] * 2}, **options).fit()
    assert fit.effects().p_value.item() > 0.5
    assert not fit.warnings


def test_a_dose_as_a_modifier_has_no_robust_fit_and_both_say_so():
    data = simulate(0, n=900, theta=-0.3).assign(dose=lambda d: d.a * (1 + d.v))
    model = srr.glm("y ~ x", data, treatment="a", modifiers="0 + dose")
    with pytest.raises(srr.InputError, match="Make each dose an arm"):
        model.fit(method="robust")
    fit = model.fit()
    with pytest.warns(srr.SwitchWarning, match="could not be checked"):
        fit.lr_tests()


def test_another_level_does_not_repeat_the_warning(twins):
    with quietly():
        assert len(twins.fit().summary(alpha=0.1).warnings) == 1
