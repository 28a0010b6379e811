"""Tables as trials really keep them: with repeated rows, dates, codes and flags."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from switchrr.cli.main import main
from switchrr.data.repeated_rows import unstacked
from tests.helpers import INTERVAL, dataset, quietly, simulate

DATA = simulate(1, 200, -0.4)[["x", "v", "a", "y"]]
RNG = np.random.default_rng(2)
TIMED = DATA.assign(
    days=RNG.integers(1, 700, 200),
    start=pd.Timestamp("2019-01-01") + pd.to_timedelta(RNG.integers(400, size=200), "D"),
).assign(end=lambda d: d.start + pd.to_timedelta(d.days, "D"))


def theta(formula, data, **options):
    return srr.trial(formula, data, treatment="a", **options).effects()[INTERVAL].to_numpy()


def analyses(data, **options):
    yield lambda: srr.trial("y ~ x", data, treatment="a", **options)
    yield lambda: srr.stratified("y ~ v", data, treatment="a", **options)
    yield lambda: srr.doubly_robust("y ~ x", data, treatment="a", **options).fit()
    groups = {"groups": options.pop("cluster")} if "cluster" in options else None
    yield lambda: srr.glm("y ~ x", data, treatment="a", **options).fit(groups and "cluster", groups)


def imputed(number):
    flipped = np.random.default_rng(number).random(200) < 0.05
    return DATA.assign(y=np.where(flipped, 1 - DATA.y, DATA.y))


def stacked(name):
    original = DATA.assign(y=DATA.y.mask(DATA.index < 20))
    parts = [original, *map(imputed, (1, 2, 3))]
    return pd.concat([each.assign(**{name: i}) for i, each in enumerate(parts)], ignore_index=True)


@pytest.mark.parametrize("name", [".imp", "Imputation_", "_Imputation_", "_mi_m"])
def test_stacked_imputations_are_not_taken_for_more_patients(name):
    data = stacked(name)
    for analyse in analyses(data):
        with pytest.warns(
            srr.SwitchWarning, match="stacked imputations.*subset=.*pool_imputations"
        ):
            analyse()
    assert not any(analyse().warnings for analyse in analyses(data, subset=data[name] == 2))


@pytest.mark.parametrize(("name", "given"), [(".imp", []), ("copy", ["copy"])])
def test_the_command_pools_a_stacked_file(tmp_path, capsys, name, given):
    stacked(name).to_csv(tmp_path / "stacked.csv", index=False)
    options = ["--treatment", "a", "--format", "json", "--measure", "rr", "--imputations", *given]
    assert main(["trial", str(tmp_path / "stacked.csv"), "y ~ x", *options]) == 0
    with quietly():
        expected = srr.pool_imputations(
            srr.trial("y ~ x", imputed(i), treatment="a") for i in (1, 2, 3)
        )
    found = pd.read_json(io.StringIO(capsys.readouterr().out))
    assert_allclose(found[INTERVAL], expected.effects()[INTERVAL])


def test_statas_marginal_long_style_gets_its_complete_patients_back():
    data = stacked("_mi_m").assign(_mi_id=np.tile(np.arange(200), 4))
    parts = unstacked(data[(data._mi_m == 0) | (data._mi_id < 20)])
    assert [each._mi_id.tolist() for each in parts] == [list(range(200))] * 3
    assert parts[1].y.tolist() == [*imputed(2).y[:20], *DATA.y[20:]]


@pytest.mark.parametrize("name", ["USUBJID", "SUBJID", "record_id", "patient_id", "Subject No."])
def test_a_row_for_each_visit_is_warned_of_until_it_is_allowed_for(name):
    one = DATA.assign(**{name: [f"P{i}" for i in range(200)]})
    data = pd.concat([one.assign(visit=1), one.assign(visit=2)], ignore_index=True)
    for analyse in analyses(data.assign(id=range(400))):
        with pytest.warns(srr.SwitchWarning, match=f"'{name}' repeats.*subset=.*cluster="):
            analyse()
    for mend in ({"subset": data.visit == 2}, {"cluster": name}):
        assert not any(analyse().warnings for analyse in analyses(data, **mend))


def test_identifiers_may_repeat_between_sites_and_in_tables_of_counts():
    numbered = DATA.assign(SUBJID=DATA.groupby("v").cumcount())
    for data in (numbered.assign(SITEID=DATA.v), numbered.assign(USUBJID=range(200))):
        assert not srr.trial("y ~ 1", data, treatment="a").warnings
    assert not srr.trial("y ~ 1", numbered.assign(n=3), treatment="a", trials="n").warnings
    assert not srr.trial("y ~ 1", DATA.assign(patient=DATA.v), treatment="a").warnings


def test_repeats_are_found_in_a_table_too_large_to_search_whole():
    data = DATA.loc[np.tile(DATA.index, 500)].assign(pid=np.tile(np.arange(50_000), 2))
    with pytest.warns(srr.SwitchWarning, match="'pid' repeats"):
        srr.trial("y ~ 1", data, treatment="a")


def test_imputations_must_be_of_the_same_patients():
    def pooled(*frames):
        with quietly():
            return srr.pool_imputations([srr.trial("y ~ x", d, treatment="a") for d in frames])

    for other, message in [
        (simulate(5, 200), "arms differ"),
        (DATA.assign(y=simulate(5, 200).y), "no better than chance"),
        (DATA.head(150), "200 and 150 rows"),
    ]:
        with pytest.raises(srr.InputError, match=f"not of the same patients.*{message}"):
            pooled(DATA, other)
    shuffled = imputed(1).sample(frac=1, random_state=0)
    assert_allclose(*(pooled(DATA, d).effects()[INTERVAL] for d in (shuffled, imputed(1))))


def written(form):
    def write(dates):
        return form(dates) if callable(form) else dates.dt.strftime(form)

    return TIMED.assign(start=write(TIMED.start), end=write(TIMED.end))


BY_DAYS = theta("Surv(days, y) ~ x", TIMED, horizon=365)


@pytest.mark.parametrize(
    "form",
    [
        *["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%Y%m%d", "%Y-%m-%dT09:30:00"],
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.tz_localize("Europe/Oslo"),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(int),
    ],
)
def test_dates_give_days_however_they_are_written(form):
    assert_allclose(theta("Surv(end - start, y) ~ x", written(form), horizon=365), BY_DAYS)


@pytest.mark.parametrize(
    ("time", "horizon"),
    [
        ("end - start + 1", 366),
        ("(end - start) / 365.25", 365 / 365.25),
        ("(end - start).dt.days", 365),
        ("pd.to_datetime(end, dayfirst=True) - pd.to_datetime(start, dayfirst=True)", 365),
    ],
)
def test_arithmetic_on_dates(time, horizon):
    assert_allclose(theta(f"Surv({time}, y) ~ x", written("%d/%m/%Y"), horizon=horizon), BY_DAYS)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta", "sav", "parquet"])
def test_dates_in_files(tmp_path, suffix):
    path, data = tmp_path / f"trial.{suffix}", written(lambda dates: dates.dt.date)
    {
        "csv": lambda: written("%d/%m/%Y").to_csv(path, index=False),
        "xlsx": lambda: data.to_excel(path, index=False),
        "dta": lambda: TIMED.rename(columns={"end": "END"}).to_stata(
            path, convert_dates={"start": "td", "END": "td"}
        ),
        "sav": lambda: pytest.importorskip("pyreadstat").write_sav(data, str(path)),
        "parquet": lambda: data.to_parquet(path),
    }[suffix]()
    assert_allclose(theta("Surv(end - start, y) ~ x", srr.read_table(path), horizon=365), BY_DAYS)


def test_the_order_of_day_and_month_comes_from_the_whole_table_or_is_refused():
    early = TIMED.assign(start=TIMED.start.map(lambda date: date.replace(day=1)))
    early["end"] = TIMED.end.map(lambda date: date.replace(day=9))
    data = early.assign(**{name: early[name].dt.strftime("%m/%d/%Y") for name in ("start", "end")})
    with pytest.raises(srr.InputError, match="do not show whether the day or the month"):
        theta("Surv(end - start, y) ~ 1", data, horizon=365)
    found = (data.assign(born="12/25/1950"), early)
    assert_allclose(*(theta("Surv(end - start, y) ~ 1", each, horizon=365) for each in found))


@pytest.mark.parametrize(
    ("end", "message"),
    [
        ("13/01/2018", r"negative time \(-\d+\) in row 7. Correct the end or the start"),
        ("31/02/2020", "'31/02/2020' is none.* in row 7"),
        ("12/31/2020", "unlike the others.* in row 7"),
        (pd.Timestamp("2021-01-02"), "swapped day and month"),
    ],
)
def test_a_bad_date_names_its_row(end, message):
    data = written("%d/%m/%Y").astype({"end": object})
    data.loc[7, "end"] = end
    with pytest.raises(srr.InputError, match=message):
        theta("Surv(end - start, y) ~ 1", data, horizon=365)


def test_one_date_is_no_time():
    with pytest.raises(srr.InputError, match="write end - start"):
        theta("Surv(end, y) ~ 1", written("%Y%m%d").astype({"end": int}), horizon=365)


def test_a_fit_on_dates_saves_and_opens(tmp_path):
    data = written("%d%b%Y").assign(y=TIMED.y + (TIMED.v == 2) * 2)
    model = srr.glm(
        "Surv(end - start, y) ~ x", data, treatment="a", horizon=365, censored=[0, 2, 3]
    )
    with quietly():
        fit = model.fit(method="robust")
    fit.save(tmp_path / "fit.pickle")
    assert_allclose(srr.load(tmp_path / "fit.pickle").effects()[INTERVAL], fit.effects()[INTERVAL])


@pytest.mark.parametrize("divisor", [10, 365.25])
@pytest.mark.parametrize("kind", ["float32", "float64"])
def test_times_in_single_precision_lose_no_events(divisor, kind):
    data = TIMED.assign(steps=1 + TIMED.v)
    data["time"] = (data.steps / divisor).astype("float32").astype(kind)
    expected = theta("Surv(steps, y) ~ 1", data, horizon=[1, 2])
    assert_allclose(theta("Surv(time, y) ~ 1", data, horizon=[1 / divisor, 2 / divisor]), expected)


@pytest.mark.parametrize("name", ["Censor flag", "is.censored", "CNSR", "os_cens"])
def test_a_status_whose_name_says_censored_needs_the_event_named(name):
    data, formula = TIMED.assign(**{name: 1 - TIMED.y}), f"Surv(days, Q({name!r})) ~ x"
    with pytest.raises(srr.InputError, match="may mark the censored"):
        theta(formula, data, horizon=365)
    assert_allclose(theta(formula, data, horizon=365, event=0), BY_DAYS)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("CNSR", {"event": 0}),
        ("CNSR", {"event": 0, "censored": 1}),
        ("CNSR", {"censored": [1, 2]}),
        ("status", {"censored": [1, 2, 3]}),
    ],
)
def test_several_reasons_for_censoring(name, options):
    data = TIMED.assign(**{name: (1 - TIMED.y) * (1 + (TIMED.v == 0))})
    assert_allclose(theta(f"Surv(days, {name}) ~ x", data, horizon=365, **options), BY_DAYS)


def test_competing_events_need_nobody_to_be_censored():
    data = TIMED.assign(status=np.where(TIMED.y, "relapse", "death"), code=2 - TIMED.y)
    expected = theta("y ~ 1", TIMED.assign(y=TIMED.y * (TIMED.days <= 365)))
    with pytest.warns(srr.SwitchWarning, match="No status means censored"):
        assert_allclose(
            theta("Surv(days, status) ~ 1", data, horizon=365, event="relapse"), expected
        )
    for censored in (0, []):
        assert_allclose(
            theta("Surv(days, code) ~ 1", data, horizon=365, event=1, censored=censored), expected
        )
    with pytest.raises(srr.InputError, match="Name the event"):  # R would call 1 censored
        theta("Surv(days, code) ~ 1", data, horizon=365, event=2)


def test_a_horizon_in_the_wrong_unit_is_warned_of():
    with pytest.warns(srr.SwitchWarning) as caught:
        srr.trial(
            "Surv(days, status) ~ 1", dataset("pbc"), treatment="arm", event="died", horizon=5
        )
    assert any("same unit" in str(each.message) for each in caught)


@pytest.mark.parametrize("blank", ["", None])
def test_an_outcome_of_yes_or_blank(blank):
    flags = np.where(DATA.y, "Y", blank)
    with pytest.warns(srr.SwitchWarning, match="Blanks were read as N"):
        assert_allclose(theta("DTHFL ~ x", DATA.assign(DTHFL=flags)), theta("y ~ x", DATA))
    data = DATA.assign(died=flags)
    with pytest.raises(srr.InputError, match=r"'Y' or blank.*died.notna\(\)"):
        theta("died ~ x", data)
    assert_allclose(theta("died.notna() ~ x", data), theta("y ~ x", DATA))
    assert_allclose(theta("died ~ x", data, if_missing="N"), theta("y ~ x", DATA))


@pytest.mark.parametrize("kind", ["int32", "int64", "Int32"])
def test_rs_missing_integer_is_missing(kind):
    data = DATA.assign(v=DATA.v.mask(DATA.index < 9, -(2**31)).astype(kind))
    with pytest.warns(srr.DataWarning, match="9 patients"):
        assert_allclose(theta("y ~ v", data), theta("y ~ v", DATA[9:]))
    assert data.v.min() == -(2**31)


@pytest.mark.parametrize(
    "formula", ["y ~ a + x", "y ~ x + C(a)", "y ~ 0 + A + x", 'y ~ Q("a") + x']
)
def test_the_treatment_may_stand_in_the_formula(formula):
    for analyse in (srr.trial, srr.glm, srr.doubly_robust):
        found = (analyse(each, DATA, treatment="a") for each in (formula, "y ~ x"))
        ours, plain = ((each if analyse is srr.trial else each.fit()).effects() for each in found)
        assert ours.equals(plain)


def test_crossing_it_names_the_modifiers():
    data = DATA.assign(**{"the site": DATA.v.astype(str)})
    with quietly():
        crossed = srr.glm('y ~ a * Q("the site") + x', data, treatment="a").fit()
        named = srr.glm(
            'y ~ Q("the site") + x', data, treatment="a", modifiers='Q("the site")'
        ).fit()
    assert crossed.params.equals(named.params)
    strata = (
        srr.stratified(each, data, treatment="a").effects() for each in ("y ~ a * v", "y ~ v")
    )
    pd.testing.assert_frame_equal(*strata)
    with pytest.raises(srr.InputError, match=r"levels of v, call subgroups\(\)"):
        theta("y ~ a * v", DATA)
    with pytest.raises(srr.InputError, match="in one of them"):
        srr.glm("y ~ a * v", DATA, treatment="a", modifiers="x")
    with pytest.raises(srr.InputError, match="control= names its reference"):
        srr.glm("y ~ C(a, Treatment(1))", DATA, treatment="a")


def test_any_data_frame():
    arrow, polars = (pytest.importorskip(name) for name in ("pyarrow", "polars"))
    columns = written(lambda dates: dates.dt.date).to_dict("list")
    for data in (arrow.table(columns), polars.DataFrame(columns), polars.LazyFrame(columns)):
        assert_allclose(theta("Surv(end - start, y) ~ x", data, horizon=365), BY_DAYS)
