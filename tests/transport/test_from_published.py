"""`srr.marginalize` of published effects with their limits."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import switchrr as srr
from tests.helpers import INTERVAL


def effect(value, measure, low, high, control_risk=None, **options):
    return srr.published(
        value, measure, conf_low=low, conf_high=high, control_risk=control_risk, **options
    )


@pytest.mark.parametrize(
    "one",
    [
        effect(0.5, "rr", 0.3, 0.83),
        effect(0.8, "rr", 0.5, 1.4, 0.2),
        effect(1.5, "or", 0.9, 2.5, 0.3),
        effect(-0.02, "rd", -0.05, 0.02, 0.1),
        effect(0.9, "sr", 0.85, 0.97),
        effect(-0.3, "theta", -0.7, 0.09),
        effect(0.02, "theta", -0.4, 0.09),
        effect(0.0, "rr", 0.0, 0.6),
        srr.two_by_two(7, 66, 9, 60),
    ],
    ids=lambda each: f"{each.effects().theta.item():.2f}",
)
def test_one_stratum_keeps_its_limits(one):
    found = srr.marginalize([one], [0.15], [1]).effects()
    np.testing.assert_allclose(found[INTERVAL], one.effects()[INTERVAL], atol=5e-4)


def test_the_limits_are_those_of_plain_simulation():
    ratios, errors = np.array([0.5, 1.3, 0.9]), np.array([0.2, 0.15, 0.3])
    controls, baseline, share = [0.2, 0.1, 0.3], np.array([0.05, 0.3, 0.2]), [0.5, 0.2, 0.3]
    limits = ratios * np.exp(np.outer([-1, 1], errors) * stats.norm.ppf(0.975))
    effects = [
        effect(r, "rr", *each, c) for r, each, c in zip(ratios, limits.T, controls, strict=True)
    ]
    drawn = ratios * np.exp(errors * np.random.default_rng(0).normal(size=(400_000, 3)))
    survival = np.maximum(1 - drawn * controls, 0) / (1 - np.array(controls))
    risk1 = np.where(drawn < 1, drawn * baseline, 1 - survival * (1 - baseline)) @ share
    found = srr.marginalize(effects, baseline, share, alpha=0.1)
    expected = srr.effect(np.quantile(risk1, [0.05, 0.95]), baseline @ share)
    np.testing.assert_allclose(found.effects()[INTERVAL[1:]].iloc[0], expected, atol=1e-3)
    assert found.effects().method.item() == "published"
    reordered = srr.marginalize(effects[::-1], baseline[::-1], share[::-1], alpha=0.1)
    np.testing.assert_allclose(reordered.effects()[INTERVAL], found.effects()[INTERVAL], rtol=1e-12)


def test_limits_published_at_another_level_are_rescaled():
    at_90 = effect(0.5, "rr", 0.5 * np.exp(-0.1645), 0.5 * np.exp(0.1645), alpha=0.1)
    found = srr.marginalize([at_90], 0.1, 1).effects()
    np.testing.assert_allclose(
        found[INTERVAL[1:]].iloc[0], 0.5 * np.exp([-0.196, 0.196]) - 1, atol=2e-4
    )


def test_strata_are_matched_by_label():
    effects = {"women": effect(0.5, "rr", 0.3, 0.83), "men": effect(0.7, "rr", 0.5, 0.98)}
    found = srr.marginalize(effects, {"men": 0.2, "women": 0.1}, pd.Series({"men": 1, "women": 3}))
    expected = srr.marginalize(list(effects.values()), [0.1, 0.2], [3, 1])
    pd.testing.assert_frame_equal(found.effects(), expected.effects())
    assert found.strata.index.tolist() == ["women", "men"]


def test_an_effect_without_limits_leaves_none_and_says_which():
    found = srr.marginalize({"a": effect(0.5, "rr", 0.3, 0.83), "b": -0.2}, 0.1, 1)
    assert found.effects().conf_low.isna().all()
    assert "the effect of stratum 'b' has none" in found.summary().notes[-1]


def test_bad_effects_are_refused():
    with pytest.raises(srr.InputError, match="a result with one θ"):
        srr.marginalize([srr.two_by_two([5, 6], 50, [9, 9], 50)], 0.1, 1)
    with pytest.raises(srr.InputError, match="must have one length"):
        srr.marginalize([effect(0.5, "rr", 0.3, 0.83)] * 3, [0.1, 0.2], [1, 1])


def test_one_effect_for_several_strata_is_no_more_precise_for_that():
    one = effect(0.5, "rr", 0.3, 0.83)
    for given in (one, [one] * 4):
        found = srr.marginalize(given, [0.1, 0.2, 0.3, 0.4], [1, 2, 3, 4]).effects()
        np.testing.assert_allclose(found[INTERVAL], one.effects()[INTERVAL], atol=5e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"event": 0}, "different events"), ({"control": 1}, "the control in another")],
)
def test_results_that_ask_different_questions_are_warned_of(trial, options, message):
    women, men = (
        srr.trial("pancreatitis ~ 1", trial[trial.sex == sex], treatment="indomethacin", **own)
        for sex, own in [("female", {}), ("male", options)]
    )
    with pytest.warns(srr.SwitchWarning, match=message):
        srr.marginalize([women, men], 0.1, 1)
