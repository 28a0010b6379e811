"""What goes into a trial's paper: the baseline table, the flow, labels, and the one file."""

import html
import re

import docx
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import switchrr as srr
from switchrr.cli.main import main
from switchrr.imputations import pooled_p_value
from tests.helpers import dataset, simulate

pytestmark = pytest.mark.filterwarnings("ignore::switchrr.SwitchWarning")
LABELS = {
    "age": "Age, years",
    "indomethacin": ("Arm", {1: "Drug", 0: "Dummy"}),
    "pancreatitis": "Pancreatitis",
}


@pytest.fixture(autouse=True)
def no_figure_is_left():
    yield
    plt.close("all")


def labelled(data, formula="pancreatitis ~ age + np.log(risk)", **options):
    return srr.trial(formula, data, treatment="indomethacin", **{"labels": LABELS} | options)


def rows_of(summary):
    return {row[0].strip(): row[1:] for row in summary.tables[0].to_numpy().tolist()}


def words_in(path):
    page = re.sub(r"(?s)<head>.*</head>|<[^>]*>", " ", path.read_text(encoding="utf-8"))
    return " ".join(html.unescape(page).split())


def texts_of(ax):
    return [each.get_text().strip() for each in ax.texts]


def test_the_baseline_table_has_the_figures_of_r():
    """From `survival::pbc`, by mean, sd, quantile and table."""
    report = srr.trial("died ~ chol", dataset("pbc"), treatment="arm")
    table = report.characteristics(["age", "sex", "bili", "chol"])
    assert list(table.tables[0])[1:] == [
        "placebo (N = 154)",
        "penicillamine (N = 158)",
        "Overall (N = 312)",
    ]
    rows = rows_of(table)
    assert rows["age, mean (SD)"][:2] == ["48.6 (10.0)", "51.4 (11.0)"]
    assert rows["f"][:2] == ["139 (90.3%)", "137 (86.7%)"]
    assert rows["bili, median (quartiles)"][:2] == ["1.3 (0.7 to 3.6)", "1.4 (0.8 to 3.2)"]
    assert rows["chol, median (quartiles)"][:2] == [
        "303.5 (254.3 to 377.0)",
        "315.5 (247.8 to 417.0)",
    ]
    assert rows["Missing"] == ["10", "18", "28"]


@pytest.mark.parametrize("kind", ["mean", "median"])
def test_counts_and_weights_describe_the_patients_that_they_stand_for(kind):
    data = simulate(0, 60).assign(n=np.arange(60) % 4 + 1, same=2.5)
    columns, whole = {"x": kind, "v": None}, data.loc[data.index.repeat(data.n)]
    expected = rows_of(srr.trial("y ~ 1", whole, treatment="a").characteristics(columns))
    figures = (
        whole.x.agg(["mean", "std"]) if kind == "mean" else whole.x.quantile([0.5, 0.25, 0.75])
    )
    shown = re.findall(r"−?[\d.]+", next(iter(expected.values()))[-1])
    assert_allclose([float(each.replace("−", "-")) for each in shown], figures, atol=0.051)
    for given, options in [
        (data, {"freq_weights": "n"}),
        (data.assign(y=data.y * data.n), {"trials": "n"}),
        (whole, {"weights": "same"}),
    ]:
        assert (
            rows_of(srr.trial("y ~ 1", given, treatment="a", **options).characteristics(columns))
            == expected
        )
    weighted = rows_of(
        srr.trial("y ~ 1", data, treatment="a", weights="n").characteristics(columns)
    )
    assert weighted["0"][-1] == f"{(data.v == 0).sum()} {expected['0'][-1].split()[1]}"


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("id", "is an identifier"),
        ("remark", "free text"),
        ("seen", "holds dates"),
        ("a", "the treatment"),
        ("dose", "but also 'high'"),
        ("age", "no column"),
    ],
)
def test_what_is_no_characteristic_is_refused(column, message):
    data = simulate(0, 60).assign(id=range(60), seen=pd.Timestamp("2020-01-01"))
    data = data.assign(
        remark=[f"note {i}" for i in range(60)], dose=["high", *(str(i % 20) for i in range(59))]
    )
    with pytest.raises(srr.InputError, match=message):
        srr.trial("y ~ 1", data, treatment="a").characteristics([column])


def test_a_cluster_trial_shows_its_clusters_and_their_correlation():
    data = simulate(0, 400).assign(g=np.arange(400) // 20)
    data = data.assign(a=data.g % 2, y=data.y.where(data.g % 5 > 0, 1))
    report = srr.trial("y ~ 1", data, treatment="a", cluster="g")
    within = smf.ols("y ~ C(g)", data).fit().ssr
    total = ((data.y - data.groupby("a").y.transform("mean")) ** 2).sum()
    between, within = (total - within) / 18, within / 380
    icc = (between - within) / (between + 19 * within)
    shown = report.summary().tables["Clustering"].iloc[0]
    assert float(shown["ICC"]) == pytest.approx(icc, abs=5e-4)
    assert float(shown["design effect"]) == pytest.approx(1 + 19 * icc, rel=0.15)
    data["y"] = data.y.mask((data.g == 3) | (data.index == 0))
    texts = texts_of(srr.trial("y ~ 1", data, treatment="a", cluster="g").plot("flow"))
    for text in [
        "400 patients in 20 clusters",
        "180 patients in 9 clusters",
        "20 lacked the outcome",
    ]:
        assert text in texts


def test_labels_reach_every_table_plot_and_sentence_but_no_frame(trial, tmp_path):
    trial = trial.assign(pancreatitis=trial.pancreatitis.mask(trial.index % 40 == 0))
    report, plain = labelled(trial, dropout="age"), labelled(trial, dropout="age", labels=None)
    parts = [
        report,
        report.subgroups(["age > 45", "pd.qcut(age, 3)"]),
        report.missing(),
        report.by_risk(),
    ]
    report.save(
        tmp_path / "paper.html", parts[1], characteristics=["age"], missing=True, by_risk=parts[3]
    )
    shown = [words_in(tmp_path / "paper.html"), *(repr(x) + x.table().as_text() for x in parts)]
    for ax in [*(x.plot() for x in parts), report.plot("flow")]:
        shown += [*texts_of(ax), ax.get_title(), ax.get_xlabel(), ax.get_ylabel()]
    assert not re.findall(r"indomethacin|pancreatitis|\bage\b|False|np\.|pd\.|\w=", " ".join(shown))
    assert parts[1].table().tables[0].level.tolist() == [
        "≤ 45",
        "> 45",
        "≤ 38",
        "> 38 to 51",
        "> 51",
    ]
    assert "Adjusted for: Age, years; log(risk)" in shown[0]
    for frames in (
        lambda x: x.effects(),
        lambda x: x.counts,
        lambda x: x.flow(),
        lambda x: x.subgroups("age > 45").effects(),
    ):
        pd.testing.assert_frame_equal(frames(report), frames(plain))


@pytest.mark.parametrize("order", [["Drug", "Placebo"], ["Placebo", "Drug"]])
def test_arms_stand_in_the_order_of_their_categories(trial, order):
    arm = pd.Categorical(trial.indomethacin.map({1: "Drug", 0: "Placebo"}), order)
    report = srr.trial(["pancreatitis ~ 1"], trial.assign(arm=arm), treatment="arm")
    assert [x.split()[0] for x in report.characteristics("age").tables[0].columns[1:3]] == order
    table = report.table().tables[0]
    assert (list(table.columns[1:3]), table["Drug"][0]) == (order, "27/295 (9.2%)")


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_a_files_variable_labels_are_the_default(trial, tmp_path, suffix):
    pyreadstat, path = pytest.importorskip("pyreadstat"), tmp_path / f"trial.{suffix}"
    data = trial[["age", "pancreatitis", "indomethacin"]].set_axis(["age", "y", "a"], axis=1)
    write = getattr(pyreadstat, f"write_{'xport' if suffix == 'xpt' else suffix}")
    write(data, str(path), column_labels=["Age at entry", "Pancreatitis", None])
    report = srr.trial("y ~ age", srr.read_table(path), treatment="a", labels={"y": "Own"})
    assert [report.summary().facts[x] for x in ("Event", "Adjusted for")] == ["Own", "Age at entry"]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"aeg": "Age"}, "Did you mean 'age'"),
        ({"sex": {"other": "Other"}}, "has only"),
        ({"sex": {"male": "A", "female": "A"}}, "one name"),
        ({"age": 3}, "Give its name"),
        (["Age"], "takes a dict"),
    ],
)
def test_a_label_for_nothing_is_refused(trial, labels, message):
    with pytest.raises(srr.InputError, match=message):
        labelled(trial, labels=labels)


@pytest.mark.parametrize(
    ("event_is", "margin", "said"),
    [
        ("bad", 1.2, ["a benefit of Drug", "Non-inferiority was shown", "to benefit one"]),
        ("good", 0.8, ["a harm of Drug", "Non-inferiority was not shown", "to harm one"]),
        ("bad", 0.9, ["Superiority by the margin was shown"]),
    ],
)
def test_it_speaks_of_benefit_only_when_told_what_the_event_is(trial, event_is, margin, said):
    told, neutral = (
        " ".join(repr(labelled(trial, measure="rr", margin=margin, event_is=x)).split())
        for x in (event_is, None)
    )
    assert [(each in told, each in neutral) for each in said] == [(True, False)] * len(said)
    left = next(x for x in texts_of(labelled(trial, event_is=event_is).plot()) if x.startswith("←"))
    assert left == f"← Favours {'Drug' if event_is == 'bad' else 'Dummy'}"


def harms_of(**options):
    events, patients = map(dataset, ["invented_events", "invented_patients"])
    filters = {"event_subset": {"TRTEMFL": "Y"}, "patient_subset": {"SAFFL": "Y"}}
    return srr.adverse_events(events, patients, **filters | options)


def test_one_file_in_a_papers_order(tmp_path):
    patients = dataset("invented_patients").join(simulate(0, 999)[["x", "y", "v"]])
    patients = patients.assign(
        y=patients.y.mask(patients.index % 30 == 0), v=patients.v.map({0: "<b>", 1: "$a$", 2: "=1"})
    )
    report = srr.trial("y ~ x", patients, treatment="TRT01A", subset={"SAFFL": "Y"}, measure="or")
    parts = {"characteristics": ["x", "v"], "missing": True, "harms": harms_of()}
    report.save(tmp_path / "paper.docx", ["v"], **parts)
    document = docx.Document(tmp_path / "paper.docx")
    assert [x.text for x in document.paragraphs if x.style.name == "Heading 2"] == [
        *("Methods", "Flow of patients", "Baseline characteristics", "Outcomes", "Subgroups"),
        *("Missing outcomes", "Overview of adverse events", "Adverse events by term"),
    ]
    cells = [cell.text for table in document.tables for row in table.rows for cell in row.cells]
    text = " ".join([*cells, *(x.text for x in document.paragraphs)])
    assert text.count("θ") == cells.count("Switch relative risk, θ") == 2  # one table for each arm
    assert "<b>" in cells
    assert not re.findall(r"\w=|\w\(\)", text)
    assert "adjusted odds ratio" not in text.lower()
    with pytest.raises(srr.InputError, match="same arms and control"):
        report.save(tmp_path / "paper.html", harms=harms_of(control="High dose"))
    with pytest.raises(srr.InputError, match="The harms compare"):
        labelled(dataset("indomethacin")).save(tmp_path / "paper.html", harms=harms_of())


def test_a_column_has_even_decimals_and_halves_round_up():
    data = pd.DataFrame({"a": [1, 0], "n": 16, "rare": [1, 5], "common": [9, 8], "other": [1, 15]})
    table = (
        srr.trial(["rare ~ 1", "common ~ 1", "other ~ 1"], data, treatment="a", trials="n")
        .table()
        .tables[0]
    )
    assert table.iloc[0, 1:3].tolist() == ["1/16 (6.3%)", "5/16 (31.3%)"]
    for name in table.columns[3:6]:
        assert len({len(each) for each in re.findall(r"\.(\d+)", " ".join(table[name]))}) == 1


def test_the_d2_rule_against_mice():
    """The Wald statistics and the p-value are those of `D2` in mice 3.15."""
    statistics = np.array([4.015215812, 10.027990083, 6.287668951, 3.140263350, 2.089033782])
    assert pooled_p_value(np.exp(-statistics / 2), 2) == pytest.approx(0.3434204653, rel=1e-7)


def test_pooled_imputations_keep_the_measure_and_make_a_paper(trial, tmp_path):
    rng, options = np.random.default_rng(0), {"measure": "rr", "margin": 1.2, "event_is": "bad"}
    filled = [
        trial.assign(
            pancreatitis=trial.pancreatitis.mask(trial.index < 90, 1 * (rng.random(602) < 0.13))
        )
        for _ in range(5)
    ]
    reports = [labelled(each, **options) for each in filled]
    pooled = srr.pool_imputations(reports)
    rr = pooled.measures().set_index("measure").loc["rr"]
    assert (
        f"risk ratio = {rr.estimate:.3f} (95% CI {rr.conf_low:.3f} to" in pooled.summary().notes[0]
    )
    assert "imputed 5 times" in pooled.methods
    each = np.array([x.subgroups("sex").effects().p_interaction[0] for x in reports])
    assert pooled.subgroups("sex").effects().p_interaction[0] == pooled_p_value(each, 1)
    copies = srr.pool_imputations([reports[0].subgroups("sex")] * 3)
    assert copies.effects().p_interaction[0] == pytest.approx(each[0])
    pooled.save(
        tmp_path / "paper.html", ["sex"], characteristics=labelled(trial).characteristics("age")
    )
    for words in ["Non-inferiority was shown", "D2 rule", "p for interaction", "Age, years, mean"]:
        assert words in words_in(tmp_path / "paper.html")
    with pytest.raises(srr.InputError, match="before they were imputed"):
        pooled.save(tmp_path / "paper.html", characteristics=["age"])
    with pytest.raises(srr.InputError, match="differ in 'Measure'"):
        srr.pool_imputations([reports[0], labelled(filled[1])])


def test_one_command_writes_the_paper(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    patients = dataset("invented_patients").join(simulate(0, 999)[["x", "y"]])
    patients.to_csv("adsl.csv", index=False)
    dataset("invented_events").to_csv("adae.csv", index=False)
    pd.concat([patients.assign(visit="Week 1", y=0), patients.assign(visit="Week 24")]).to_csv(
        "adeff.csv", index=False
    )
    command = (
        "trial adeff.csv y>=1~x --treatment TRT01A --characteristics x --missing-outcomes "
        "--event-is good"
    )
    command += (
        " --harms adae.csv adsl.csv --patient-subset SAFFL=Y --overview Serious AESER=Y --report "
        "paper.html"
    )
    more = [
        "--subset",
        "visit=Week 24",
        "SAFFL=Y",
        "--labels",
        "x=Score",
        "TRT01A:placebo=Dummy",
        "y >= 1=Cured",
    ]
    assert main([*command.split(), *more]) == 0, capsys.readouterr().err
    text = words_in(tmp_path / "paper.html")
    for words in [
        "visit = Week 24",
        "Score, mean (SD)",
        "Event: Cured",
        "No outcome was missing",
        "Serious",
    ]:
        assert words in text
    assert "Placebo" not in text
