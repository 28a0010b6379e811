import docx
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.stats.contingency_tables import Table2x2
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

import switchrr as srr
from tests.helpers import ADJUSTED, INTERVAL, fit_trial, quietly, simulate

LIMITS = ["conf_low", "conf_high"]


def report_of(data, formula=ADJUSTED, **options):
    return srr.trial(formula, data, treatment="indomethacin", **options)


def measures(report, analysis="adjusted"):
    table = report.measures()
    return table[table.analysis == analysis].set_index("measure")[["estimate", *LIMITS]]


def logistic_standardisation(formula, data, treatment):
    """Both marginal risks, and the covariance from their influence functions."""
    logit = smf.logit(f"{formula} + {treatment}", data).fit(disp=0)
    y, risks, influences = logit.model.endog, [], []
    for arm in (1, 0):
        predicted = logit.predict(data.assign(**{treatment: arm})).to_numpy()
        in_arm = (data[treatment] == arm).to_numpy()
        risks.append(predicted.mean())
        influences.append(in_arm / in_arm.mean() * (y - predicted) + predicted)
    return np.array(risks), np.cov(influences, ddof=0) / len(y)


def test_crude_measures_equal_statsmodels(trial):
    crude, table = measures(report_of(trial), "crude"), Table2x2([[27, 268], [52, 255]])
    assert_allclose(crude.estimate[["rr", "or"]], [table.riskratio, table.oddsratio])
    assert_allclose(crude.estimate["nnt"], 1 / (52 / 307 - 27 / 295))
    assert_allclose(crude.loc["risk1", LIMITS], proportion_confint(27, 295, method="wilson"))
    for name, compare in [("rr", "ratio"), ("or", "odds-ratio")]:
        expected = confint_proportions_2indep(27, 295, 52, 307, "score", compare)
        assert_allclose(crude.loc[name, LIMITS], expected, rtol=1e-4)
    expected = confint_proportions_2indep(27, 295, 52, 307, "newcomb", "diff")
    assert_allclose(crude.loc["rd", LIMITS], expected, atol=1e-3)


def test_a_saturated_model_equals_logistic_standardisation(trial):
    saturated = "pancreatitis ~ sex * indomethacin"
    risks, covariance = logistic_standardisation(saturated, trial, "indomethacin")
    fit = fit_trial(trial, "pancreatitis ~ sex", modifiers="sex", method="robust")
    found = fit.marginalize().measures().set_index("measure")
    assert_allclose(found.estimate[["risk1", "risk0"]], risks, rtol=1e-7)
    error = np.sqrt([1, -1] @ covariance @ [1, -1])
    assert_allclose((found.conf_high - found.conf_low)["rd"], 2 * 1.959964 * error, rtol=0.01)


def test_with_arms_balanced_in_strata_one_odds_ratio_gives_the_saturated_risks(trial):
    balanced = trial.groupby(["sex", "indomethacin"]).head(60)
    risks = logistic_standardisation("pancreatitis ~ sex * indomethacin", balanced, "indomethacin")[
        0
    ]
    found = measures(report_of(balanced, "pancreatitis ~ sex"))
    assert_allclose(found.estimate[["risk1", "risk0"]], risks, rtol=1e-7)


@pytest.mark.parametrize("design", [{}, {"weights": "risk"}, {"cluster": "age"}])
def test_the_crude_analysis_is_that_of_one_stratum(trial, design):
    report = report_of(trial, alpha=0.1, **design)
    table = srr.stratified("pancreatitis ~ 1", trial, treatment="indomethacin", alpha=0.1, **design)
    assert_allclose(measures(report, "crude"), table.measures().iloc[:, -3:])
    assert report.counts.events.tolist() == [52, 27]


def test_counts_and_frequencies_give_what_rows_give(trial):
    trial["pancreatitis"] = trial.pancreatitis.mask(trial.index % 50 == 0)
    columns = ["pancreatitis", "indomethacin", "sex"]
    cells = trial.groupby(columns, dropna=False).size().reset_index(name="n")
    by_row = report_of(trial, "pancreatitis ~ sex")
    for report in [
        report_of(cells, "pancreatitis ~ sex", freq_weights="n"),
        report_of(
            cells.assign(pancreatitis=cells.pancreatitis * cells.n),
            "pancreatitis ~ sex",
            trials="n",
        ),
    ]:
        pd.testing.assert_frame_equal(report.counts, by_row.counts)
        pd.testing.assert_frame_equal(report.measures(), by_row.measures(), rtol=1e-6)


def test_every_patient_is_accounted_for(trial):
    trial["pancreatitis"] = trial.pancreatitis.mask(trial.index < 20)
    trial["age"] = trial.age.mask((trial.index >= 15) & (trial.index < 27))
    report, arm = report_of(trial), trial.indomethacin
    assert report.counts.missing_outcome.tolist() == np.bincount(arm[:20]).tolist()
    assert report.counts.missing_other.tolist() == np.bincount(arm[20:27]).tolist()
    assert report.counts.iloc[:, 2:].sum(axis=1).tolist() == [307, 295]
    assert "575 were analysed; 20 lacked the outcome and 7 lacked a covariate" in report.methods
    assert report.flow().groupby("stage", sort=False).patients.sum().tolist() == [602, 20, 7, 575]
    assert "Outcome missing, treated" in report.table().as_text()
    filled = report_of(trial, "pancreatitis ~ age.fillna(age.mean())")
    assert filled.counts.analysed.sum() == 582


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([-0.4, 0, 0.05]), st.sampled_from([-3.5, -1, 3]))
def test_the_measures_agree_on_whether_there_is_an_effect(seed, theta, intercept):
    with quietly():
        report = srr.trial("y ~ x", simulate(seed, 120, theta, intercept), treatment="a")
        tables = [report.measures(), report.subgroups("v").measures()]
    for table in tables:
        limits = {name: part[LIMITS].to_numpy() for name, part in table.groupby("measure")}
        for name, null in [("rr", 1), ("rd", 0), ("or", 1)]:
            assert np.array_equal(np.sign(limits[name] - null), np.sign(limits["theta"]))


@pytest.fixture
def harms(trial):
    rng = np.random.default_rng(0)
    return trial.assign(
        rash=np.where(trial.index < 9, np.nan, rng.random(len(trial)) < 0.1),
        nobody="no",
        treated_only=(trial.indomethacin == 1) & (trial.index % 40 == 0),
    )


def test_each_outcome_has_its_own_row_and_missing_values(harms):
    names = ["pancreatitis", "rash", "nobody", "treated_only"]
    report = report_of(harms, [f"{name} ~ age" for name in names], multiplicity="holm")
    effects = report.effects().set_index("outcome")
    assert effects.index.tolist() == names
    assert report.counts.groupby("outcome").analysed.sum()[names].tolist() == [602, 593, 602, 602]
    for name in names[:2]:
        alone = report_of(harms, f"{name} ~ age").effects()[INTERVAL]
        assert_allclose(effects.loc[[name], INTERVAL], alone)
    tables = srr.two_by_two([0, harms.treated_only.sum()], 295, 0, 307)
    assert_allclose(effects.loc[names[2:], INTERVAL], tables.effects()[INTERVAL])
    assert_allclose(
        measures(report).loc["rr"][2:], tables.measures().query("measure == 'rr'").iloc[:, 2:]
    )
    ordered = effects.sort_values("p_value")
    holm = np.minimum(np.maximum.accumulate(ordered.p_value * [4, 3, 2, 1]), 1)
    assert_allclose(ordered.p_adjusted, holm)
    assert len(report.table().tables[0]) == 4
    assert not report.warnings


def test_outcomes_can_be_labelled_and_errors_name_them(harms):
    report = report_of(harms, {"Skin rash": "rash ~ 1"})
    assert report.effects().outcome.tolist() == ["Skin rash"]
    twice = report_of(harms, ["rash ~ 1", "rash ~ age"])
    assert twice.effects().outcome.tolist() == ["rash ~ 1", "rash ~ age"]
    with pytest.raises(srr.InputError, match=r"^site: The outcome 'site' must have two levels"):
        report_of(harms, ["rash ~ 1", "site ~ 1"])


def test_a_constant_outcome_is_never_guessed(harms):
    harms["status"] = "alive"
    with pytest.raises(srr.InputError, match="even if nobody had it"):
        report_of(harms, "status ~ 1")
    assert report_of(harms, "status ~ 1", event="dead").counts.events.tolist() == [0, 0]
    assert report_of(harms, "nobody ~ 1", event="no").counts.events.tolist() == [307, 295]
    with pytest.raises(srr.InputError, match="Code all outcomes alike"):
        report_of(harms, "nobody ~ 1", event="dead")


def test_several_arms_keep_their_labels(harms):
    dose = np.where(harms.index % 2, "low", "high")
    harms["outcome"] = np.where(harms.indomethacin == 1, dose, "placebo")
    harms["rash"] = harms.rash.mask(harms.outcome == "high")
    with pytest.warns(srr.SwitchWarning, match="rash: Every patient of the arm 'high'"):
        report = srr.trial(["pancreatitis ~ risk", "rash ~ 1"], harms, treatment="outcome")
    assert report.effects().iloc[:, :2].to_numpy().tolist() == [
        ["pancreatitis", "high"],
        ["pancreatitis", "low"],
        ["rash", "low"],
    ]
    logit = smf.logit("pancreatitis ~ risk + outcome", harms).fit(disp=0)
    risks = [logit.predict(harms.assign(outcome=arm)).mean() for arm in ("high", "low", "placebo")]
    assert_allclose(report.effects().theta[:2], srr.effect(risks[:2], risks[2]))
    absent = report.counts.query("outcome == 'rash' and outcome_level == 'high'").iloc[0]
    assert (absent.analysed, absent.missing_outcome) == (0, (harms.outcome == "high").sum())
    single = srr.trial("pancreatitis ~ risk", harms, treatment="outcome").table()
    assert list(single.tables) == ["high against placebo", "low against placebo"]


@pytest.mark.parametrize("formula", [ADJUSTED, "rash ~ 1", "nobody ~ age"])
def test_a_margin_at_the_limit_has_a_p_of_one_tail(harms, formula):
    limit = report_of(harms, formula).effects().conf_high.item()
    assert report_of(harms, formula, margin=limit).margin_test().p_below.item() == pytest.approx(
        0.025, rel=1e-3
    )
    for shift, verdict in [(1e-3, "below"), (-1e-3, "not shown")]:
        tests = report_of(harms, formula, margin=limit + shift).summary().tables[-1]
        assert tests.iloc[0, -1] == verdict


def test_the_saved_page_is_whole_and_its_labels_are_text(trial, tmp_path):
    label = "<script>$x$</script>"
    trial["sex"] = trial.sex.replace("male", label)
    trial["site"] = trial.site.mask(trial.index % 9 == 0, trial.site.str.lower())
    with pytest.warns(srr.SwitchWarning, match="look alike"):
        report_of(trial, margin=0.05).save(tmp_path / "report.html", ["sex", "site"], title=label)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert page.count("src=") == page.count('src="data:image/png') == 3
    for part in ["&lt;script&gt;$x$", "Warning: By site", "margin 0.05", "Subgroups (sex, site)"]:
        assert part in page


def test_the_report_opens_in_word(trial, tmp_path):
    report = report_of(trial)
    report.save(tmp_path / "report.docx")
    document = docx.Document(tmp_path / "report.docx")
    assert (len(document.tables), len(document.inline_shapes)) == (1, 2)
    assert report.methods in [each.text for each in document.paragraphs]


def test_the_methods_paragraph_says_only_what_was_done(trial):
    plain = report_of(trial, "pancreatitis ~ 1").methods
    full = report_of(trial, cluster="age", weights="risk", multiplicity="holm").methods
    for words in ["adjusted for covariates (age, risk, sex)", "CR2", "weighted by risk", "Holm"]:
        assert words in full
        assert words not in plain


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ([], {}, "list of such formulas"),
        ([ADJUSTED, ADJUSTED], {}, "twice"),
        ("pancreatitis ~ 0 + age", {}, "intercept"),
        (ADJUSTED, {"margin": 1.25}, 'measure="rr"'),
        (ADJUSTED, {"margin": 10, "measure": "rd"}, "10 points as 0.1"),
        (ADJUSTED, {"margin": -0.2, "measure": "or"}, "OR, above 0"),
        (ADJUSTED, {"margin": np.inf, "measure": "rr"}, "RR, above 0"),
        (ADJUSTED, {"measure": "hr"}, "'theta', 'rr', 'rd', 'or'"),
        (ADJUSTED, {"dropout": "age", "if_missing": 0}, "Give one of them"),
        (ADJUSTED, {"if_missing": 2}, "not a level of 'pancreatitis'"),
        (ADJUSTED, {"dropout": "agee"}, "Did you mean 'age'"),
        (ADJUSTED, {"dropout": "indomethacin + age"}, "must not be in dropout"),
        (ADJUSTED, {"allocation": "sight"}, "Did you mean 'site'"),
        (ADJUSTED, {"allocation": []}, "names of columns"),
        (ADJUSTED, {"multiplicity": "BH"}, "fdr_bh"),
    ],
)
def test_bad_input_names_its_mend(trial, formula, options, message):
    with pytest.raises(srr.InputError, match=message):
        report_of(trial, formula, **options)


def fitted(*arguments, **options):
    return srr.glm(*arguments, **options).fit()


@pytest.mark.parametrize("analysis", [srr.trial, srr.stratified, fitted])
def test_a_row_of_totals_is_not_taken_for_an_arm_in_silence(analysis):
    counts = pd.DataFrame(
        {"arm": ["placebo", "drug", "Total"], "y": [9, 5, 14], "n": [50, 50, 100]}
    )
    with pytest.warns(srr.SwitchWarning, match="'arm' has the level 'Total'"):
        analysis("y ~ 1", counts, treatment="arm", trials="n")


def test_a_list_says_which_level_is_the_event(trial, tmp_path):
    report = report_of(trial, ["pancreatitis ~ 1"], event=0)
    assert report.effects().outcome.item() == "pancreatitis = 0"
    report.write_page(tmp_path / "page.html")
    assert '"outcome": "pancreatitis = 0"' in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_composite_is_not_read_as_counts(trial):
    trial["old"] = (trial.age > 70) * 1
    with pytest.raises(srr.InputError, match=r"pancreatitis \+ old > 0"):
        report_of(trial, "pancreatitis + old ~ 1")
    with pytest.warns(srr.SwitchWarning, match="either one"):
        fit_trial(trial, "pancreatitis + old ~ 1")
    for either in [
        "pancreatitis + old > 0",
        "pancreatitis | old",
        "(age > 70) | (pancreatitis > 0)",
    ]:
        counts = report_of(trial, f"{either} ~ 1").counts
        assert counts.events.sum() == (trial.pancreatitis | trial.old).sum()


def test_a_cluster_report_counts_its_clusters_and_its_rr_is_one_plus_theta(trial):
    report = report_of(trial, "pancreatitis ~ 1", cluster="age", subset=trial.sex == "female")
    found, women = measures(report), trial[trial.sex == "female"]
    assert_allclose(found.loc["rr"], 1 + found.loc["theta"])
    assert report.counts.clusters.tolist() == women.groupby("indomethacin").age.nunique().tolist()
    assert "476 of the data's 602 rows" in report.methods
    assert "476 of the data's 602 rows" in report.table().as_text()


@pytest.mark.parametrize(("control", "treated"), [(7, 0), (9, 0), (10, 0), (9, 2)])
def test_events_that_fall_evenly_do_not_make_clusters_better_than_individuals(control, treated):
    events = np.r_[np.arange(10) < control, np.arange(10) < treated] * 1
    wards = {"ward": range(20), "a": np.repeat([0, 1], 10), "y": events, "n": 100}
    with quietly():
        clustered = srr.trial("y ~ 1", wards, treatment="a", trials="n", cluster="ward").effects()
    alone = srr.two_by_two(treated, 1000, control, 1000).effects()
    assert alone.conf_high.item() < clustered.conf_high.item()
    assert alone.p_value.item() < clustered.p_value.item() < 0.06


@pytest.mark.parametrize("analysis", [srr.trial, srr.stratified, fitted])
def test_a_count_is_never_computed_from_a_row_that_lacks_its_columns(analysis):
    counts = pd.DataFrame({"a": [0, 1, 0, 1], "y": [9, 5, 4, 3], "n": [50, 50, 40, None]})
    result = analysis("y + I(n.astype(int) - y) ~ 1", counts, treatment="a")
    assert result.effects().theta.item() == pytest.approx((5 / 50) / (13 / 90) - 1)
