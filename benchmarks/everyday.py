"""The races of speed.py for what is run most often, and how those grow with their size."""

from __future__ import annotations

import compileall
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from workloads import (
    CONTINUOUS,
    DESIGN_BYTES,
    MILLION,
    TRIAL,
    Race,
    continuous,
    glum_race,
    in_r,
    peak_bytes,
    recovers,
    switch_fit,
    with_levels,
)

import switchrr as srr

INDOMETHACIN = srr.datasets.load("indomethacin")


def tenfold(work, smaller, ours, theirs, check, rounds=3):
    return Race(work, f"our {smaller}", ours, theirs, check, 1 / 12, rounds, memory_aim=1 / 12)


def measures(formula, data, treatment="a"):
    return srr.trial(formula, data, treatment=treatment).measures()


def adjusted_theta(table):
    rows = table.query("measure == 'theta' and analysis == 'adjusted'")
    return rows.rename(columns={"estimate": "theta"})


def std_errors(formula, data):
    return smf.glm(formula, data, family=sm.families.Binomial()).fit().bse


def many_rows():
    data, larger = continuous(MILLION, -0.3), continuous(10 * MILLION, -0.3)
    for name, analyse, times in [
        ("`trial` to `measures()`", lambda d: adjusted_theta(measures(CONTINUOUS, d)), 1),
        ("robust `glm` to `effects()`", partial(switch_fit, CONTINUOUS, method="robust"), 1.5),
    ]:
        ours, glum = partial(analyse, data), glum_race(data, CONTINUOUS[4:].split(" + "))
        work, check = f"{name}, 1,000,000 × 10", recovers(-0.3)
        memory = {"memory_aim": 0, "most_bytes": 4 * DESIGN_BYTES}
        yield Race(work, "glum", ours, glum, check, 1 / times, 9, **memory)
        yield tenfold(
            "the same with 10,000,000 rows", "1,000,000", partial(analyse, larger), ours, check
        )


def small_trial():
    yield Race(
        "`trial` to `measures()`, 602 × 3",
        "`smf.glm`",
        partial(measures, TRIAL, INDOMETHACIN, "indomethacin"),
        partial(std_errors, f"{TRIAL} + indomethacin", INDOMETHACIN),
        lambda ours, _: assert_allclose(adjusted_theta(ours).conf_low, -0.66382, atol=5e-6),
        1 / 1.5,
        15,
        20,
        memory_aim=0,
    )


def subgroups():
    def analysis(n_levels, n):
        data = with_levels(n_levels, n)
        return lambda: srr.trial("y ~ x", data, treatment="a").subgroups("C(v)").effects()

    def check(ours, _):
        theta = np.linspace(-0.5, 0.3, len(ours))
        assert np.mean((ours.conf_low < theta) & (theta < ours.conf_high)) > 0.9

    ours, theirs = (
        analysis(100, 10_000),
        partial(std_errors, "y ~ x + C(v) * a", with_levels(100, 10_000)),
    )
    work = "adjusted subgroups, 100 levels, 10,000 rows"
    yield Race(work, "`smf.glm` with the interaction", ours, theirs, check, 1 / 3, memory_aim=0)
    work = "the same with 900 levels, 90,000 rows"
    yield tenfold(
        work, "90 levels, 9,000 rows", analysis(900, 90_000), analysis(90, 9000), check, 5
    )


def many_outcomes():
    def planned(n_outcomes):
        rng, names = np.random.default_rng(0), [f"y{i}" for i in range(n_outcomes)]
        events = pd.DataFrame(rng.binomial(1, 0.2, (len(INDOMETHACIN), n_outcomes)), columns=names)
        return [TRIAL.replace("pancreatitis", name) for name in names], INDOMETHACIN.join(events)

    def check(ours, _):
        theta = adjusted_theta(ours)
        assert 0.9 < np.mean(theta.conf_low * theta.conf_high < 0) < 0.99

    formulas, data = planned(300)
    ours = partial(measures, formulas, data, "indomethacin")

    def loop():
        return [std_errors(f"{formula} + indomethacin", data) for formula in formulas]

    work = "`trial` to `measures()`, 300 outcomes, 602 × 3"
    yield Race(work, "a loop of `smf.glm`", ours, loop, check, 1, memory_aim=0)
    larger = partial(measures, *planned(3000), "indomethacin")
    yield tenfold("the same with 3,000 outcomes", "300", larger, ours, check)


def modifier_levels():
    def fit(data):
        return srr.glm("y ~ C(v) + x", data, treatment="a", modifiers="C(v)").fit()

    def check(ours, _):
        assert_allclose(ours.params["x"], 0.7, atol=0.06)

    data = with_levels(300, 30_000)
    ours, theirs = partial(fit, data), partial(std_errors, "y ~ x + C(v) * a", data)
    work = "likelihood fit, 300 modifier levels, 30,000 rows"
    yield Race(work, "`smf.glm` with the interaction", ours, theirs, check, 1, 3, memory_aim=0)
    yield tenfold("the same", "30 levels", ours, partial(fit, with_levels(30, 30_000)), check, 5)


# From a process of its own, since a child starts with its parent's peak.
PEAK_OF_COMMAND = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
kilobyte = 1 if sys.platform == "darwin" else 1024
print(kilobyte * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def command_line():
    def output(*arguments):
        return subprocess.check_output([sys.executable, *arguments], encoding="utf-8")

    compileall.compile_dir(Path(srr.__file__).parent, quiet=1)  # as pip does
    with tempfile.TemporaryDirectory() as folder:
        INDOMETHACIN.to_csv(path := f"{folder}/trial.csv", index=False)
        commands = [
            ["-m", "switchrr", "trial", path, TRIAL, "--treatment", "indomethacin"],
            ["-c", "import pandas, patsy, scipy.special"],
        ]
        yield Race(
            "`switchrr trial`, a file of 602 rows",
            "importing pandas, patsy and scipy.special",
            *(partial(output, *each) for each in commands),
            lambda ours, _: ours.index("−0.48 (−0.66 to −0.20)"),
            1 / 1.5,
            15,
            memory_aim=0,
            peaks=lambda: [
                int(output("-c", PEAK_OF_COMMAND, sys.executable, *each)) for each in commands
            ],
        )


# Like a large trial's file: mostly short codes, with some free text and some measurements.
SAVE_IN_R = """
set.seed(1); n <- 19000
data <- as.data.frame(col.names = paste0("v", 1:112), c(
  replicate(70, sample(c("Y", "N", "C", ""), n, TRUE), FALSE),
  replicate(5, paste("note", sample(n)), FALSE),
  replicate(20, sample(200L, n, TRUE), FALSE),
  replicate(17, rnorm(n), FALSE)))
save(data, file = "{}")
"""
LOAD_IN_R = """
before <- sum(gc(reset = TRUE)[, 2])
seconds <- system.time(load("{}"), gcFirst = FALSE)[["elapsed"]]
used <- gc()
cat(sum(data$v112), seconds, (sum(used[, ncol(used)]) - before) * 2^20)
"""


def r_file():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trial.rda").as_posix()
        in_r(SAVE_IN_R.format(path))
        ours, theirs = partial(srr.read_table, path), partial(in_r, LOAD_IN_R.format(path))
        yield Race(
            "`read_table`, an .rda file of 19,000 × 112",
            "R's `load`",
            ours,
            theirs,
            lambda ours, theirs: assert_allclose(ours.v112.sum(), theirs[0], rtol=1e-6),
            1 / 10,
            their_time=lambda: theirs()[1],
            memory_aim=0,
            peaks=lambda: (peak_bytes(ours), theirs()[2]),
        )


EVERYDAY = [many_rows, small_trial, subgroups, many_outcomes, modifier_levels, command_line, r_file]
