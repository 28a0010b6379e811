"""The commands and their options. Nothing heavy is imported here, so that --help is instant."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NoReturn

from switchrr import __version__

# The flags that take a measure's value. Asking the measures would load numpy, and slow --help.
MEASURE_OPTIONS = {
    "theta": "switch relative risk",
    "rr": "risk ratio",
    "sr": "survival ratio",
    "rd": "risk difference",
    "or": "odds ratio",
}
_EFFECTS = ["theta", "rr", "rd", "or"]
PLANNING = ["sample-size", "power"]


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        if "~" in message:
            message += ". Put the formula in quotation marks"
        self.exit(2, f"switchrr: error: {message}. See {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    """Build the parser."""
    top = _Parser(prog="switchrr", description="Estimate the switch relative risk, and apply it.")
    top.add_argument("--version", action="version", version=f"switchrr {__version__}")
    commands = top.add_subparsers(dest="command", required=True)
    for name, purpose, add_options, example in [
        (
            "trial",
            "a randomised trial's report",
            _trial,
            'trial.csv "death ~ age" --treatment arm --subgroups sex --report report.html',
        ),
        (
            "adverse-events",
            "a trial's table of harms",
            _adverse_events,
            "adae.csv adsl.csv --system AEBODSYS --event-subset TRTEMFL=Y --table harms.docx",
        ),
        ("fit", "regression on patients' data", _fit, 'trial.csv "death ~ age" --treatment arm'),
        (
            "stratify",
            "the effect within strata",
            _stratify,
            'trial.csv "death ~ site" --treatment arm',
        ),
        ("meta", "meta-analysis of a table of trials", _meta, "studies.csv --report review.html"),
        (
            "risk",
            "from a published effect to a patient",
            _risk,
            "--rr 2 --control-risk 0.02 --baseline 0.03",
        ),
        (
            "sample-size",
            "the patients that a trial needs",
            _sample_size,
            "--rr 0.75 --baseline 20% --power 80% 90%",
        ),
        ("power", "a planned trial's power", _power, "--rd 0 --margin 5% --baseline 10% --n1 600"),
    ]:
        command = commands.add_parser(
            name, help=purpose, epilog=f"example: switchrr {name} {example}"
        )
        add_options(command)
        _output(command, has_estimates=name not in [*PLANNING, "adverse-events"])
    return top


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    """Read a command line."""
    top = parser()
    arguments = top.parse_args(words)
    if arguments.command == "meta" and arguments.file is None:
        if not arguments.subgroups:
            top.error("the following arguments are required: file")
        arguments.file = arguments.subgroups.pop()
    return arguments


def _columns(command: Any, **meanings: str) -> None:
    for name, meaning in meanings.items():
        command.add_argument(f"--{name.replace('_', '-')}", metavar="COLUMN", help=meaning)


def _file(command: argparse.ArgumentParser) -> None:
    file = command.add_argument("file", help="CSV, Excel, R, Stata, SPSS, SAS, Parquet or Cochrane")
    file.required = not command.prog.endswith("meta")  # `parse` finds it behind --subgroups
    missing = ["drop", "raise", *(["indicator"] if command.prog.endswith("trial") else [])]
    command.add_argument("--missing", choices=missing, help="incomplete rows (default: drop)")
    _conditions(command, "--subset", 'the rows to analyse, such as "AVISIT=Week 24"')
    _reading(command)


def _reading(command: argparse.ArgumentParser, **sheets: Any) -> None:
    command.add_argument("--control", metavar="LEVEL", help="the reference arm")
    group = command.add_argument_group("reading the file (found from the file unless given)")
    group.add_argument("--sheet", metavar="NAME", **sheets)
    group.add_argument("--encoding", metavar="NAME")
    group.add_argument("--delimiter", metavar="CHARACTER")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK")
    group.add_argument(
        "--missing-values",
        nargs="+",
        metavar="TEXT",
        help="beside NA and the like; COLUMN=TEXT holds for one column",
    )
    group.add_argument(
        "--keep-values", nargs="+", metavar="TEXT", help="labels that look missing, such as NA"
    )


def _patients(command: argparse.ArgumentParser, n_formulas: Any = None) -> None:
    _file(command)
    command.add_argument(
        "formula", nargs=n_formulas, help='"outcome ~ columns"; it runs as Python code'
    )
    command.add_argument("--treatment", required=True, metavar="COLUMN", help="the arms")
    command.add_argument(
        "--imputations",
        nargs="?",
        const="",
        metavar="COLUMN",
        help="pool the imputations that are stacked in the file; usual names are recognised",
    )
    command.add_argument("--event", metavar="LEVEL", help="the outcome's level that is the event")
    _columns(
        command,
        trials="group sizes; the outcome is then a count",
        freq_weights="how many times each row occurs",
        weights="sampling weights",
        cluster="clusters of patients",
    )


def _times(command: argparse.ArgumentParser, n_horizons: Any = None) -> None:
    group = command.add_argument_group('for an outcome with times, "Surv(time, status) ~ ..."')
    group.add_argument(
        "--horizon", type=_time, nargs=n_horizons, metavar="TIME", help="when risks are compared"
    )
    group.add_argument(
        "--censored", action="append", metavar="LEVEL", help="a censored status; may be repeated"
    )


def _time(text: str) -> float:
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, such as 365") from None


def _intervals(command: argparse.ArgumentParser, intervals: list[str], default: str) -> None:
    command.add_argument(
        "--ci", type=str.lower, choices=intervals, help=f"the interval (default: {default})"
    )
    command.add_argument(
        "--n-resamples", type=int, metavar="N", help="for a bootstrap (default: 2000)"
    )
    command.add_argument("--rng", type=int, default=0, metavar="SEED", help="its seed (default: 0)")
    command.add_argument("--n-jobs", type=int, metavar="N", help="its workers")


def _trial(command: argparse.ArgumentParser) -> None:
    _patients(command, n_formulas="+")
    _times(command, n_horizons="+")
    command.add_argument(
        "--missing-outcomes", action="store_true", help="show how far they could change the result"
    )
    command.add_argument(
        "--subgroups", nargs="+", metavar="COLUMN", help='columns, or such as "age > 65"'
    )
    command.add_argument(
        "--by-risk",
        nargs="?",
        const=4,
        type=int,
        metavar="GROUPS",
        help="the effect in groups of baseline risk (default: 4)",
    )
    _columns(command, score="a published risk score for --by-risk, in place of a fitted one")
    command.add_argument("--rng", type=int, metavar="SEED", help="for --by-risk (default: 0)")
    command.add_argument(
        "--measure",
        type=str.lower,
        help="the scale of the margin, the tests of interaction, tables and plots, such as rr or "
        "rd (default: theta)",
    )
    command.add_argument(
        "--margin", type=_share, metavar="VALUE", help="for non-inferiority, such as 0.1 or 10%%"
    )
    command.add_argument(
        "--allocation", nargs="+", metavar="COLUMN", help="strata that fixed the chance of each arm"
    )
    command.add_argument(
        "--dropout", metavar="TERMS", help="what missing outcomes or censoring may depend on"
    )
    command.add_argument("--if-missing", metavar="LEVEL", help="what a missing outcome counts as")
    _multiplicity(command, "several outcomes or arms")
    command.add_argument(
        "--event-is",
        type=str.lower,
        choices=["good", "bad"],
        help="lets the report speak of benefit and harm",
    )
    command.add_argument(
        "--characteristics", nargs="+", metavar="COLUMN", help="the columns of the baseline table"
    )
    _labels(command)
    _report(command)
    group = command.add_argument_group("harms, as in the command adverse-events")
    group.add_argument(
        "--harms",
        nargs=2,
        metavar=("EVENTS", "PATIENTS"),
        help="the two files, such as ADAE and ADSL",
    )
    _columns(
        group, harms_treatment="the arms in the file of patients (default: TRT01A, or --treatment)"
    )
    _harms(group)


def _labels(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--labels",
        type=_condition,
        nargs="+",
        action="extend",
        metavar="COLUMN[:LEVEL]=NAME",
        help='what a reader is shown, such as "age=Age, years" arm:1=Aspirin',
    )


def _harms(command: Any) -> None:
    command.add_argument(
        "--patient",
        nargs="+",
        metavar="COLUMN",
        help="the identifiers; or the events' column, then the patients' (default: USUBJID)",
    )
    _columns(
        command,
        term="the events' terms (default: AEDECOD)",
        system="the events' organ systems, such as AEBODSYS",
        severity="the events' severities, such as AESEV",
    )
    command.add_argument(
        "--exposure",
        nargs="+",
        metavar="COLUMN",
        help="the time on treatment, or its first and last date",
    )
    for name, example in [("event", "TRTEMFL=Y"), ("patient", "SAFFL=Y")]:
        _conditions(command, f"--{name}-subset", f"the {name}s to count, such as {example}")
    command.add_argument(
        "--overview",
        nargs="+",
        action="append",
        metavar=("HEADING", "COLUMN=LEVEL"),
        help="a row of the overview, such as Serious AESER=Y; repeat the option for several",
    )


def _multiplicity(command: argparse.ArgumentParser, family: str) -> None:
    command.add_argument(
        "--multiplicity",
        type=str.lower,
        choices=["holm", "bonferroni", "fdr_bh", "fdr_by"],
        help=f"adjust the p-values of {family}",
    )


def _adverse_events(command: argparse.ArgumentParser) -> None:
    command.add_argument("event_file", help="a file with a row for each event, such as ADAE")
    command.add_argument("patient_file", help="a file with a row for each patient, such as ADSL")
    _columns(command, treatment="the patients' arms (default: TRT01A)")
    _harms(command)
    _labels(command)
    _reading(command, nargs="+", help="or that of the events, then that of the patients")
    command.add_argument("--measure", type=str.lower, choices=_EFFECTS, help="(default: theta)")
    _multiplicity(command, "all terms and arms")
    _alpha(command)
    group = command.add_argument_group("layout")
    group.add_argument(
        "--sort",
        type=str.lower,
        choices=["frequency", "effect", "name"],
        help="(default: frequency in the table, and effect in the plot)",
    )
    group.add_argument(
        "--min-share", type=_share, metavar="SHARE", help="only terms this common in some arm"
    )
    group.add_argument(
        "--n-events", action="store_true", help="show the events beside the patients"
    )
    group.add_argument("--top", type=int, metavar="N", help="the terms plotted (default: 40)")
    group.add_argument("--arm", metavar="LEVEL", help="plot one active arm alone")


def _conditions(command: Any, flag: str, meaning: str) -> None:
    command.add_argument(
        flag,
        type=_condition,
        nargs="+",
        action=_Levels,
        metavar="COLUMN=LEVEL",
        help=f"{meaning}; repeat a column for several levels",
    )


class _Levels(argparse.Action):
    """Gathers conditions in a dict of each column's levels."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        setattr(namespace, self.dest, by_column(values, getattr(namespace, self.dest) or {}))


def by_column(conditions: list[tuple[str, str]], levels: dict[str, list[str]]) -> dict[str, Any]:
    """Add conditions to a dict of each column's levels."""
    for name, level in conditions:
        levels.setdefault(name, []).append(level)
    return levels


def _condition(text: str) -> tuple[str, str]:
    name, *level = re.split(r"(?<![<>=!])=(?!=)", text, maxsplit=1)  # a name may be a condition
    if not (name.strip() and level):
        raise argparse.ArgumentTypeError(f"{text!r} is not COLUMN=LEVEL, such as SAFFL=Y")
    return name.strip(), level[0]


def _report(command: argparse.ArgumentParser) -> None:
    command.add_argument("--report", metavar="FILE", help="save the report as .html or .docx")
    command.add_argument("--title", metavar="TEXT", help="the report's")


def _fit(command: argparse.ArgumentParser) -> None:
    _patients(command)
    _times(command)
    _intervals(command, ["profile", "score", "delta", "bootstrap"], "profile, or score if robust")
    command.add_argument(
        "--method",
        type=str.lower,
        choices=["ml", "robust"],
        default="ml",
        help="robust holds in a trial even if the model is wrong (default: ml, the likelihood)",
    )
    command.add_argument("--modifiers", metavar="TERMS", help="what the effect depends on")
    _columns(command, baseline="known baseline risks")
    command.add_argument("--baseline-link", choices=["logit", "matched"])
    command.add_argument("--cov-type", choices=["nonrobust", "HC0", "HC2", "cluster"])


def _stratify(command: argparse.ArgumentParser) -> None:
    _patients(command)
    _intervals(
        command,
        ["score", "delta", "bootstrap", "bca"],
        "score; delta for a combined effect, or profile if by ml",
    )
    combined = command.add_mutually_exclusive_group()
    combined.add_argument(
        "--pooled",
        nargs="?",
        const="mh",
        type=str.lower,
        choices=["mh", "ml"],
        help="one effect for all strata",
    )
    combined.add_argument(
        "--marginalize", action="store_true", help="the effect in the whole study"
    )


def _meta(command: argparse.ArgumentParser) -> None:
    _file(command)
    command.add_argument(
        "--method",
        type=str.lower,
        choices=[
            "reml",
            "dl",
            "pm",
            "exact",
            "mh_random",
            "common",
            "mh",
            "peto",
            "ml",
            "recorded",
        ],
        help="exact suits rare events, and recorded is what a RevMan file says (default: reml)",
    )
    command.add_argument(
        "--measure",
        help="the review's measure: theta, rr, or or rd (default: theta). It also says what any "
        "reported effects are, and may then be sr or a column",
    )
    command.add_argument(
        "--conventions", type=str.lower, choices=["revman"], help="treat zero cells as RevMan does"
    )
    command.add_argument("--knapp-hartung", action="store_true", help="allow for few studies")
    command.add_argument(
        "--knapp-hartung-truncated",
        dest="knapp_hartung",
        action="store_const",
        const="truncated",
        help="the same, but never narrowing the interval",
    )
    command.add_argument(
        "--correction", type=float, metavar="AMOUNT", help="for zero cells (default: 0.5)"
    )
    command.add_argument(
        "--outcome",
        help=(
            "a number or name in a Cochrane export; with --all-outcomes, the column of outcomes "
            "in your own sheet"
        ),
    )
    command.add_argument(
        "--multi-arm", choices=["combine", "split"], help="for trials whose rows share an arm"
    )
    command.add_argument(
        "--baseline",
        type=_share,
        nargs="+",
        metavar="RISK",
        help="risks for the summary of findings",
    )
    command.add_argument(
        "--report-on",
        type=str.lower,
        choices=_EFFECTS,
        help="show the review on this measure, whatever --measure says of reported effects",
    )
    command.add_argument(
        "--certainty",
        nargs="+",
        metavar="LEVEL",
        help="your GRADE rating, such as low; for several outcomes, such as 1.1=high 1.2=very-low",
    )
    _report(command)
    command.add_argument(
        "--all-outcomes", action="store_true", help="every binary outcome of the file"
    )
    command.add_argument(
        "--subgroups",
        nargs="*",
        action="extend",
        metavar="COLUMN",
        help="pool within the levels of each column, or within those of a Cochrane export",
    )
    command.add_argument("--modifiers", metavar="TERMS", help="fit a meta-regression")
    command.add_argument(
        "--sensitivity",
        type=_condition,
        nargs="+",
        action="append",
        metavar="COLUMN=LEVEL",
        help="a subset for the report to pool by itself; repeat the option for several",
    )
    _columns(
        command.add_argument_group("columns (the usual names are recognised)"),
        study="labels",
        events1="events, treated",
        n1="patients, treated",
        events0="events, control",
        n0="patients, control",
        nonevents1="in place of --n1",
        nonevents0="in place of --n0",
        treatment="with one row an arm: the arms",
        events="with one row an arm: events",
        trials="with one row an arm: patients",
        nonevents="in place of --trials",
    )
    group = command.add_argument_group("studies that report an effect and no counts")
    _columns(group, estimate="the effect", conf_low="its lower limit", conf_high="its upper limit")
    _numbers(group, control_risk="the risk in the control arm", conf_level="(default: 0.95)")
    group = command.add_argument_group("cluster trials")
    _columns(group, design_effect="what the counts are divided by")
    _numbers(group, icc="in its place: the ICC", cluster_size="and the mean patients in a cluster")
    group = command.add_argument_group("forest plot")
    group.add_argument(
        "--plot-axis", type=str.lower, choices=_EFFECTS, help="(default: the review's measure)"
    )
    group.add_argument("--sort", metavar="COLUMN", help="or effect, or weight")
    group.add_argument("--columns", nargs="+", metavar="COLUMN", help="more to show")
    group.add_argument(
        "--risk-of-bias", nargs="+", metavar="COLUMN", help="judgements such as low and high"
    )
    _columns(group, by="the order of a cumulative plot")
    group.add_argument(
        "--favours", nargs=2, metavar=("LEFT", "RIGHT"), help="the arm that each side speaks for"
    )


def _numbers(command: Any, **meanings: str) -> None:
    for name, meaning in meanings.items():
        flag = f"--{name.replace('_', '-')}"
        command.add_argument(flag, type=_number_or_name, metavar="COLUMN|NUMBER", help=meaning)


def _number_or_name(text: str) -> float | str:
    try:
        return _share(text)
    except argparse.ArgumentTypeError:
        return text


def _share(text: str) -> float:
    """A proportion, or a percentage with its sign."""
    figure = text.strip()
    try:
        return float(Decimal(figure[:-1].strip()) / 100) if figure.endswith("%") else float(figure)
    except (ValueError, ArithmeticError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is no number; write it as 0.04 or as 4%"
        ) from None


def _risk(command: argparse.ArgumentParser) -> None:
    effect = command.add_mutually_exclusive_group(required=True)
    for name, meaning in MEASURE_OPTIONS.items():
        effect.add_argument(f"--{name}", type=_share, metavar="VALUE", help=f"the {meaning}")
    command.add_argument("--conf-low", type=_share, metavar="VALUE", help="its lower limit")
    command.add_argument("--conf-high", type=_share, metavar="VALUE", help="its upper limit")
    command.add_argument(
        "--control-risk", type=_share, metavar="RISK", help="in the study, as 0.04 or 4%%"
    )
    command.add_argument(
        "--baseline",
        type=_share,
        nargs="+",
        metavar="RISK",
        help="the patients' risks without treatment",
    )


def _plan(command: argparse.ArgumentParser) -> None:
    command.description = "Give any option several values, for a table of every combination."
    effect = command.add_mutually_exclusive_group(required=True)
    for name in _EFFECTS:
        _values(effect, **{name: f"the true {MEASURE_OPTIONS[name]}"})
    _values(command, baseline="the risk in the control arm, as 0.04 or 4%%")
    _values(
        command,
        margin="for non-inferiority, on the effect's scale",
        alpha="two-sided (default: 0.05)",
    )
    command.add_argument(
        "--side",
        type=str.lower,
        choices=["below", "above"],
        help="the side of the margin that is claimed (default: that of no effect)",
    )
    _values(
        command.add_argument_group("allowances"),
        loss="the share of outcomes that will be missing",
        cluster_size="the patients in each cluster",
        icc="the intracluster correlation",
        explained="the share of variance that covariates will explain",
    )


def _values(command: Any, **meanings: str) -> None:
    for name, meaning in meanings.items():
        command.add_argument(
            f"--{name.replace('_', '-')}",
            type=_share,
            nargs="+",
            action="extend",
            required=name in ("baseline", "n1"),
            metavar="VALUE",
            help=meaning,
        )


def _sample_size(command: argparse.ArgumentParser) -> None:
    _plan(command)
    _values(command, power="(default: 0.8)", ratio="treated patients for each control (default: 1)")


def _power(command: argparse.ArgumentParser) -> None:
    _plan(command)
    _values(command, n1="the patients randomised to treatment")
    _values(command, n0="and to control, one for each --n1 (default: as many)")


def _alpha(command: Any) -> None:
    command.add_argument(
        "--alpha", type=float, default=0.05, help="1 - the intervals' level (default: 0.05)"
    )


def _output(command: argparse.ArgumentParser, has_estimates: bool) -> None:
    group = command.add_argument_group("output")
    group.add_argument(
        "--format",
        choices=["text", "csv", "json"],
        default="text",
        help="a summary, or the table of numbers",
    )
    group.add_argument("--plot", metavar="FILE", help="save a plot as .png, .pdf or .svg")
    group.add_argument(
        "--table", metavar="FILE", help="save a table as .docx, .tex, .html, .md, .csv or .txt"
    )
    if not has_estimates:
        return
    _alpha(group)
    group.add_argument(
        "--plot-kind",
        metavar="KIND",
        help="effects, measures, modifier, profile, forest, labbe, funnel, cumulative, "
        "leave_one_out, groups, time, tipping or flow",
    )
    group.add_argument("--page", metavar="FILE", help="save the patient's page as .html")
    group.add_argument("--treatment-name", metavar="TEXT", help="what that page calls it")
    group.add_argument("--outcome-name", metavar="TEXT", help="what that page calls it")
    group.add_argument(
        "--row", type=int, metavar="N", help="the effect that the page or plot shows, from 0"
    )
