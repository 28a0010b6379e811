"""The interactive page, driven in headless Chromium."""

import os
import re
import shutil

import pytest
from selenium import webdriver
from selenium.webdriver.common.keys import Keys

import switchrr as srr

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
    limits = re.search(r"95% interval (.*)% to (.*)%", browser.find_element("id", "answer").text)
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
