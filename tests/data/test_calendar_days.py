"""A duration between dates is in calendar days, unless both ends have a time of day."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import switchrr as srr
from switchrr.data.columns import clean
from switchrr.data.durations import days_between
from tests.helpers import REFERENCE

RNG = np.random.default_rng(1)
DAYS = RNG.integers(1, 300, 40)
START = pd.Series(pd.Timestamp("2020-01-05") + pd.to_timedelta(RNG.integers(300, size=40), "D"))
END = START + pd.to_timedelta(DAYS, "D")
# From 04:00 on, so that none falls in a change of the clocks.
HOURS = (
    pd.to_timedelta(RNG.integers(4 * 60, 24 * 60, (2, 40)).ravel(), "min").to_numpy().reshape(2, 40)
)
ZONES = ["Europe/Oslo", "Europe/London", "America/New_York", "Asia/Kolkata", "Pacific/Auckland"]
FORMS = {
    "in its zone": lambda x: x,
    "in UTC": lambda x: x.dt.tz_convert("UTC"),
    "text with offsets": lambda x: x.map(pd.Timestamp.isoformat),
    "text in UTC": lambda x: x.dt.tz_convert("UTC").dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
}


def between(start, end):
    frame = pd.DataFrame({"start": start, "end": end})
    return days_between(clean(frame.start), clean(frame.end), frame)


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("form", FORMS)
def test_local_midnights(zone, form):
    ends = (FORMS[form](each.dt.tz_localize(zone)) for each in (START, END))
    assert between(*ends).tolist() == DAYS.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_a_local_midnight_beside_a_time(form):
    ends = (FORMS[form](each.dt.tz_localize("Asia/Tokyo")) for each in (START, END + HOURS[1]))
    assert between(*ends).tolist() == DAYS.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_a_plain_date_beside_a_local_midnight(form):
    assert between(START, FORMS[form](END.dt.tz_localize("Europe/Oslo"))).tolist() == DAYS.tolist()


@pytest.mark.parametrize("time", [HOURS[1], pd.Timedelta("14:30:00")])
@pytest.mark.parametrize("zone", [None, "UTC", "America/New_York"])
def test_a_date_beside_a_time(time, zone):
    assert between(START, (END + time).dt.tz_localize(zone)).tolist() == DAYS.tolist()
    assert between((START + time).dt.tz_localize(zone), END.dt.date).tolist() == DAYS.tolist()


def test_two_times_of_day_keep_their_hours():
    start, end = START + HOURS[0], END + HOURS[1]
    exact = ((end - start) / pd.Timedelta(days=1)).to_numpy()
    assert_allclose(between(start, end), exact)
    start, end = (each.dt.tz_localize("Europe/Oslo") for each in (start, end))
    assert_allclose(between(start, end), exact)
    start, end = (each.dt.tz_localize(None).dt.tz_localize("Asia/Tokyo") for each in (start, end))
    assert_allclose(between(start, end.dt.tz_convert("UTC")), exact)
    nine, three = (x + pd.Timedelta(hours=n) for x, n in [(START, 9), (END, 15)])
    assert_allclose(between(nine.dt.tz_localize("UTC"), three.dt.tz_localize("UTC")), DAYS + 0.25)


def test_each_row_goes_by_its_own_ends():
    found = between(["2020-01-01", "2020-01-01T06:00"], ["2020-01-03T18:00"] * 2)
    assert_allclose(found, [2, 2.5])


@pytest.mark.parametrize("time", ["end - start", "(end - start).dt.days"])
def test_events_on_the_horizons_day_count(time):
    data = srr.read_table(REFERENCE / "awkward" / "local_time.rds")
    data["days"] = ((data.end - data.start) / pd.Timedelta(days=1)).round()
    found, expected = (
        srr.trial(f"Surv({each}, status) ~ 1", data, treatment="arm", horizon=90)
        for each in (time, "days")
    )
    assert data[(data.days <= 90) & (data.status == 1)].groupby("arm").size().tolist() == [20, 20]
    pd.testing.assert_frame_equal(found.effects(), expected.effects())
