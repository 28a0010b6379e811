"""A script can tell the kinds of warning apart, also where a subject is put in front of one."""

import numpy as np
import pytest

import switchrr as srr

OPTIONS = {"treatment": "indomethacin"}


CALLS = {
    srr.DataWarning: [
        lambda t: srr.trial("pancreatitis ~ age + I(2 * age)", t, **OPTIONS),
        lambda t: srr.trial({"a": "pancreatitis ~ age + I(2 * age)"}, t, **OPTIONS),
        lambda t: srr.glm("pancreatitis ~ age", t, **OPTIONS).fit().predict({"age": 600}, arm=0),
    ],
    srr.ModelWarning: [
        lambda t: srr.glm("pancreatitis ~ age", t, modifiers="sex", **OPTIONS).fit(),
        lambda t: srr.treated_risk(0.5, 3.0, "rr"),
    ],
    srr.SmallSampleWarning: [
        lambda t: srr.trial(
            "pancreatitis ~ 1", t.assign(c=np.arange(602) % 4), cluster="c", **OPTIONS
        ),
        lambda t: srr.meta_analysis(srr.datasets.load("bcg")[:2]),
        lambda t: srr.two_by_two(0, 20, 3, 20, ci="bootstrap", rng=1),
    ],
}


@pytest.mark.parametrize(("kind", "call"), [(k, call) for k in CALLS for call in CALLS[k]])
def test_each_warning_has_its_kind(trial, kind, call):
    with pytest.warns(srr.SwitchWarning) as caught:
        result = call(trial)
    assert {each.category for each in caught} == {kind}
    assert all(isinstance(text, str) for text in getattr(result, "warnings", []))
