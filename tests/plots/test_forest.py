"""A review's forest plot."""

import numpy as np
import pytest
from matplotlib.text import Text

import switchrr as srr
from switchrr.plots import lettering
from tests.helpers import dataset, quietly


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
    for options, message in [({"favours": "vaccine"}, "two names"), ({"axis": "or"}, "'rr'")]:
        with pytest.raises(srr.InputError, match=message):
            review.plot(**options)
