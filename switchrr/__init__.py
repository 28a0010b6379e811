"""The switch relative risk θ: the risk ratio when treatment lowers risk, else the survival ratio.

The public names are those in ``__all__`` here, in `switchrr.datasets` and in
`switchrr.mechanisms`. Every other module is internal.

Examples
--------
>>> srr.effect(risk1=0.01, risk0=0.02)
-0.5
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from switchrr import datasets
    from switchrr.core.measures import convert, effect, treated_risk
    from switchrr.errors import InputError, SwitchWarning
    from switchrr.regression.family import SwitchBinomial
    from switchrr.regression.links import RegimeLink, SwitchLink
    from switchrr.regression.model import SwitchGLM, glm
    from switchrr.regression.results import SwitchGLMResults
    from switchrr.regression.robust import DoublyRobust, DoublyRobustResults, doubly_robust
    from switchrr.regression.storage import load
    from switchrr.results.base import ThetaResult
    from switchrr.results.marginal import MarginalEffect
    from switchrr.results.summary import Summary
    from switchrr.tables.collapse import marginalize
    from switchrr.tables.pooled import PooledResult
    from switchrr.tables.single import TableResult, paired, two_by_two
    from switchrr.tables.stratified import StratifiedResult, stratified

# Names load on first use, so that a command that needs no statsmodels does not wait for it.
_MODULES = {
    "core.measures": ["convert", "effect", "treated_risk"],
    "errors": ["InputError", "SwitchWarning"],
    "regression.family": ["SwitchBinomial"],
    "regression.links": ["RegimeLink", "SwitchLink"],
    "regression.model": ["SwitchGLM", "glm"],
    "regression.results": ["SwitchGLMResults"],
    "regression.robust": ["DoublyRobust", "DoublyRobustResults", "doubly_robust"],
    "regression.storage": ["load"],
    "results.base": ["ThetaResult"],
    "results.marginal": ["MarginalEffect"],
    "results.summary": ["Summary"],
    "tables.collapse": ["marginalize"],
    "tables.pooled": ["PooledResult"],
    "tables.single": ["TableResult", "paired", "two_by_two"],
    "tables.stratified": ["StratifiedResult", "stratified"],
}
_SUBMODULES = ["datasets"]

__all__ = [
    "DoublyRobust",
    "DoublyRobustResults",
    "InputError",
    "MarginalEffect",
    "PooledResult",
    "RegimeLink",
    "StratifiedResult",
    "Summary",
    "SwitchBinomial",
    "SwitchGLM",
    "SwitchGLMResults",
    "SwitchLink",
    "SwitchWarning",
    "TableResult",
    "ThetaResult",
    "convert",
    "datasets",
    "doubly_robust",
    "effect",
    "glm",
    "load",
    "marginalize",
    "paired",
    "stratified",
    "treated_risk",
    "two_by_two",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
