"""Draws combinations of options, and holds each to facts that need no simulation.

`test_combinations.py` runs a sample that covers every pair of options, and
`benchmarks/combinations.py` runs thousands. A fact that fails raises AssertionError.
"""

import contextlib
import inspect
import io
import itertools
import json
from dataclasses import dataclass, replace
from functools import cached_property

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special

import switchrr as srr
from switchrr.cli.main import main

OPTIONS = {
    "arms": [2, 3],
    "coding": ["0/1", "1/2", "words"],
    "rows": ["patients", "frequencies", "counts"],
    "weights": [False, True],
    "clusters": ["none", "randomised", "hold all arms"],
    "allocation": ["none", "uneven", "late arm"],
    "gaps": ["none", "dropped", "dropout", "if_missing"],
    "outcome": ["binary", "Surv"],
    "covariates": ["none", "complete", "indicator"],
    "margin": ["none", "theta", "rr", "rd"],
}
_ONLY_IN_TRIALS = {"allocation": ["none"], "gaps": ["none", "dropped"], "margin": ["none"]}
_OTHERS = OPTIONS | _ONLY_IN_TRIALS | {"covariates": ["none", "complete"]}
OPTIONS_OF = {
    "trial": OPTIONS,
    "glm": _OTHERS | {"outcome": ["binary"]},
    "robust glm": _OTHERS,
    "stratified": _OTHERS | {"outcome": ["binary"]},
    "doubly_robust": _OTHERS | {"outcome": ["binary"]},
}
LABELS = {"0/1": [0, 1, 2], "1/2": [1, 2, 3], "words": ["usual", "drug", "more drug"]}
MARGINS = {"theta": 0.1, "rr": 1.3, "rd": 0.08}
FIGURES = ["theta", "conf_low", "conf_high", "p_value"]
HORIZON, N_PATIENTS = 5, 480


def is_offered(choice):
    """Whether these options can be had together."""
    is_untimed_only = choice["rows"] == "counts" or choice["gaps"] == "if_missing"
    needs_third_arm = choice["allocation"] == "late arm" and choice["arms"] == 2
    return not (needs_third_arm or (choice["outcome"] == "Surv" and is_untimed_only))


def drawn(call, rng):
    """One combination, at random."""
    while True:
        choice = {name: each[rng.integers(len(each))] for name, each in OPTIONS_OF[call].items()}
        if is_offered(choice):
            return choice


def covering_every_pair(call, seed=0):
    """A short list of combinations in which any two options that can meet do meet."""
    rng = np.random.default_rng(seed)
    candidates = [drawn(call, rng) for _ in range(600)]
    pairs = [set(itertools.combinations(each.items(), 2)) for each in candidates]
    unmet, chosen = set().union(*pairs), []
    while unmet:
        best = max(range(len(pairs)), key=lambda i: len(pairs[i] & unmet))
        chosen.append(candidates[best])
        unmet -= pairs[best]
    return chosen


def patients_for(choice, rng):
    """A trial with every column that any option reads. Its values repeat, so rows can merge."""
    n, n_arms = N_PATIENTS, choice["arms"]
    data = pd.DataFrame(
        {
            "x": rng.integers(-2, 3, n).astype(float),
            "v": rng.choice(["north", "south"], n),
            "period": rng.integers(3, size=n),
            "g": rng.integers(24, size=n),
            "w": rng.choice([0.5, 1, 3], n),
        }
    )
    if choice["clusters"] == "randomised":
        data["period"], order = data.g // 8, data.g % 8
    else:
        order = rng.integers(8, size=n)
    # Each period has its own eight tickets for the arms.
    tickets = np.tile(np.arange(8) % n_arms, (3, 1))
    if choice["allocation"] != "none":
        tickets[2] = np.array([0, 0, 1, 1, 1, 1, 2, 2]).clip(0, n_arms - 1)
    if choice["allocation"] == "late arm":
        tickets[0] = np.arange(8) % 2
    data["a"] = tickets[data.period, order]
    shift = 0.4 * rng.normal(size=24)[data.g] * (choice["clusters"] != "none")
    effect = rng.choice([-0.7, 0, 0.6]) * (data.a > 0)
    logit = rng.choice([-1.6, -0.5]) + 0.5 * data.x + 0.3 * data.period + shift + effect
    data["y"] = 1.0 * (rng.random(n) < special.expit(logit))
    is_lost = (choice["gaps"] != "none") & (rng.random(n) < special.expit(-1.8 + 0.4 * data.x))
    if choice["outcome"] == "Surv":
        leaves = np.where(is_lost, rng.integers(1, HORIZON, n), HORIZON + 1)
        fails = np.where(data.y == 1, rng.integers(1, HORIZON + 1, n), np.inf)
        data["t"], data["y"] = np.minimum(leaves, fails), 1.0 * (fails <= leaves)
    else:
        data["y"] = data.y.mask(is_lost)
    data["z"] = data.x.mask((choice["covariates"] == "indicator") & (rng.random(n) < 0.1))
    return data


@dataclass(frozen=True)
class Case:
    """One call with its options, on one table that has a row for each patient."""

    call: str
    choice: dict
    patients: pd.DataFrame
    more: tuple = ()

    def but(self, patients=None, more=None, **choice):
        """The same case with other patients, further arguments or other choices."""
        return replace(
            self,
            choice=self.choice | choice,
            patients=self.patients if patients is None else patients,
            more=self.more if more is None else tuple(more.items()),
        )

    @cached_property
    def data(self):
        data, rows = self.patients, self.choice["rows"]
        data = data.assign(a=np.array(LABELS[self.choice["coding"]], dtype=object)[data.a])
        data = data.infer_objects()
        if rows == "patients":
            return data
        merged = data.value_counts(dropna=False, sort=False).rename("n").reset_index()
        return merged.assign(y=merged.y * merged.n) if rows == "counts" else merged

    @property
    def formula(self):
        left = "y" if self.choice["outcome"] == "binary" else "Surv(t, y)"
        terms = "v" if self.call == "stratified" else "z"
        return f"{left} ~ {'1' if self.choice['covariates'] == 'none' else terms}"

    @property
    def arguments(self):
        choice = self.choice
        given = {
            "treatment": "a",
            "control": LABELS[choice["coding"]][0],
            "freq_weights": "n" if choice["rows"] == "frequencies" else None,
            "trials": "n" if choice["rows"] == "counts" else None,
            "weights": "w" if choice["weights"] else None,
            "cluster": None if choice["clusters"] == "none" else "g",
            "allocation": None if choice["allocation"] == "none" else "period",
            "dropout": "x" if choice["gaps"] == "dropout" else None,
            "if_missing": 0 if choice["gaps"] == "if_missing" else None,
            "horizon": HORIZON if choice["outcome"] == "Surv" else None,
            "missing": "indicator" if choice["covariates"] == "indicator" else None,
            "measure": None if choice["margin"] == "none" else choice["margin"],
            "margin": MARGINS.get(choice["margin"]),
        }
        return {name: x for name, x in (given | dict(self.more)).items() if x is not None}

    @cached_property
    def result(self):
        found = getattr(srr, self.call.split()[-1])(self.formula, self.data, **self.arguments)
        if self.call == "robust glm":
            return found.fit(method="robust")
        return found.fit() if hasattr(found, "fit") else found

    @cached_property
    def figures(self):
        return self.result.effects()[FIGURES].to_numpy()

    @property
    def has_covariates(self):
        return self.choice["covariates"] != "none" and self.call != "stratified"


def assert_same(case, other, what):
    assert_allclose(other.figures, case.figures, atol=2e-5, err_msg=what)
    kinds = [sorted(text[:12] for text in each.result.warnings) for each in (case, other)]
    assert kinds[0] == kinds[1], f"{what}: {case.result.warnings} and {other.result.warnings}"


def the_form_of_the_data_does_not_matter(case, rng):
    patients = case.patients.sample(frac=1, random_state=rng.integers(2**31))
    rescaled = patients.assign(x=1000 * patients.x + 7, z=patients.z / 50 - 3)
    coding = "words" if case.choice["coding"] == "0/1" else "0/1"
    rows = "frequencies" if case.choice["rows"] == "patients" else "patients"
    other = case.but(rescaled, coding=coding, rows=rows)
    # "drug" and "more drug" sort as 1 and 2 do, so the rows of the results line up.
    assert_same(case, other, "shuffled, rescaled, recoded and merged")


def idle_options_change_nothing(case, rng):
    idle = {} if case.choice["weights"] else {"weights": "same"}
    if case.call == "trial":
        idle |= {"allocation": "one"} if case.choice["allocation"] == "none" else {}
        idle |= {"dropout": "x"} if case.choice["gaps"] == "none" else {}
    assert_same(case, case.but(case.patients.assign(same=2.7, one="all"), idle), f"idle {idle}")


def a_weight_for_each_arm_leaves_the_crude_result(case, rng):
    if case.choice["allocation"] != "none":  # the weights say how large each stratum really is
        return
    crude = case if case.call == "stratified" else case.but(covariates="none")
    weight = case.patients.w if case.choice["weights"] else 1
    by_arm = case.patients.assign(w=weight * np.array([1, 6, 0.3])[case.patients.a])
    weighted = crude.but(by_arm, weights=True)
    # A regression tests no effect on the arms joined, and the weights say how they are mixed.
    same = slice(None) if case.call in ("trial", "stratified") else 0
    assert_allclose(weighted.figures[:, same], crude.figures[:, same], atol=2e-5)


def swapping_the_event_changes_the_sign(case, rng):
    if case.choice["outcome"] == "Surv":
        return
    more = {"if_missing": 1} if case.choice["gaps"] == "if_missing" else {}
    swapped = case.but(case.patients.assign(y=1 - case.patients.y), more)
    assert_allclose(swapped.figures[:, [0, 2, 1, 3]] * [-1, -1, -1, 1], case.figures, atol=2e-5)


def copies_of_the_same_patients_show_no_effect(case, rng):
    patients, n_arms = case.patients, case.choice["arms"]
    apart = 100 * (case.choice["clusters"] == "randomised")
    copies = pd.concat(
        [patients.assign(a=arm, g=patients.g + apart * arm) for arm in range(n_arms)],
        ignore_index=True,
    )
    if case.choice["allocation"] == "late arm":
        copies = copies[(copies.a < 2) | (copies.period > 0)]
    # The likelihood takes a misfit of the covariates for an effect. The robust fit is the mend.
    copied = case.but(copies, covariates="none") if case.call == "glm" else case.but(copies)
    assert_allclose(copied.figures[:, 0], 0, atol=2e-5)
    if case.call == "trial":
        thetas = copied.result.subgroups(["v", "period"]).effects().theta
        assert_allclose(thetas.dropna(), 0, atol=2e-5)


def a_subgroup_is_the_trial_of_its_subset(case, rng):
    shares_a_model = case.choice["allocation"] != "none" or case.choice["gaps"] == "dropout"
    if case.call != "trial" or shares_a_model:
        return
    crude = case.but(covariates="none")
    levels = crude.result.subgroups("v").effects()
    subset = crude.but(case.patients[case.patients.v == "south"])
    assert_allclose(levels[levels.level == "south"][FIGURES], subset.figures, atol=2e-5)


def pooling_copies_changes_nothing(case, rng):
    if case.call == "glm":  # only robust fits are pooled
        return
    pooled = srr.pool_imputations([case.result] * 3)
    found = pooled.effects()[FIGURES].to_numpy()
    assert_allclose(found[:, 0], case.figures[:, 0], atol=2e-5)
    if case.call in ("trial", "stratified"):
        assert_allclose(found, case.figures, atol=2e-5)
    else:  # a regression tests θ in its model, and the pool tests two risks
        assert np.all(np.ptp(found[:, 1:3], axis=1) > 0.75 * np.ptp(case.figures[:, 1:3], axis=1))
    if case.choice["margin"] != "none":
        assert_allclose(pooled.margin_test().p_below, case.result.margin_test().p_below, atol=1e-9)


def a_result_keeps_its_precision_when_passed_on(case, rng):
    risks = case.result.individualize(0.3)[["risk", "risk_low", "risk_high"]]
    assert_allclose(risks, srr.treated_risk(0.3, case.figures[:, :3]), atol=1e-9)
    if case.call != "trial":
        return
    width = np.ptp(risks.to_numpy(), axis=1)
    shared = case.result.by_risk(3, score="x").individualize(0.3)
    crude = case.but(covariates="none").result.individualize(0.3)
    least = np.minimum(width, crude.risk_high - crude.risk_low)
    assert np.all(shared.risk_high - shared.risk_low > 0.7 * least), "the risk groups' shared θ"
    if case.choice["arms"] == 2:
        review = srr.meta_analysis({"only": case.result}, "common").individualize(0.3)
        assert np.all(review.risk_high - review.risk_low > 0.8 * width), "a review"


def the_tipping_point_agrees_with_the_report(case, rng):
    if case.call != "trial" or case.choice["gaps"] == "none":
        return
    missing, report = case.result.missing(), case.result
    own = report.effects() if case.choice["margin"] == "none" else report.margin_test()
    for row, p_value in enumerate(own.p_value):
        tipping = missing._tipping(row)
        events = (tipping.own_shares * tipping.n_missing)[:, None]
        assert_allclose(tipping.at(events).p_value(*missing._tested), p_value, atol=1e-9)


def every_patient_is_accounted_for(case, rng):
    if case.call != "trial":
        return
    flow = case.result.flow().pivot(index="arm", columns="stage", values="patients")
    flow = flow.loc[LABELS[case.choice["coding"]][: case.choice["arms"]]]
    assert flow.pop("randomised").tolist() == flow.sum(axis=1).tolist()
    assert flow.sum(axis=1).tolist() == np.bincount(case.patients.a).tolist()
    assert flow.analysed.tolist() == case.result.counts.analysed.tolist()


def the_command_gives_what_the_library_gives(case, rng, folder):
    commands = {"trial": ["trial"], "stratified": ["stratify"], "glm": ["fit"]}
    commands["robust glm"] = ["fit", "--method", "robust"]
    if case.call not in commands:
        return
    case.data.to_csv(path := folder / "patients.csv", index=False)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in case.arguments.items()]
    command, *more = commands[case.call]
    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()),
    ):
        status = main([command, str(path), case.formula, *flags, *more, "--format", "json"])
    assert status == 0
    printed = pd.DataFrame(json.loads(out.getvalue()))[FIGURES].astype(float)
    assert_allclose(printed, case.figures, atol=1e-7)


def _arguments_for(name, case, folder):
    """What a public method needs. A method that needs more fails, so that it gets added here."""
    return {
        "individualize": [[0.05, 0.5]],
        "compare_measures": [[0.05, 0.5]],
        "sensitivity": [0.2],
        "net_benefit": [0.2],
        "subgroups": [["v", "x > 0"]],
        "characteristics": [["x", "v"]],
        "margin_test": [0.1] if case.choice["margin"] == "none" else [],
        "write_page": [folder / "page.html"],
        "save": [folder / ("fit.pickle" if "glm" in case.call else "report.html")],
        "t_test": ["Intercept = 0"],
        "wald_test": ["Intercept = 0"],
        "f_test": ["Intercept = 0"],
        "compare_lr_test": [case.result],
    }.get(name, [])


def every_method_answers_or_refuses(case, rng, folder, share_drawn=1.0):
    """Each result that a method returns is tried too. Only a share of the pictures is drawn."""
    results, seen = [case.result], set()
    if case.call != "glm":
        results.append(srr.pool_imputations([case.result] * 2))
    while results:
        result = results.pop()
        if type(result) in seen:
            continue
        seen.add(type(result))
        assert repr(result)
        calls = [
            (name, _arguments_for(name, case, folder))
            for name in dir(result)
            if not name.startswith("_") and name not in ("plot", "initialize", "load")
        ]
        for name, arguments in [*calls, *(("plot", [kind]) for kind in result._plot_kinds())]:
            if name in ("plot", "save") and rng.random() > share_drawn:
                continue
            with contextlib.suppress(srr.InputError):
                answer = getattr(result, name)
                answer = answer(*arguments) if inspect.ismethod(answer) else answer
                results += [answer] if isinstance(answer, srr.ThetaResult) else []
                assert not isinstance(answer, srr.Summary) or answer.as_text()
            plt.close("all")


FACTS = [
    the_form_of_the_data_does_not_matter,
    idle_options_change_nothing,
    a_weight_for_each_arm_leaves_the_crude_result,
    swapping_the_event_changes_the_sign,
    copies_of_the_same_patients_show_no_effect,
    a_subgroup_is_the_trial_of_its_subset,
    pooling_copies_changes_nothing,
    a_result_keeps_its_precision_when_passed_on,
    the_tipping_point_agrees_with_the_report,
    every_patient_is_accounted_for,
]


def checks(call, choice, seed, folder, share_drawn=1.0):
    """Each check of one combination, by name, ready to be called."""
    rng = np.random.default_rng(seed)
    case = Case(call, choice, patients_for(choice, rng))
    found = {fact.__name__: lambda fact=fact: fact(case, rng) for fact in FACTS}
    found["the_command_agrees"] = lambda: the_command_gives_what_the_library_gives(
        case, rng, folder
    )
    found["every_method"] = lambda: every_method_answers_or_refuses(case, rng, folder, share_drawn)
    return found
