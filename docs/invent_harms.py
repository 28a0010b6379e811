"""Write the two files of an invented trial's adverse events into datasets/."""

from pathlib import Path

import numpy as np
import pandas as pd

ARMS = {"Placebo": 0, "Low dose": 0.5, "High dose": 1}
# Each term's events for 100 patients on placebo, and what the high dose adds.
TERMS = {
    "Gastrointestinal": {
        "Nausea": (7, 20),
        "Diarrhoea": (6, 7),
        "Vomiting": (2, 7),
        "Constipation": (4, 0),
        "Abdominal pain": (3, 1),
        "Dry mouth": (1, 0),
    },
    "Nervous system": {
        "Headache": (16, -7),
        "Dizziness": (4, 6),
        "Somnolence": (2, 1),
        "Tremor": (0.5, 1),
    },
    "Skin": {"Rash": (2, 6), "Pruritus": (2, 2), "Urticaria": (0.3, 0.5)},
    "Infections": {"Common cold": (9, 0), "Urinary infection": (3, 0), "Influenza": (2, 0)},
    "Musculoskeletal": {"Back pain": (4, 0), "Joint pain": (3, 0), "Muscle spasms": (1, 0)},
    "Cardiac": {"Palpitations": (1, 1), "Atrial fibrillation": (0.5, 0)},
}

rng = np.random.default_rng(1)
patients = pd.DataFrame(
    {
        "USUBJID": [f"P{number:03}" for number in range(1, 457)],
        "TRT01A": rng.permutation(list(ARMS) * 152),
        "SAFFL": np.where(rng.random(456) < 0.015, "N", "Y"),
    }
)
rows = []
for name, arm, was_dosed in patients.itertuples(index=False):
    frailty = rng.gamma(2, 0.5)
    for system, terms in TERMS.items():
        for term, (usual, added) in terms.items():
            emergent = frailty * (usual + added * ARMS[arm]) * (was_dosed == "Y")
            for flag, rate in [("N", 0.1 * usual), ("Y", emergent)]:
                for _ in range(rng.poisson(rate / 100)):
                    rows.append([name, system, term, flag, "NY"[int(rng.random() < 0.04)]])
events = pd.DataFrame(rows, columns=["USUBJID", "AEBODSYS", "AEDECOD", "TRTEMFL", "AESER"])
folder = Path(__file__).parents[1] / "datasets"
patients.to_csv(folder / "invented_patients.csv", index=False)
events.to_csv(folder / "invented_events.csv", index=False)
