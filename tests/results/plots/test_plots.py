import io
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import switchrr as srr
from tests.helpers import dataset, fit_trial, model_checks_aside, quietly

LABEL = r"<b>$5 to $\bad{"


def svg_text(ax):
    drawn = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(drawn, format="svg")
    return drawn.getvalue()


def test_labels_stay_text(trial):
    trial["sex"] = trial.sex.replace("male", LABEL)
    strata = srr.stratified("pancreatitis ~ sex", trial, treatment="indomethacin")
    review = srr.meta_analysis(dataset("bcg").assign(study=lambda d: d.study + LABEL))
    for result in (strata, review):
        assert r"&lt;b&gt;$5 to $\bad{" in svg_text(result.plot())
        assert "&lt;b&gt;$5" in result.summary().as_html()
    assert "$5 to $" in svg_text(strata.plot("measures", row=0))
    assert "<b>$5" not in strata._repr_html_()


@pytest.mark.parametrize("kind", ["forest", "labbe", "funnel", "effects", "measures"])
def test_each_plot_draws_on_the_axes_given(kind):
    ax = plt.subplots()[1]
    assert srr.meta_analysis(dataset("bcg")).plot(kind, ax=ax) is ax
    assert ax.lines
    assert len(plt.get_fignums()) == 1


def test_a_narrow_side_gets_a_readable_part_of_the_axis():
    ax = srr.two_by_two(22, 1000, 20, 1000).plot()
    low, null, high = ax.transData.transform([(-0.39, 1), (0, 1), (0.0154, 1)])[:, 0]
    assert (high - null) / (high - low) == pytest.approx(1 / 3, abs=0.02)
    assert "own scale" in ax.get_xlabel()
    assert ax.get_xticks().min() < 0 < ax.get_xticks().max()


@pytest.mark.parametrize("copies", [1, 8])
def test_a_forest_holds_all_its_text(copies):
    studies = dataset("bcg").iloc[np.tile(range(13), copies)]
    with quietly():
        review = srr.meta_analysis(
            studies.assign(study=[f"Trial {i}" for i in range(len(studies))])
        )
        figure = review.subgroups("allocation").plot().figure
    drawn, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert 0 <= drawn.x0 < drawn.x1 <= width
    assert 0 <= drawn.y0 < drawn.y1 <= height


@model_checks_aside
def test_the_profile_meets_the_cutoff_at_the_limits():
    fit = srr.glm("y ~ x", dataset("two_maxima"), treatment="a").fit()
    theta, loglike = fit.plot("profile").lines[0].get_data()
    assert_allclose(
        np.interp([-0.275588, 0.086609, 0.216611], theta, loglike), [-1.92, 0, -1.92], atol=0.01
    )


def test_theta_along_a_modifier(trial):
    fit = fit_trial(trial, modifiers="age")
    age, theta = fit.plot(ci="delta").lines[0].get_data()
    assert (age.min(), age.max()) == (19, 90)
    assert_allclose(theta, fit.predict({"age": age}, which="theta"), atol=1e-4)


def test_a_plot_of_one_theta_asks_which(trial):
    with pytest.raises(srr.InputError, match="row=: 0 for sex = 'female', 1 for sex = 'male'"):
        fit_trial(trial, modifiers="sex").plot("measures")


def test_a_robust_fits_score_curve_meets_its_cut_off_at_the_limits(trial):
    fit = fit_trial(trial, method="robust")
    ax, row = fit.plot("profile"), fit.effects().iloc[0]
    assert_allclose(
        np.interp([row.conf_low, row.conf_high], *ax.lines[0].get_data()),
        stats.chi2.ppf(0.95, 1),
        atol=0.02,
    )
    assert "Score" in ax.get_ylabel()


def test_a_control_character_in_a_label_leaves_every_svg_well_formed():
    data = dataset("indomethacin").assign(
        arm=lambda d: np.where(d.indomethacin, "dr\x0bug", "placebo"),
        group=lambda d: np.where(d.age > 45, "o\x01ld", "young"),
    )
    report = srr.trial(
        "pancreatitis ~ age", data, treatment="arm", labels={"pancreatitis": "P\x02"}
    )
    review = srr.meta_analysis(dataset("bcg").assign(study=lambda d: d.study + "\x1b"))
    fit = srr.glm("pancreatitis ~ group", data, treatment="arm", modifiers="group").fit()
    plots = [report.plot(), report.plot("flow"), report.subgroups("group").plot(), fit.plot()]
    for ax in [*plots, review.plot(), review.plot("funnel")]:
        ax.figure.savefig(svg := io.BytesIO(), format="svg")
        assert ElementTree.fromstring(svg.getvalue()).tag.endswith("svg")
