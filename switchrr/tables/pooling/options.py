"""How to pool."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

PoolingMethod = Literal["reml", "dl", "pm", "exact", "common", "mh", "ml"]
METHODS = {
    "reml": "random effects (REML)",
    "dl": "random effects (DerSimonian–Laird)",
    "pm": "random effects (Paule–Mandel)",
    "exact": "random effects (exact binomial likelihood)",
    "common": "common effect (inverse variance)",
    "mh": "common effect (Mantel–Haenszel)",
    "ml": "common effect (binomial likelihood)",
}


@dataclass(frozen=True)
class PoolingOptions:
    """How to pool. `knapp_hartung` may be "truncated", and `df` is for tables of few clusters."""

    method: str
    knapp_hartung: bool | str = False
    correction: float = 0.5
    alpha: float = 0.05
    df: float = np.inf

    @property
    def two_stage(self) -> bool:
        """Whether each study is first reduced to an estimate and a variance."""
        return self.method not in ("exact", "mh", "ml")

    @property
    def random(self) -> bool:
        """Whether the studies' effects may differ."""
        return self.method not in ("common", "mh", "ml")

    @property
    def ratio_correction(self) -> float:
        """The correction for a study's own ratio, which needs one even where pooling does not."""
        return self.correction or 0.5

    def describe(self) -> str:
        """Name the method."""
        truncated = "truncated " if self.knapp_hartung == "truncated" else ""
        return METHODS[self.method] + (f", {truncated}Knapp–Hartung" if self.knapp_hartung else "")
