"""How to pool."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from switchrr.core.measures import MEASURES, OR, THETA

PoolingMethod = Literal[
    "reml", "dl", "pm", "exact", "mh_random", "common", "mh", "peto", "ml", "recorded"
]
METHODS = {
    "reml": "random effects (REML)",
    "dl": "random effects (DerSimonian–Laird)",
    "pm": "random effects (Paule–Mandel)",
    "exact": "random effects (exact binomial likelihood)",
    "mh_random": "random effects (DerSimonian–Laird, about the Mantel–Haenszel estimate)",
    "common": "common effect (inverse variance)",
    "mh": "common effect (Mantel–Haenszel)",
    "peto": "common effect (Peto)",
    "ml": "common effect (binomial likelihood)",
}


@dataclass(frozen=True)
class PoolingOptions:
    """How to pool, and on which measure the result is judged and shown.

    `knapp_hartung` may be "truncated", and `df` is for tables of few clusters. `as_revman` says
    whether zero cells are treated as RevMan treats them.
    """

    method: str
    knapp_hartung: bool | str = False
    correction: float = 0.5
    alpha: float = 0.05
    df: float = np.inf
    measure: str = THETA.name
    as_revman: bool = False

    @property
    def is_on_theta(self) -> bool:
        return MEASURES[self.measure] is THETA

    @property
    def two_stage(self) -> bool:
        """Whether each study is first reduced to an estimate and a variance."""
        return self.method not in ("exact", "mh", "peto", "ml")

    @property
    def needs_counts(self) -> bool:
        return not self.two_stage or self.method == "mh_random"

    @property
    def random(self) -> bool:
        """Whether the studies' effects may differ."""
        return self.method not in ("common", "mh", "peto", "ml")

    @property
    def ratio_correction(self) -> float:
        """The correction for a study's own ratio, which needs one even where pooling does not."""
        return self.correction or 0.5

    def method_on(self, measure: str) -> str:
        """Peto's is a method for the odds ratio. Beside it stands Mantel–Haenszel's."""
        return "mh" if self.method == "peto" and MEASURES[measure] is not OR else self.method

    def describe(self) -> str:
        """Name the method."""
        truncated = "truncated " if self.knapp_hartung == "truncated" else ""
        return (
            METHODS[self.method_on(self.measure)]
            + (f", {truncated}Knapp–Hartung" if self.knapp_hartung else "")
            + (", with RevMan's conventions" if self.as_revman else "")
        )
