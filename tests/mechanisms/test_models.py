import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from switchrr import mechanisms

BASELINES = [0.05, 0.3, 0.7]


@pytest.mark.parametrize(
    ("switch", "measure", "value"),
    [("B", "sr", 0.8), ("C", "sr", 1.25), ("D", "rr", 0.8), ("E", "rr", 1.25)],
)
def test_each_switch_holds_its_own_measure_while_the_odds_ratio_moves(switch, measure, value):
    population = mechanisms.switches(BASELINES, **{switch: 0.2})
    assert population.stable_measure == measure
    assert_allclose(population.measures()[measure], value)
    assert np.ptp(population.measures()["or"]) > 0.1


@pytest.mark.parametrize(("switch", "theta"), [("B", 0.2), ("D", -0.2)])
def test_glm_recovers_theta_from_a_simulated_trial(switch, theta):
    population = mechanisms.switches(BASELINES, **{switch: 0.2})
    trial = population.simulate(20_000, rng=0)
    assert trial.equals(population.simulate(20_000, rng=0))
    row = srr.glm("event ~ setting", trial, treatment="treated").fit().effects().iloc[0]
    assert row.conf_low < theta < row.conf_high < row.conf_low + 0.04


@pytest.mark.parametrize(
    ("pair", "treated", "untreated"),
    [
        ("BC", lambda u, b, c: u or b, lambda u, b, c: u or c),
        ("DE", lambda u, d, e: not (not u or d), lambda u, d, e: not (not u or e)),
        ("BD", lambda u, b, d: not d if u else b, lambda u, b, d: u),
        ("CE", lambda u, c, e: u, lambda u, c, e: not e if u else c),
    ],
)
@pytest.mark.parametrize("dependence", [1, 2])
def test_pairs_against_enumeration(pair, treated, untreated, dependence):
    population = mechanisms.switches(
        0.25, dependence=dependence, **dict(zip(pair, [0.1, 0.3], strict=True))
    )
    risks = np.zeros(2)
    for person in itertools.product([0, 1], repeat=3):
        scale = dependence ** person[0] / (0.75 + 0.25 * dependence)
        chance = np.prod(
            [
                p if has else 1 - p
                for has, p in zip(person, [0.25, 0.1 * scale, 0.3 * scale], strict=True)
            ]
        )
        risks += chance * np.array([treated(*person), untreated(*person)])
    assert_allclose([population.risk1[0], population.risk0[0]], risks)
    assert population.stable_measure == {("BC", 1): "sr", ("DE", 1): "rr"}.get((pair, dependence))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"B": 0.1, "E": 0.1}, "circular"),
        ({"C": 0.1, "D": 0.1}, "circular"),
        ({"B": 0.9, "dependence": 9}, "dependence"),
        ({"B": 2}, "between"),
    ],
)
def test_impossible_populations(options, message):
    with pytest.raises(srr.InputError, match=message):
        mechanisms.switches(0.2, **options)


@pytest.mark.parametrize(
    ("arm", "of", "switch"),
    [
        ("A", "event", "B"),
        ("not A", "event", "C"),
        ("A", "no event", "D"),
        ("not A", "no event", "E"),
    ],
)
def test_pies_are_switches(arm, of, switch):
    background = np.array(BASELINES)
    prevalence = {
        "u": background if of == "event" else 1 - background,
        "g1": 0.1,
        "g2": 0.5,
        "g3": 0.4,
    }
    built = mechanisms.pies([["u"], [arm, "g1"], [arm, "g2", "g3"]], prevalence, of)
    expected = mechanisms.switches(background, **{switch: 1 - 0.9 * 0.8})
    pd.testing.assert_frame_equal(built.measures(), expected.measures())
    assert built.stable_measure == expected.stable_measure


def test_a_shared_component_spoils_stability():
    built = mechanisms.pies(
        [["atopy", "sting"], ["A", "atopy", "gene"]],
        {"atopy": 0.2, "sting": [0.1, 0.9], "gene": 0.5},
    )
    assert built.stable_measure is None
    assert_allclose(built.risk1, [0.2 * 0.55, 0.2 * 0.95])


ARROWS = [
    ("S", "ancestry"),
    ("ancestry", "B"),
    ("age", "S"),
    ("age", "B"),
    ("S", "clinic"),
    ("B", "clinic"),
]


def test_separating_sets():
    assert mechanisms.minimal_modifiers(ARROWS, "B", "S") == {"ancestry", "age"}
    assert mechanisms.separates(ARROWS, "B", "S", ["ancestry", "age"])
    assert not mechanisms.separates(ARROWS, "B", "S", "ancestry")
    assert not mechanisms.separates(ARROWS, "B", "S", ["ancestry", "age", "clinic"])  # a collider
    with pytest.raises(srr.InputError, match="No set"):
        mechanisms.minimal_modifiers(ARROWS, "B", "S", measured=["age"])
    with pytest.raises(srr.InputError, match="cycle"):
        mechanisms.separates([*ARROWS, ("clinic", "age")], "B", "S")
    with pytest.raises(srr.InputError, match="Did you mean 'ancestry'"):
        mechanisms.separates(ARROWS, "B", "S", "ancestri")


def test_response_types_against_people_one_by_one():
    rng = np.random.default_rng(0)
    people = np.column_stack(
        [rng.integers(1, size + 1, 3000) for size in (4, 16, 16)] + [rng.integers(2, size=3000)]
    )
    records = []
    for i, j, k, c in people:
        exposed = dict(zip([1, 0], map(int, f"{4 - i:02b}"), strict=True))[c]
        outcomes = dict(
            zip([(1, 1), (1, 0), (0, 1), (0, 0)], map(int, f"{16 - j:04b}"), strict=True)
        )
        stays = dict(zip([(1, 1), (0, 1), (1, 0), (0, 0)], map(int, f"{16 - k:04b}"), strict=True))
        records += [(a, a == exposed, c, outcomes[a, c], stays[a, outcomes[a, c]]) for a in (1, 0)]
    worlds = pd.DataFrame(records, columns=["a", "actual", "c", "y", "s"])
    by_type = pd.DataFrame(people).groupby([0, 1, 2])[3]
    table = mechanisms.response_contrasts(
        (by_type.size() / 3000).to_dict(), by_type.mean().to_dict()
    )
    assert len(table) == 12
    for row in table.itertuples():
        seen = worlds[
            (worlds.actual | (row.contrast == "causal")) & ((worlds.s == 1) | (row.people == "all"))
        ]
        seen = seen if row.stratum == "pooled" else seen[seen.c == int(row.stratum[-1])]
        risk0, risk1 = seen.groupby("a").y.mean()
        assert (row.rr, row.theta) == pytest.approx((risk1 / risk0, srr.effect(risk1, risk0)))


def test_an_empty_group_is_explained():
    with pytest.warns(srr.SwitchWarning, match="nobody"):
        mechanisms.response_contrasts({(1, 4, 1): 1.0})


def test_markers_against_simulation():
    table = mechanisms.marker_table([0.2, 0.3], [0.3, 0.4], [0.1, 0.15], [2, 3], 0.4)
    rng, n, runs = np.random.default_rng(0), 5, 400_000
    first, second = 0.4 / 1.2, 0.9 / 1.6
    both = 1.4 * first * second
    genotype = rng.choice(
        4, (runs, n), p=[both, first - both, second - both, 1 - first - second + both]
    )
    one = rng.random((runs, n)) < np.where(genotype < 2, 0.3 + 0.1 / 0.2, 0.3 - 0.1 / 0.8)
    two = rng.random((runs, n)) < np.where(genotype % 2 == 0, 0.4 + 0.15 / 0.3, 0.4 - 0.15 / 0.7)
    f = np.array([[(a & b).mean(axis=1) for b in (two, ~two)] for a in (one, ~one)])
    assert_allclose(f.mean(axis=2), table.shares, atol=1e-3)
    assert (f[0, 0] * f[1, 1] - f[0, 1] * f[1, 0]).mean() == pytest.approx(
        table.beta + table.bias(n), abs=5e-4
    )
    assert_allclose(np.cov(one.mean(axis=1), two.mean(axis=1)), table.covariance(n), atol=3e-4)
    assert mechanisms.marker_table(0.2, 0.3, 0.1, 2).beta == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(
    ("ld", "interaction", "message"), [(0.2, 0, r"ld=0\.2.*0\.14"), (0.1, 5, "interaction=5")]
)
def test_negative_probabilities_are_refused(ld, interaction, message):
    with pytest.raises(srr.InputError, match=message):
        mechanisms.marker_table(0.2, 0.3, ld, 2, interaction)


@pytest.mark.parametrize(
    ("shares", "measure"),
    [
        ({"B": 0.1, "C": 0.05}, "sr"),
        ({"D": 0.1, "E": 0.05}, "rr"),
        ({"B": 0.1, "D": 0.05}, None),
        ({"C": 0.1, "E": 0.05}, None),
        ({"B": 0.1, "C": [0.05, 0.1, 0.2]}, None),
    ],
)
def test_the_stable_measure_of_two_switches_is_the_constant_one(shares, measure):
    population = srr.mechanisms.switches([0.15, 0.3, 0.5], **shares)
    constant = [name for name in ("rr", "sr") if np.ptp(population.measures()[name]) < 1e-12]
    assert population.stable_measure == measure
    assert constant == ([measure] if measure else [])


def test_pies_with_and_without_the_treatment_keep_the_survival_ratio():
    prevalence = {"U": [0.1, 0.4], "gene": 0.1, "habit": 0.05}
    population = srr.mechanisms.pies([["U"], ["A", "gene"], ["not A", "habit"]], prevalence)
    assert population.stable_measure == "sr"
    np.testing.assert_allclose(population.measures().sr, 0.9 / 0.95)
    assert "changes no risk" in repr(srr.mechanisms.switches([0.1, 0.4]))


def test_the_switch_must_be_independent_of_the_other_causes():
    arrows = [("atopy", "switch"), ("atopy", "cause"), ("country", "cause")]
    given = arrows, "switch", "country"
    assert not srr.mechanisms.separates(*given, other_causes="cause")
    assert srr.mechanisms.separates(*given, "atopy", other_causes="cause")
    assert srr.mechanisms.minimal_modifiers(*given, other_causes="cause") == {"atopy"}
    assert srr.mechanisms.minimal_modifiers(*given, other_causes=[]) == set()
    for call in (srr.mechanisms.separates, srr.mechanisms.minimal_modifiers):
        with pytest.warns(srr.SwitchWarning, match="linked to 'cause'.*other_causes="):
            call(*given)
    with pytest.raises(srr.InputError, match="and the other causes"):
        srr.mechanisms.minimal_modifiers(*given, measured=[], other_causes="cause")
