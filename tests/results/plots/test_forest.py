"""A review's forest plot."""

import itertools
import re

import numpy as np
import pytest
from matplotlib.text import Text

import switchrr as srr
from switchrr.results.plots import lettering
from tests.helpers import dataset, quietly
from tests.meta.test_reviews import review_of
from tests.meta.test_warnings import EMPTY_STUDY


def texts(ax):
    return [each.get_text() for each in ax.figure.findobj(Text) if each.get_text()]


def test_the_rr_axis_is_logarithmic_and_has_its_labels():
    ax = srr.meta_analysis(dataset("bcg")).plot(axis="RR", favours=("vaccine", "control"))
    assert ax.get_xscale() == "log"
    assert [text for text in texts(ax) if "avours" in text] == [
        "← Favours vaccine",
        "Favours control →",
    ]
    drawn = np.concatenate([np.ravel(line.get_xdata()) for line in ax.lines]).astype(float)
    assert np.isclose(drawn, 4 / 123 * 139 / 11).any()


def test_both_weights_are_shown_when_the_diamond_rests_on_both():
    with quietly():
        shown = texts(srr.meta_analysis(dataset("axfors2021")).plot())
    assert {"Weight in RR", "Weight in SR"} <= set(shown)
    assert "Weight" in texts(srr.meta_analysis(dataset("bcg")).plot())


def test_each_subgroup_has_its_i2():
    groups = srr.meta_analysis(dataset("linde2005")).subgroups("major")
    assert [text for text in texts(groups.plot()) if text.startswith("Subtotal")] == [
        f"Subtotal (I² = {i2:.0%})" for i2 in groups.effects().i2
    ]


def test_a_long_name_is_shortened_and_keeps_its_mark():
    studies = dataset("bcg")
    studies.loc[0, ["study", "events1"]] = ["A very long name " * 10, 0]
    name = next(text for text in texts(srr.meta_analysis(studies).plot()) if "very long" in text)
    assert len(name) < 70
    assert name.endswith(" *")


def test_letters_that_no_font_has_give_one_warning_that_names_a_font(monkeypatch):
    monkeypatch.setattr(lettering, "_family_with", lambda c, *_: None if c in "王李" else "")
    studies = dataset("bcg")
    studies.loc[:1, "study"] = ["王 2001", "李 2003"]
    with pytest.warns(srr.SwitchWarning, match="Noto Sans CJK") as caught:
        srr.meta_analysis(studies).plot().figure.canvas.draw()
    assert len(caught) == 1


def test_bad_options():
    review = srr.meta_analysis(dataset("bcg"))
    for options, message in [
        ({"favours": "vaccine"}, "two names"),
        ({"axis": "hr"}, "'rr'"),
        ({"axis": "rr", "measure": "or"}, "Give one"),
        ({"sort": "yaer"}, "Did you mean 'year'"),
        ({"risk_of_bias": "allocation"}, "'random'.*no judgement"),
    ]:
        with pytest.raises(srr.InputError, match=message):
            review.plot(**options)


def squares(ax):
    return [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "s"]


@pytest.mark.parametrize("measure", ["theta", "rr", "rd", "or"])
def test_each_measure_is_drawn_and_can_set_the_order(measure):
    d = dataset("hine1989")
    ax = srr.meta_analysis(d).plot(measure=measure, sort="effect")
    expected = srr.effect(d.events1 / d.n1, d.events0 / d.n0, measure)
    assert squares(ax) == pytest.approx(sorted(expected))


def test_sorting_by_weight_and_by_a_column_keeps_each_row_together():
    studies = dataset("bcg")
    review = srr.meta_analysis(studies)
    for sort, keys in [("weight", -review.studies.weight), ("latitude", studies.latitude)]:
        shown = texts(review.plot(sort=sort, columns={"Lat.": "latitude"}))
        rows = [(a, b) for a, b in itertools.pairwise(shown) if a in set(studies.study)]
        in_order = studies.iloc[np.argsort(keys, kind="stable")]
        assert rows == list(zip(in_order.study, map(str, in_order.latitude), strict=True))
        assert "Lat." in shown


def test_risk_of_bias_has_a_symbol_beside_its_colour():
    judged = ["Low risk of bias", "some concerns", "HIGH", None, "low", "Critical"]
    review = srr.meta_analysis(dataset("hine1989").assign(blinding=judged))
    ax = review.plot(risk_of_bias=["blinding"])
    assert [text for text in texts(ax) if text in "+?−!"] == ["+", "?", "−", "+", "!"]
    assert len({line.get_color() for line in ax.lines if line.get_marker() == "o"}) == 4
    assert "(+) low, (?) some concerns, (−) high, (!) critical. A: blinding." in " ".join(texts(ax))


def test_cumulative_and_leave_one_out_draw_their_tables():
    review = srr.meta_analysis(dataset("bcg"))
    assert squares(review.plot("cumulative", by="year")) == list(review.cumulative("year").theta)
    ratios = squares(review.plot("leave_one_out", measure="rr"))
    assert ratios == pytest.approx(1 + review.leave_one_out().theta)


@pytest.mark.parametrize("kind", ["forest", "effects", "leave_one_out"])
def test_a_warning_goes_with_the_picture(kind):
    assert any(
        text.startswith("Warning: The upper") for text in texts(review_of(EMPTY_STUDY).plot(kind))
    )
    assert "Warning" not in " ".join(texts(review_of(EMPTY_STUDY[:-1]).plot(kind)))


def test_the_test_between_subgroups_is_on_the_scale_that_is_drawn():
    review = srr.meta_analysis(dataset("bcg"), "common")
    sizes = review.effect_sizes("rd").assign(w=lambda d: 1 / d.vi, wy=lambda d: d.yi / d.vi)
    sums = sizes.groupby("allocation")[["w", "wy"]].sum()
    q = (sums.wy**2 / sums.w).sum() - sums.wy.sum() ** 2 / sums.w.sum()
    with quietly():
        shown = " ".join(texts(review.subgroups("allocation").plot(measure="rd")))
    assert re.search(f"subgroups: {q:.4g} on 2 df.*Q on RD", shown)


def test_the_funnel_is_on_the_odds_ratio_whatever_the_regime():
    d = dataset("hine1989")
    ratios, _ = srr.meta_analysis(d).plot("funnel").collections[-1].get_offsets().T
    assert list(ratios) == pytest.approx(srr.effect(d.events1 / d.n1, d.events0 / d.n0, "or"))
