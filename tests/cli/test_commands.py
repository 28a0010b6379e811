import io
import json
import subprocess
import sys

import pandas as pd
import pytest

import switchrr as srr
from tests.exports import web_export
from tests.helpers import ADJUSTED, dataset

TRIAL = ["trial.csv", ADJUSTED, "--treatment", "indomethacin"]
BY_SEX = ["trial.csv", "pancreatitis ~ sex", "--treatment", "indomethacin"]


@pytest.mark.parametrize(
    ("arguments", "theta"),
    [
        (["fit", *TRIAL], -0.473799),
        (["fit", *TRIAL, "--event", "0", "--ci", "bootstrap", "--n-resamples", "200"], 0.473799),
        (["fit", *TRIAL, "--modifiers", "sex", "--cluster", "age"], -0.507594),
        (["fit", *TRIAL, "--method", "robust"], -0.480986),
        (["fit", *TRIAL, "--method", "robust", "--modifiers", "sex", "--cluster", "age"], -0.51452),
        (["stratify", *BY_SEX], 20 / 229 * 247 / 43 - 1),
        (["stratify", "trial.csv", "pancreatitis ~ 1", *BY_SEX[2:], "--pooled"], -0.459648),
        (
            [
                "stratify",
                "trial.csv",
                "pancreatitis ~ 1",
                *BY_SEX[2:],
                "--marginalize",
                "--ci",
                "bootstrap",
            ],
            -0.459648,
        ),
        (["meta", "bcg.csv"], -0.510579),
        (["meta", "bcg.csv", "--method", "mh"], -0.364733),
        (["risk", "--rr", "2", "--control-risk", "0.02", "--baseline", "0.03"], 0.020408),
        (["risk", "--theta", "-0.5"], -0.5),
    ],
)
def test_each_command_in_each_format(run, arguments, theta):
    status, text, errors = run(*arguments, "--plot", "plot.png")
    assert (status, errors) == (0, "")
    assert f"{theta:.4g}".replace("-", "−") in text
    with open("plot.png", "rb") as image:
        assert image.read(4) == b"\x89PNG"
    assert json.loads(run(*arguments, "--format", "json")[1])[0]["theta"] == pytest.approx(
        theta, abs=1e-5
    )
    assert pd.read_csv(io.StringIO(run(*arguments, "--format", "csv")[1])).theta[
        0
    ] == pytest.approx(theta, abs=1e-5)


def test_a_reviews_findings_and_forest(run, tmp_path):
    files = ["--table", "findings.md", "--plot", "forest.svg", "--plot-axis", "rr"]
    status, text, _ = run("meta", "bcg.csv", "--baseline", "5%", *files, "--favours", "BCG", "none")
    assert status == 0
    for shown in (text, (tmp_path / "findings.md").read_text(encoding="utf-8")):
        assert "26 fewer (33 fewer to 15 fewer)" in shown
    assert "Favours BCG" in (tmp_path / "forest.svg").read_text(encoding="utf-8")


def test_all_outcomes_of_an_export(run):
    web_export().head(3).to_csv(export := "export.csv", index=False)
    rows = json.loads(
        run("meta", export, "--all-outcomes", "--method", "MH", "--format", "json")[1]
    )
    assert [(row["outcome"], row["theta"]) for row in rows] == [("1.1 Death", pytest.approx(-0.5))]
    assert "Leave --outcome out" in run("meta", export, "--all-outcomes", "--outcome", "1.1")[2]


def test_subgroups_regression_and_page(run, tmp_path):
    assert "Difference" in run("meta", "bcg.csv", "--subgroups", "allocation")[1]
    assert "−0.0291" in run("meta", "bcg.csv", "--modifiers", "latitude")[1]
    arguments = ["risk", "--rr", "3.2", "--control-risk", "0.0000123", "--baseline", "0.01"]
    assert "0.010027" in run(*arguments, "--page", "risk.html")[1]
    assert '"baseline": 0.01' in (tmp_path / "risk.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", *TRIAL[1:]], "no file absent.csv"),
        (["fit", "trial.csv", "sex ~ age", *TRIAL[2:]], "--event 'female' or --event 'male'"),
        (["fit", "trial.csv", "pancreatitis ~ (", *TRIAL[2:]], "Cannot read the formula"),
        (["fit", "trial.csv", ADJUSTED], "--treatment"),
        (["fit", *TRIAL, "--plot", "trial.csv"], "must end in"),
        (["fit", *TRIAL, "--plot", "nowhere/plot.png"], "no folder"),
        (["meta", "trial.csv"], "--events1"),
        (["risk", "--or", "2", "--baseline", "0.1"], "--control-risk"),
        (["risk", "--theta", "0.1", "--baseline", "5"], "Write 5% as 0.05"),
    ],
)
def test_an_error_is_one_line_and_the_data_are_untouched(run, trial, arguments, message):
    status, text, errors = run(*arguments)
    assert status != 0
    assert (text, errors.count("\n")) == ("", 1)
    assert message in errors
    pd.testing.assert_frame_equal(srr.read_table("trial.csv"), trial)


def test_warnings_go_beside_a_table_and_not_into_it(run):
    _, text, errors = run("fit", "trial.csv", "pancreatitis ~ site", *TRIAL[2:], "--format", "json")
    assert len(json.loads(text)) == 1
    assert "warning: The baseline risk is estimated as 0 where site = 'Case'" in errors


def test_labels_stay_text_in_a_spreadsheet(run, trial):
    labels = {"UM": "=1+1", "IU": "+ve", "UK": "-ve", "Case": "@home"}
    trial.assign(site=trial.site.map(labels)).rename(columns={"site": "=site"}).to_csv("trial.csv")
    text = run("stratify", "trial.csv", 'pancreatitis ~ Q("=site")', *TRIAL[2:], "--format", "csv")[
        1
    ]
    table = pd.read_csv(io.StringIO(text))
    assert set(table["'=site"]) == {f"'{label}" for label in labels.values()}
    assert table.theta.min() < 0


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "switchrr", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--treatment" in done.stdout
    assert "numpy" not in done.stderr


def test_a_trial_loads_no_library_that_it_does_not_use(run):
    command = [sys.executable, "-X", "importtime", "-m", "switchrr", "trial", *TRIAL]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    assert "Number needed to treat" in done.stdout
    for slow in ["statsmodels", "matplotlib", "scipy.stats", "scipy.optimize"]:
        assert slow not in done.stderr


def test_trial_writes_its_report_and_table(run, tmp_path):
    files = ["--report", "report.html", "--table", "table.md", "--plot", "forest.png"]
    status, out, err = run("trial", *TRIAL, "--subgroups", "sex", "age > 45", *files)
    assert (status, err) == (0, "")
    assert "Number needed to treat" in out
    assert "p for interaction" in out
    assert "p for interaction" in (tmp_path / "table.md").read_text(encoding="utf-8")
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 3
    assert (tmp_path / "forest.png").read_bytes().startswith(b"\x89PNG")


def test_trial_takes_several_formulas_and_a_margin(run):
    options = ["--multiplicity", "bonferroni", "--margin", "0.05", "--format", "csv"]
    out = run("trial", *TRIAL[:2], "I(age > 60) ~ 1", *TRIAL[2:], *options)[1]
    table = pd.read_csv(io.StringIO(out))
    assert table.outcome.tolist() == ["pancreatitis", "I(age > 60)"]
    assert table.theta[0] == pytest.approx(-0.48142, abs=5e-6)
    assert table.p_adjusted[0] == pytest.approx(2 * table.p_value[0])
    assert table.p_below[0] < 1e-4


@pytest.mark.parametrize("name", ["trial.csv", "./trial.csv", "link.csv"])
def test_no_output_replaces_the_data(run, tmp_path, name):
    (tmp_path / "link.csv").hardlink_to("trial.csv")
    before = (tmp_path / "trial.csv").read_bytes()
    status, _, err = run("trial", *TRIAL, "--table", name)
    assert status == 1
    assert "would write over the data" in err
    assert (tmp_path / "trial.csv").read_bytes() == before


def test_a_risk_can_be_a_percentage(run):
    effect = ["risk", "--rr", "2", "--format", "csv"]
    shares = run(*effect, "--control-risk", "0.02", "--baseline", "0.041", "0.007")
    assert run(*effect, "--control-risk", "2%", "--baseline", "4.1%", "0.7 %") == shares
    assert "as 0.04 or as 4%" in run(*effect, "--baseline", "four%")[2]


def test_a_table_of_risks_still_warns_that_the_measures_disagree(run):
    options = ["--control-risk", "33%", "--baseline", "2%", "--format", "csv"]
    assert "26.1% and the odds ratio 3.9%" in run("risk", "--rr", "1.5", *options)[2]


def test_trial_with_times(run, tmp_path):
    dataset("pbc").to_csv("pbc.csv", index=False)
    command = ["pbc.csv", "Surv(days, status) ~ 1", "--treatment", "arm", "--event", "died"]
    out = run("trial", *command, "--horizon", "365", "1826", "--format", "csv", "--plot", "p.png")[
        1
    ]
    table = pd.read_csv(io.StringIO(out))
    assert table.horizon.tolist() == [365, 1826]
    assert table.theta[1] == pytest.approx(srr.effect(0.284401, 0.282267), abs=2e-6)
    assert (tmp_path / "p.png").exists()
    out = run("fit", *command, "--horizon", "1826", "--method", "robust", "--format", "json")[1]
    assert json.loads(out)[0]["theta"] == pytest.approx(table.theta[1])
    status, out, _ = run(
        "trial", *command, "--horizon", "1826", "--missing-outcomes", "--plot", "t.png"
    )
    assert (status, "most events with treatment" in out) == (0, True)
    assert "horizon" in run("trial", *command)[2]
    command[1] = "Surv(days, status) ~ chol"
    assert "312, with" in run("trial", *command, "--horizon", "1826", "--missing", "indicator")[1]


def test_trial_takes_a_protocols_choices(run, trial):
    trial["pancreatitis"] = trial.pancreatitis.mask(trial.index % 15 == 0)
    trial.to_csv("trial.csv", index=False)
    flags = ["--measure", "RD", "--margin", "5%", "--allocation", "sex", "--multiplicity", "holm"]
    options = {"measure": "rd", "margin": 0.05, "allocation": "sex", "multiplicity": "holm"}
    for flag, option in [
        (["--dropout", "age + risk"], {"dropout": "age + risk"}),
        (["--if-missing", "1"], {"if_missing": 1}),
    ]:
        status, out, _ = run("trial", *TRIAL, *flags, *flag, "--format", "json")
        report = srr.trial(ADJUSTED, trial, treatment="indomethacin", **options, **option)
        (row,), test = json.loads(out), report.margin_test().iloc[0]
        assert status == 0
        assert [row[name] for name in ("rd", "rd_high", "p_below_adjusted")] == pytest.approx(
            test[["estimate", "conf_high", "p_below_adjusted"]].tolist()
        )
    out = run("trial", *TRIAL, "--measure", "rr", "--subgroups", "sex", "--format", "csv")[1]
    table = pd.read_csv(io.StringIO(out))
    assert table.rr.tolist() == pytest.approx((1 + table.theta).tolist())
    status, _, error = run("trial", *TRIAL, "--measure", "rd", "--margin", "10")
    assert (status, "10 points as 0.1" in error) == (1, True)


def test_stratify_gives_the_cmh_test_and_score_intervals(run):
    assert "Cochran–Mantel–Haenszel test" in run("stratify", *BY_SEX, "--pooled")[1]
    for flag in ("--pooled", "--marginalize"):
        out = run("stratify", *BY_SEX, flag, "--ci", "score", "--format", "json")[1]
        assert json.loads(out)[0]["method"] == "score"


def test_a_message_names_flags_and_leaves_the_users_text_alone(run, trial):
    arms = trial.indomethacin.map({0: "alpha=1", 1: "margin=2"})
    trial.assign(indomethacin=arms).to_csv("odd.csv", index=False)
    status, _, error = run("trial", "odd.csv", *TRIAL[1:])
    assert status == 1
    assert "--control 'alpha=1' or --control 'margin=2'" in error


def test_imputations_keep_the_kind_of_interval_and_the_margin(run, trial):
    filled = [trial.assign(imputation=i, age=trial.age + (trial.index % 7 == i)) for i in (1, 2, 3)]
    pd.concat(filled).to_csv("stacked.csv", index=False)
    given = [
        "stacked.csv",
        "pancreatitis ~ age",
        "--treatment",
        "indomethacin",
        "--imputations=imputation",
    ]
    fit = ["fit", *given, "--method", "robust", "--format", "json", "--ci"]
    assert json.loads(run(*fit, "delta")[1])[0]["method"] == "delta"
    assert "not with --ci bootstrap" in run(*fit, "bootstrap")[2]
    printed = run("trial", *given, "--measure", "rr", "--margin", "0.9", "--format", "json")[1]
    options = {"treatment": "indomethacin", "measure": "rr", "margin": 0.9}
    pooled = srr.pool_imputations(srr.trial("pancreatitis ~ age", x, **options) for x in filled)
    assert json.loads(printed)[0]["p_below"] == pytest.approx(pooled.margin_test().p_below[0])


def test_a_formula_in_a_message_stays_as_it_was_typed(run):
    assert "event==1" in run("trial", "trial.csv", "event==1 ~ 1", "--treatment", "sex")[2]
