"""The interactive page: one file, with no outside resources."""

from __future__ import annotations

import json
from importlib import resources

import numpy as np

from switchrr.core.measures import MEASURES
from switchrr.core.numerics.arrays import check_risk
from switchrr.formatting import level
from switchrr.results.meaning import meaning
from switchrr.results.measure_comparison import DISAGREEMENT, EffectFunctions, described
from switchrr.results.plots.palette import COLOURS

_SOURCE_FACTS = {"Outcome", "Event", "Treatment", "Patients", "Studies", "Method", "Published"}
_DASHES = ["", "8 4", "2 3", "9 3 2 3", "12 3 2 3 2 3"]


def render_page(
    curves: EffectFunctions,
    baseline: float | None,
    names: tuple[str, str, str],
    facts: dict[str, str],
    warnings: list[str],
) -> str:
    """Fill the template with one study's result. `names` are of the outcome and both arms."""
    start = curves.control_risk if baseline is None else baseline
    check_risk("baseline", np.array(start))
    measures = [
        # As text, because JSON has no infinity.
        {
            "name": name,
            "label": described(name, curves.values[name]),
            "value": str(curves.values[name]),
            "colour": colour,
            "dashes": dashes,
        }
        for name, colour, dashes in zip(MEASURES, COLOURS, _DASHES, strict=False)
    ]
    answer, values = curves.answer
    study = {
        **dict(zip(["outcome", "treatment", "control"], map(str, names), strict=True)),
        "label": curves.label,
        "disagreement": DISAGREEMENT,
        "meaning": meaning(curves.values["theta"], *curves.limits, curves.alpha),
        "facts": [f"{name}: {text}" for name, text in facts.items() if name in _SOURCE_FACTS],
        "warnings": warnings,
        "measures": measures,
        "answer": [
            {"name": answer, "value": str(value)} for value in values if not np.isnan(value)
        ],
        "level": level(curves.alpha),
        "controlRisk": curves.control_risk,
        "baseline": float(start),
    }
    markup, script = (
        resources.files("switchrr.results.plots").joinpath(name).read_text(encoding="utf-8")
        for name in ("page.html", "page.js")
    )
    template = markup.replace("PAGE_SCRIPT", script)
    # No label may close the script element that holds it.
    return template.replace("STUDY_AS_JSON", json.dumps(study).replace("<", "\\u003c"))
