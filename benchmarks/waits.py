"""The races of speed.py for work that could keep a person waiting: plots, reports and clusters."""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from everyday import INDOMETHACIN, tenfold
from numpy.testing import assert_allclose
from workloads import Race, in_r, recovers, with_outcome

import switchrr as srr

matplotlib.use("Agg")


def spline_fit(method):
    spline = "bs(age, df=4)"
    formula = f"pancreatitis ~ {spline} + risk + sex"
    return srr.glm(formula, INDOMETHACIN, treatment="indomethacin", modifiers=spline).fit(
        method=method
    )


def spline_plot(method):
    ax = spline_fit(method).plot()
    ax.figure.canvas.draw()
    plt.close(ax.figure)
    return ax.lines[0].get_ydata()


def spline_modifier():
    yield Race(
        "a likelihood fit with a spline modifier and its `plot()`, 602 rows",
        "the robust fit's",
        partial(spline_plot, "ml"),
        partial(spline_plot, "robust"),
        lambda ours, theirs: assert_allclose(np.median(ours), np.median(theirs), atol=0.1),
        1 / 4,
        memory_aim=0,
    )


def studies(n_studies):
    rng = np.random.default_rng(0)
    risk, size = rng.uniform(0.05, 0.4, n_studies), rng.integers(30, 400, n_studies)
    events1, events0 = rng.binomial(size, [0.7 * risk * rng.lognormal(0, 0.2, n_studies), risk])
    names = [f"Study {i + 1}" for i in range(n_studies)]
    return pd.DataFrame(
        {"study": names, "events1": events1, "n1": size, "events0": events0, "n0": size}
    )


def report(counts, method, path):
    review = srr.meta_analysis(counts, method)
    review.save(path)
    return review.effects().ratio.item()


REVIEW_IN_R = """
suppressMessages(library(metafor))
d <- read.csv("{0}/studies.csv")
work <- function() {{
  fit <- rma(measure = "RR", ai = events1, n1i = n1, ci = events0, n2i = n0, data = d, slab = study)
  for (draw in list(forest, funnel, labbe)) {{
    png("{0}/plot.png", 1200, 1200, res = 150); draw(fit); dev.off()
  }}
  leave1out(fit)
  exp(coef(fit))
}}
cat(work(), system.time(work())[["elapsed"]])
"""


def review_reports():
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "review.html"), REVIEW_IN_R.format(Path(folder).as_posix())
        studies(30).to_csv(Path(folder, "studies.csv"), index=False)
        yield Race(
            "a review's report, 30 studies",
            "metafor's fit, three plots and leave-one-out",
            partial(report, studies(30), "reml", path),
            partial(in_r, script),
            lambda ours, theirs: assert_allclose(ours, theirs[0], atol=1e-4),
            1 / 2,
            their_time=lambda: in_r(script)[1],
            memory_aim=0,
        )
        yield Race(
            'the same with `method="exact"`, 101 studies',
            "our REML report",
            *(partial(report, studies(101), each, path) for each in ("exact", "reml")),
            partial(assert_allclose, atol=0.02),
            1 / 2,
            3,
            memory_aim=0,
        )


def clustered(n_rows, n_levels, n_clusters):
    """Each cluster lies in one site. The levels of `v` cut across the clusters."""
    rng = np.random.default_rng(0)
    cluster = rng.integers(n_clusters, size=n_rows)
    data = pd.DataFrame({"x": rng.normal(size=n_rows), "v": rng.integers(n_levels, size=n_rows)})
    data = data.assign(cluster=cluster, site=cluster % n_levels)
    linear = 0.7 * data.x.to_numpy() + rng.normal(0, 0.3, n_clusters)[cluster]
    return with_outcome(rng, data, linear, -0.3)


def by_subgroup(data, **options):
    return srr.trial("y ~ x", data, treatment="a", **options).subgroups("C(v)").effects()


def by_site(data, **options):
    return srr.trial("y ~ x + C(site)", data, treatment="a", **options).effects()


def clusters():
    def covers(ours, _):
        assert np.mean((ours.conf_low < -0.3) & (ours.conf_high > -0.3)) > 0.85

    for analyse, what, check, times, (n_levels, n_clusters) in [
        (by_subgroup, "subgroups with `cluster=`: 50,000 rows, 200 levels", covers, 5, (200, 2000)),
        (
            by_site,
            "`y ~ x + C(site)` with `cluster=`: 50,000 rows, 1,000 sites",
            recovers(-0.3),
            3,
            (1000, 5000),
        ),
    ]:
        data, tenth = (clustered(50_000 // k, n_levels // k, n_clusters // k) for k in (1, 10))
        ours, smaller = (partial(analyse, each, cluster="cluster") for each in (data, tenth))
        work, theirs = f"{what}, {n_clusters:,} clusters", partial(analyse, data)
        yield Race(
            work, "the same without clusters", ours, theirs, check, 1 / times, memory_aim=1 / times
        )
        yield tenfold("the same", "analysis of a tenth of each", ours, smaller, check, 5)


WAITS = [spline_modifier, review_reports, clusters]
