"""A trial's effect by baseline risk."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import switchrr as srr
from switchrr.cli.main import main
from switchrr.trials.analysis import risk_score
from tests.helpers import INTERVAL, dataset, quietly, simulate

DATA = simulate(3, 1200, -0.4)
DATA["quarter"] = pd.qcut(DATA.p, 4, labels=False)


def report(formula="y ~ x + z", data=DATA, **options):
    return srr.trial(formula, data, treatment="a", **options)


@pytest.fixture(scope="module")
def constant_odds_ratio():
    data = simulate(0, 6000, intercept=-2, slope=1)
    risk = special.expit(special.logit(data.p) + np.log(2.5) * data.a)
    return report(data=data.assign(y=np.random.default_rng(1).random(6000) < risk)).by_risk()


def test_a_given_score_makes_the_subgroups_of_its_quantiles():
    groups = report(measure="or").by_risk(score="p")
    plain = report("y ~ 1", measure="or").subgroups("quarter")
    columns = [*INTERVAL, "p_interaction"]
    assert_allclose(groups.effects()[columns], plain.effects()[columns])
    assert_allclose(groups.measures().iloc[:, -3:], plain.measures().iloc[:, -3:])


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_the_evidence_and_the_separation_against_other_software():
    table = report().by_risk(score="p").stability().set_index("measure")
    cells = DATA.groupby(["quarter", "a"]).y.agg(["sum", "size"]).reset_index()
    by_log, by_logit = (
        smf.glm("sum + I(size - sum) ~ C(quarter) + a", cells, family=family).fit().deviance
        for family in (sm.families.Binomial(sm.families.links.Log()), sm.families.Binomial())
    )
    spread = max(1, min(by_log, by_logit) / 3)
    assert table.evidence["or"] == pytest.approx((by_log - by_logit) / spread, abs=1e-4)
    arms = [(arm.p[arm.y == 1], arm.p[arm.y == 0]) for _, arm in DATA.groupby("a")]
    concordant = sum(stats.mannwhitneyu(*arm).statistic for arm in arms)
    assert table.c_statistic["or"] == pytest.approx(
        concordant / sum(len(a) * len(b) for a, b in arms)
    )
    risks = DATA.query("a == 0").groupby("quarter").y.mean()
    assert table.risk_spread["or"] == pytest.approx(risks[3] / risks[0])


def test_a_fold_is_ranked_by_the_others_fit_and_clusters_stay_whole():
    data = DATA.assign(site=DATA.index % 40)
    cohort = report(data=data, cluster="site")._outcomes.first.cohort
    ranks = next(risk_score.cross_fitted_ranks(cohort, np.random.default_rng(7)))
    is_held_out = (np.random.default_rng(7).permutation(40) % 5)[data.site] == 2
    fit = smf.logit("y ~ a + x + z", data[~is_held_out]).fit(disp=0)
    expected = stats.rankdata(fit.predict(data[is_held_out].assign(a=0)))
    assert_allclose(ranks[is_held_out], (expected - 0.5) / is_held_out.sum())


def test_it_is_reproducible_and_the_seed_matters():
    first, again, other = (report().by_risk(rng=rng).effects() for rng in (None, None, 1))
    assert first.equals(again)
    assert not first.equals(other)


def test_noise_makes_groups_that_are_too_alike_and_never_shows_that_theta_holds():
    groups = report("y ~ z + C(v)").by_risk()
    assert re.match("The groups' risks are too alike.*does not show that θ holds", groups.verdict)
    assert groups.stability().c_statistic[0] < 0.55


def test_a_constant_odds_ratio_is_found_and_reaches_the_patient(constant_odds_ratio):
    groups = constant_odds_ratio
    assert "against θ: a constant odds ratio" in groups.verdict
    row = groups.stability().set_index("measure").loc["or"]
    assert 6 < row.evidence_low < row.evidence < row.evidence_high
    with pytest.warns(srr.SwitchWarning, match="odds ratio fits the groups clearly better"):
        risks = groups.individualize(0.01).iloc[0]
    assert risks.better_risk == pytest.approx(srr.treated_risk(0.01, row.estimate, "or"))
    assert risks.risk > 3 * risks.better_risk


def test_the_plot_has_each_groups_risks_and_its_absolute_effect(constant_odds_ratio):
    ax, estimates = (
        constant_odds_ratio.plot(),
        constant_odds_ratio.measures().groupby("measure").estimate,
    )
    risks, changes = (each.containers[0].lines[0].get_xydata().T for each in ax.figure.axes)
    assert_allclose(risks, [estimates.get_group("risk0"), estimates.get_group("risk1")])
    assert_allclose(changes[1], 1000 * estimates.get_group("rd"))


DESIGNS = DATA.assign(
    w=1 + DATA.v,
    period=DATA.index // 600,
    gaps=DATA.y.mask(DATA.index % 7 == 0),
    days=np.random.default_rng(0).integers(1, 400, 1200),
    dose=DATA.a * (1 + DATA.index % 2),
)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("y", {"weights": "w"}),
        ("y", {"allocation": "period"}),
        ("gaps", {"dropout": "z"}),
        ("gaps", {"if_missing": 0}),
        ("Surv(days, y)", {"horizon": 200}),
        ("Surv(days, y)", {"horizon": [100, 200], "dropout": "z"}),
        ("y", {"treatment": "dose", "control": 0}),
    ],
)
def test_every_design_is_allowed_for_within_the_groups(outcome, options):
    def analysed(covariates):
        return srr.trial(f"{outcome} ~ {covariates}", DESIGNS, **{"treatment": "a"} | options)

    with quietly():
        expected = analysed("1").subgroups("quarter").effects()[INTERVAL]
        given, fitted = (analysed("x + z").by_risk(score=each) for each in ("quarter", None))
    assert_allclose(given.effects()[INTERVAL], expected)
    assert len(fitted.table().tables[0]) == len(expected)
    assert (fitted.stability().c_statistic > 0.6).all()


def test_what_cannot_be_done_names_its_mend():
    counted = DATA.groupby(["v", "a"]).y.agg(["sum", "size"]).reset_index()
    many = "y ~ x + C(site)", DATA.assign(site=DATA.index % 100)
    with quietly():
        for trial, options, message in [
            (report("y ~ 1"), {}, "no covariates.*score="),
            (report(data=DATA.head(60)), {"groups": 6}, r"6 groups need 5 each. Pass groups=\d"),
            (report(*many), {}, "100 coefficients need 5 each"),
            (report("sum ~ v", counted, trials="size"), {}, "one row a patient"),
            (report(), {"score": "y"}, "no risk score"),
            (
                report(data=DATA.assign(p=["mild", "grave"] * (len(DATA) // 2))),
                {"score": "p"},
                "ordered=True",
            ),
            (report(), {"groups": 1}, "from 2 to 20"),
        ]:
            with pytest.raises(srr.InputError, match=message):
                trial.by_risk(**options)


def test_a_score_with_gaps_ties_or_the_wrong_sign_is_warned_of():
    data = DATA.assign(health=-DATA.quarter.clip(1).mask(DATA.index < 30))
    with quietly():
        said = " ".join(report(data=data).by_risk(score="health").warnings)
    assert re.search("3 groups only.*30 patients lack 'health'.*goes with a lower risk", said)


def test_it_goes_into_the_report_and_the_command(tmp_path, capsys):
    dataset("indomethacin").to_csv(tmp_path / "trial.csv", index=False)
    options = [
        "--treatment",
        "indomethacin",
        "--by-risk",
        "3",
        "--report",
        str(tmp_path / "r.html"),
    ]
    assert main(["trial", str(tmp_path / "trial.csv"), "pancreatitis ~ age + risk", *options]) == 0
    assert "c-statistic" in capsys.readouterr().out
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    for words in ("<h2>The effect by baseline risk", "Evidence against θ", "each measure predicts"):
        assert words in page
    assert "cross-fitted in 5 folds" in page.split("<h2>Methods")[1]


def test_a_warning_about_a_group_points_at_the_users_line():
    report = srr.trial(
        "Surv(days, died) ~ age + np.log(bili)",
        srr.datasets.load("pbc"),
        treatment="arm",
        horizon=1826,
    )
    with pytest.warns(srr.SwitchWarning, match="still at risk") as caught:
        report.by_risk(3)
    assert {each.filename for each in caught} == {__file__}
