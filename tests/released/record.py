"""Record the interface of the switchrr that is importable, and the numbers of a short script.

python tests/released/record.py > tests/released/VERSION.json

Run it once for each release. A record is never regenerated.
"""

import argparse
import inspect
import json
import warnings

import pandas as pd
import statsmodels.formula.api as smf

import switchrr as srr
from switchrr.cli.arguments import parser

# Users get the other classes as results, and never call them.
BUILT_BY_USERS = {"SwitchGLM", "SwitchBinomial", "SwitchLink", "RegimeLink"}


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def public_names():
    """Every public name, with its arguments if it can be called."""
    found = {}
    for prefix, module in {
        "": srr,
        "datasets.": srr.datasets,
        "mechanisms.": srr.mechanisms,
    }.items():
        for name in module.__all__:
            thing = getattr(module, name)
            called = inspect.isfunction(thing) or name in BUILT_BY_USERS
            found[prefix + name] = arguments(thing) if called else None
            owners = getattr(thing, "__mro__", [])
            ours = [each for each in owners if each.__module__.startswith("switchrr")]
            for member in sorted({key for each in ours for key in vars(each) if key[0] != "_"}):
                value = getattr(thing, member)
                found[f"{prefix}{name}.{member}"] = (
                    arguments(value) if callable(value) and not inspect.isclass(value) else None
                )
    return found


def flags():
    """Every option of every command."""
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {flag}": {
            "nargs": action.nargs,
            "default": action.default,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def script():
    """What a user of each analysis gets, by name."""
    load, arm = srr.datasets.load, {"treatment": "indomethacin"}
    trial, cohort, bcg = load("indomethacin"), load("nhefs"), load("bcg")
    adjusted, confounders = "pancreatitis ~ age + risk + sex", "age + sex + smokeyrs"
    fit = srr.glm(adjusted, trial, **arm).fit()
    by_sex = srr.glm(adjusted, trial, modifiers="sex", **arm).fit()
    matched = srr.glm(adjusted, trial, baseline_link="matched", **arm).fit()
    arrays = srr.SwitchGLM(trial.pancreatitis, trial[["age"]].assign(one=1), trial.indomethacin)
    table = srr.two_by_two(27, 295, 52, 307)
    strata = srr.stratified("pancreatitis ~ sex", trial, **arm)
    clinic = {"sex": ["female", "male"], "share": [0.4, 0.6], "baseline": [0.08, 0.06]}
    doubly = srr.doubly_robust(
        f"death ~ {confounders}", cohort, treatment="qsmk", propensity=confounders
    ).fit()
    took = srr.doubly_robust(
        "deaths ~ 1",
        load("vitamin_a_compliance"),
        treatment="took",
        instrument="assigned",
        trials="children",
    ).fit()
    review = srr.meta_analysis(bcg)
    harm = srr.published(2, "rr", control_risk=0.02, conf_low=1.2, conf_high=3)
    two_trials = srr.two_by_two(**load("vitamin_a").set_index("study").iloc[:2])
    timed = srr.trial(
        "Surv(days, status) ~ age", load("pbc"), treatment="arm", event="died", horizon=1826
    )
    report = srr.trial(adjusted, trial, measure="rd", margin=0.02, **arm)
    harms = srr.adverse_events(load("invented_events"), load("invented_patients"))
    family = srr.SwitchBinomial(**arm)
    in_statsmodels = smf.glm(f"{adjusted} + indomethacin", trial, family=family).fit()
    imputed = [
        srr.trial(adjusted, trial.assign(age=trial.age + trial.index % k), **arm) for k in (2, 3)
    ]
    return {
        "measures": [
            srr.effect(0.03, 0.02),
            srr.treated_risk(0.3, -0.4),
            srr.convert(0.5, baseline=0.2, measure="or"),
        ],
        "table": table,
        "table, delta": srr.two_by_two(22, 1000, 20, 1000, "delta"),
        "paired": srr.paired(20, 5, 15, 60),
        "glm": fit,
        "glm, coefficients": fit.conf_int().assign(params=fit.params, bse=fit.bse),
        "glm, likelihood": [fit.llf, fit.llnull, fit.aic, fit.deviance],
        "glm, HC0": srr.glm(adjusted, trial, **arm).fit("HC0"),
        "glm, delta": fit.effects(ci="delta"),
        "glm, prediction": fit.predict(trial.head(3), ci="profile"),
        "glm, marginal": by_sex.marginalize(),
        "glm, transported": by_sex.marginalize(clinic),
        "glm, modifier": by_sex,
        "glm, tests": by_sex.lr_tests(),
        "glm, continuous": srr.glm(adjusted, trial, modifiers="age", **arm).fit(),
        "glm, matched": matched,
        "glm, matched prediction": matched.predict(trial.head(3), ci="delta"),
        "glm, arrays": arrays.fit(),
        "strata": strata,
        "strata, pooled": strata.pooled(),
        "strata, pooled by likelihood": strata.pooled("ml"),
        "strata, marginal": strata.marginalize().risks,
        "strata, transported": strata.marginalize(clinic),
        "marginalize": srr.marginalize([-0.5, 0.2], [0.4, 0.1], [0.6, 0.4]).strata,
        "doubly robust": doubly,
        "doubly robust, marginal": doubly.marginalize(),
        "instrument": took,
        "meta": review,
        "meta, heterogeneity": [review.tau2, review.i2, *review.prediction_interval()[:2]],
        "meta, Mantel-Haenszel": srr.meta_analysis(bcg, "mh"),
        "meta, subgroups": review.subgroups("allocation"),
        "meta, regression": review.regress("latitude").coefficients,
        "meta, findings": review.findings([0.01]),
        "meta, stability": review.stability(),
        "published": harm,
        "individualize": table.individualize(0.05),
        "compare_measures": harm.compare_measures(0.3),
        "net_benefit": srr.net_benefit(
            {"cure": table, "harm": harm}, {"cure": 0.2, "harm": 0.02}, {"cure": -2, "harm": -1}
        ).outcomes,
        "bounds": srr.bounds(table, baseline=0.3),
        "identify": srr.identify(two_trials, baseline=0.015),
        "sensitivity": [srr.sensitivity(harm, baseline=0.1, threshold=0.2).tipping_point],
        "glm, robust": srr.glm(adjusted, trial, modifiers="sex", **arm).fit(method="robust"),
        "trial": srr.trial(adjusted, trial, **arm),
        "trial, measures": srr.trial(adjusted, trial, **arm).measures(),
        "trial, subgroups": srr.trial(adjusted, trial, **arm).subgroups("sex"),
        "trial, times": timed,
        "trial, missing": timed.missing(),
        "imputations": srr.pool_imputations([table, srr.two_by_two(29, 295, 50, 307)]),
        "meta, exact": srr.meta_analysis(bcg, "exact"),
        "meta, measures": review.measures(),
        "mechanisms": srr.mechanisms.switches([0.1, 0.5], D=0.3).measures(),
        "trial, margin": report.margin_test(),
        "trial, by risk": report.by_risk(3, score="risk"),
        "trial, allocation": srr.trial(adjusted, trial, allocation="sex", **arm),
        "strata, pooled measures": strata.pooled().measures(),
        "meta, effect sizes": review.effect_sizes(),
        "sample size": srr.sample_size(-0.25, baseline=0.2),
        "power": srr.power(-0.25, 0.2, n1=800),
        "adverse events": harms,
        "from statsmodels": srr.from_statsmodels(in_statsmodels),
        "glm, marginal by level": by_sex.marginalize(by="sex"),
        "trial, flow": report.flow(),
        "trial, imputations": srr.pool_imputations(imputed),
        "meta, as RevMan": srr.meta_analysis(
            bcg, "mh_random", measure="rr", conventions="revman"
        ).measures(),
        "meta, Peto": srr.meta_analysis(bcg, "peto").measures(),
    }


def numbers():
    """The numeric columns of the script's tables, and the attributes of its results."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", srr.SwitchWarning)
        found, attributes = {}, {}
        for name, value in script().items():
            if isinstance(value, srr.ThetaResult):
                attributes[name] = sorted(key for key in vars(value) if key[0] != "_")
                value = value.effects()
            table = pd.DataFrame(value).select_dtypes("number").astype(float)
            found[name] = {str(label): values.tolist() for label, values in table.items()}
    return found, attributes


def summary_tables(results):
    """The columns of each table in each result's summary."""
    return {
        name: {title: list(map(str, table)) for title, table in result.summary().tables.items()}
        for name, result in results.items()
        if isinstance(result, srr.ThetaResult)
    }


if __name__ == "__main__":
    values, attributes = numbers()
    record = {
        "names": public_names(),
        "flags": flags(),
        "numbers": values,
        "attributes": attributes,
        "tables": summary_tables(script()),
    }
    sections = (
        f'"{section}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for section, entries in record.items()
    )
    print("{" + ",\n".join(sections) + "}")
