"""The interactive page, driven in headless Chromium."""

import os
import re
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.keys import Keys

import switchrr as srr
from switchrr.cli.main import main

MEASURES = ["theta", "rr", "sr", "rd", "or"]
QUIET = [
    "headless",
    "disable-gpu",
    "disable-quic",
    "no-first-run",
    "disable-sync",
    "disable-background-networking",
    "disable-component-update",
]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if not (program and driver):
        assert not os.environ.get("CI"), "CI must install Chromium"
        pytest.skip("the page test needs chromium and chromedriver on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in QUIET + ["no-sandbox"] * as_root:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def shown_risks(browser):
    return [float(browser.find_element("id", name).get_attribute("data-risk")) for name in MEASURES]


@pytest.mark.parametrize("table", [(27, 295, 52, 307), (40, 1000, 20, 1000), (6, 40, 0, 40)])
def test_moving_the_baseline_gives_the_packages_predictions(browser, tmp_path, table):
    result = srr.two_by_two(*table)
    result.write_page(tmp_path / "page.html", baseline=0.05)
    browser.get((tmp_path / "page.html").as_uri())
    moves = [
        ("slider", "", 0.05),
        ("slider", Keys.RIGHT * 5, 0.055),
        ("slider", Keys.END, 1),
        ("baseline", Keys.BACKSPACE * 3 + "60", 0.6),
    ]
    for control, keys, baseline in moves:
        browser.find_element("id", control).send_keys(keys)
        expected = result.compare_measures(baseline).iloc[0]
        assert shown_risks(browser) == pytest.approx(
            [expected[f"risk_{name}"] for name in MEASURES]
        )
        flagged = [
            row.get_attribute("id")
            for row in browser.find_elements("css selector", "tr.impossible")
        ]
        assert ", ".join(flagged) == expected.impossible
    limits = re.search(r"95% CI (.*)% to (.*)%", browser.find_element("id", "answer").text)
    risks = result.individualize(0.6).iloc[0]
    assert list(map(float, limits.groups())) == pytest.approx(
        [100 * risks.risk_low, 100 * risks.risk_high], abs=0.05
    )
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert not browser.get_log("browser")


def test_a_label_stays_text(browser, tmp_path, trial):
    label = "</script><b>bold</b>"
    trial["sex"] = trial.sex.replace("male", label)
    srr.stratified("pancreatitis ~ sex", trial, treatment="indomethacin").write_page(
        tmp_path / "page.html", row=0
    )
    browser.get((tmp_path / "page.html").as_uri())
    assert label in browser.find_element("id", "label").text
    assert not browser.find_elements("tag name", "b")


def open_page(browser, tmp_path, result, *arguments, **options):
    result.write_page(tmp_path / "page.html", *arguments, **options)
    browser.get((tmp_path / "page.html").as_uri())
    return lambda name: browser.find_element("id", name).text


def dots(browser, figure):
    paths = browser.find_elements("css selector", f"#{figure} path")
    return {path.get_attribute("class"): path.get_attribute("d").count("M") for path in paths}


def test_the_patient_comes_first(browser, tmp_path):
    names = {"treatment_name": "aspirin", "outcome_name": "stroke"}
    effect = srr.published(-0.6, conf_low=-0.8, conf_high=-0.25, control_risk=0.05)
    text = open_page(browser, tmp_path, effect, 0.04, **names)
    assert text("title") == "Aspirin and your risk of stroke"
    assert text("headline") == "Stroke: 40 in 1,000 without aspirin, 16 with."
    assert text("needed").endswith("the number needed to treat is 42 (31 to 100).")
    assert dots(browser, "without") == {"event": 40, "none": 960}
    assert dots(browser, "with") == {"event": 16, "fewer": 24, "none": 960}
    assert browser.find_elements("css selector", "text.across")[-1].text == "10%"
    tops = [browser.find_element("id", name).rect["y"] for name in ("headline", "people", "chart")]
    assert tops == sorted(tops)


def test_the_page_takes_its_names_from_the_data(browser, tmp_path, trial):
    trial["arm"] = trial.site.map({"UM": "aspirin", "IU": "<b>heparin</b>"}).fillna("warfarin")
    report = srr.trial("pancreatitis ~ 1", trial, treatment="arm", control="aspirin")
    text = open_page(browser, tmp_path, report, 0.2, row=0)
    assert text("headline").startswith("Pancreatitis: 200 in 1,000 with aspirin, ")
    assert text("headline").endswith(" with <b>heparin</b>.")
    fit = srr.glm("pancreatitis ~ 1", trial, treatment="indomethacin").fit()
    text = open_page(browser, tmp_path, fit.marginalize())
    assert text("title") == "Indomethacin and your risk of pancreatitis"


def test_an_unsure_effect_is_called_so(browser, tmp_path):
    text = open_page(browser, tmp_path, srr.two_by_two(46, 400, 49, 400))
    assert text("needed").startswith("The study does not show that treatment changes the risk.")


@pytest.mark.parametrize("baseline", [0, 0.0001, 0.02, 0.1, 0.2, 0.3, 0.33, 0.45, 0.6, 0.99])
def test_the_page_and_the_command_warn_alike(browser, tmp_path, capsys, baseline):
    effect = srr.published(1.5, "rr", control_risk=0.33)
    warning = open_page(browser, tmp_path, effect, baseline)("disagreement")
    main(["risk", "--rr", "1.5", "--control-risk", "33%", "--baseline", str(baseline)])
    assert bool(warning) == ("disagree" in capsys.readouterr().out) == (not 0.3 <= baseline <= 0.45)
    assert baseline != 0.02 or "θ predicts 26.1% and the odds ratio 3.9%" in warning
    assert not browser.get_log("browser")


@pytest.mark.parametrize("table", [(27, 295, 52, 307), (31, 399000, 21, 396000)])
def test_the_page_fits_a_phone(browser, tmp_path, table):
    phone = {"width": 375, "height": 667, "deviceScaleFactor": 2, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        open_page(browser, tmp_path, srr.two_by_two(*table), 0.01, outcome_name="long_name" * 9)
        assert browser.execute_script("return document.documentElement.scrollWidth") == 375
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
