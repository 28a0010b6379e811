"""Invented Cochrane exports, in the layout of real ones."""

import pandas as pd

WEB_HEADER = [
    "Analysis group",
    "Analysis number",
    "Analysis name",
    "Subgroup",
    "Applicability",
    "Study",
    "Study year",
    "GIV Mean",
    "GIV SE",
    "Experimental mean",
    "Experimental SD",
    "Experimental cases",
    "Experimental N",
    "Control mean",
    "Control SD",
    "Control cases",
    "Control N",
    "O-E",
    "Variance",
    "Weight",
]


def web_row(number, name, study, counts, weight=50, subgroup=None, **others):
    """RevMan Web writes 0 in the cells that an outcome does not use."""
    cells = ["Experimental cases", "Experimental N", "Control cases", "Control N"]
    row = dict.fromkeys(WEB_HEADER, 0) | dict(zip(cells, counts, strict=True))
    row |= {"Analysis group": 1, "Analysis number": number, "Analysis name": name, "Study": study}
    row |= {"Subgroup": subgroup, "Applicability": "SUBGROUP_AND_OVERALL", "Weight": weight}
    return row | {name.replace("_", " "): value for name, value in others.items()}


def web_export():
    """Death has RR 0.5; pain is continuous; relapse has subtotals only."""
    means = {"Experimental_mean": 3.1, "Experimental_SD": 1.2, "Control_mean": 5, "Control_SD": 1.3}
    return pd.DataFrame(
        [
            web_row(1, "Death", "Ash", (10, 100, 20, 100), 40),
            web_row(1, "Death", "Birch", (15, 150, 30, 150), 60),
            web_row(2, "Pain score", "Ash", (0, 100, 0, 100), 100, **means),
            web_row(3, "Relapse", "Ash", (10, 100, 20, 100), 40, "Versus placebo"),
            web_row(3, "Relapse", "Birch", (15, 150, 30, 150), 60, "Versus placebo"),
            web_row(3, "Relapse", "Cedar", (30, 100, 15, 100), 100, "Versus surgery"),
        ]
    )
