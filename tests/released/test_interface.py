"""A program written against a release keeps working, and gets the same numbers."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.families import Binomial

import switchrr as srr
from tests.helpers import quietly
from tests.released import record

RECORDS = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parent.glob("*.json"))
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# For results that were corrected, as the changelog says: the last release before that, and how far
# each moved.
CORRECTED = {
    "trial": ("0.2.0", 0.002),
    "trial, measures": ("0.2.0", 0.02),
    "trial, subgroups": ("0.2.0", 0.02),
    "trial, times": ("0.2.0", 0.02),
    "trial, missing": ("0.2.0", 0.02),
    "imputations": ("0.2.0", 0.01),
    "trial, allocation": ("0.3.0", 0.002),
}
CORRECTED_DEFAULTS = {"doubly_robust": ["changed the default of propensity"]}
# A review's methods go by its own measure, which for a released call is θ.
OWN_MEASURE = ("measure", "'theta'", "None")

pytestmark = pytest.mark.parametrize("version", RECORDS)


@pytest.fixture
def released(version):
    return RECORDS[version]


@pytest.fixture(scope="module")
def results():
    with quietly():
        return record.script()


@pytest.fixture(scope="module")
def numbers():
    return record.numbers()[0]


def broken_calls(released, current):
    """The ways in which a call that worked with the `released` arguments could now fail."""
    now = {name: (position, *rest) for position, (name, *rest) in enumerate(current)}
    for position, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            if kind not in [each[1] for each in current]:
                yield f"no longer takes {kind}"
        elif name not in now:
            yield f"lost {name}"
        elif kind in POSITIONAL and now[name][:2] != (position, kind):
            yield f"moved {name}"
        elif (
            default is not None
            and now[name][2] != default
            and (name, default, now[name][2]) != OWN_MEASURE
        ):
            yield f"changed the default of {name}"
    for name, kind, default in current:
        if default is None and not kind.startswith("VAR_") and name not in [a[0] for a in released]:
            yield f"newly needs {name}"


def test_every_name_takes_the_calls_that_it_took(version, released):
    current = record.public_names()
    current["SwitchBinomial.weights"] = record.arguments(srr.SwitchBinomial.weights)  # inherited
    assert not set(released["names"]) - set(current)
    # These passed all their arguments on to statsmodels, and now spell the same ones out.
    passed_on = {
        f"SwitchBinomial.{name}": record.arguments(getattr(Binomial, name))
        for name in ("deviance", "resid_dev", "resid_anscombe", "loglike_obs")
    }
    faults = {
        name: list(broken_calls(arguments, current[name]))
        for name, arguments in (released["names"] | passed_on).items()
        if arguments is not None
    }
    allowed = CORRECTED_DEFAULTS if version <= "0.2.0" else {}
    assert {name: found for name, found in faults.items() if found} == allowed


def test_every_flag_takes_the_values_that_it_took(released):
    current = record.flags()
    for flag, old in released["flags"].items():
        new = current[flag]
        assert new["nargs"] in (old["nargs"], "*" if old["nargs"] == "?" else old["nargs"]), flag
        assert new["default"] == old["default"], flag
        assert new["choices"] is None or set(old["choices"] or [None]) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag in released["flags"]}
    for flag, new in current.items():
        if new["required"] and flag.split()[0] in commands:
            assert released["flags"][flag]["required"], flag


def test_a_script_gets_the_same_numbers(version, released, numbers):
    moved = {name: by for name, (last, by) in CORRECTED.items() if version <= last}
    for name, table in released["numbers"].items():
        for column, values in table.items():
            found = numbers[name][column]
            rtol, atol = (moved[name],) * 2 if name in moved else (1e-5, 1e-8)
            assert_allclose(found, values, rtol, atol, err_msg=f"{name}: {column}")


def test_results_keep_their_attributes_and_tables(released, results):
    for name, attributes in released["attributes"].items():
        assert [each for each in attributes if not hasattr(results[name], each)] == [], name
    tables = released.get("tables", {})
    with quietly():
        current = record.summary_tables({name: results[name] for name in tables})
    for name, own in tables.items():
        for title, columns in own.items():
            assert set(columns) <= set(current[name][title]), f"{name}: {title}"
