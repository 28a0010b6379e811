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
    from switchrr import datasets, mechanisms
    from switchrr.causal.doubly_robust import DoublyRobust, DoublyRobustResults, doubly_robust
    from switchrr.core.measures import convert, effect, treated_risk
    from switchrr.errors import InputError, SwitchWarning
    from switchrr.files.reading import read_table
    from switchrr.meta.analysis import meta_analysis
    from switchrr.meta.moderators import MetaRegression
    from switchrr.meta.results import MetaResult
    from switchrr.meta.subgroups import SubgroupResult
    from switchrr.patients.bounds import bounds, identify
    from switchrr.patients.net_benefit import NetBenefit, net_benefit
    from switchrr.patients.published import PublishedEffect, published
    from switchrr.patients.sensitivity import Sensitivity, sensitivity
    from switchrr.regression.family import SwitchBinomial
    from switchrr.regression.links import RegimeLink, SwitchLink
    from switchrr.regression.model import SwitchGLM, glm
    from switchrr.regression.results import SwitchGLMResults
    from switchrr.regression.storage import load
    from switchrr.results.marginal import MarginalEffect
    from switchrr.results.summary import Summary
    from switchrr.results.theta_result import ThetaResult
    from switchrr.tables.collapse import marginalize
    from switchrr.tables.pooled import PooledResult
    from switchrr.tables.stratified import StratifiedResult, stratified
    from switchrr.tables.two_by_two import TableResult, paired, two_by_two

# Names load on first use, so that a command that needs no statsmodels does not wait for it.
_MODULES = {
    "core.measures": ["convert", "effect", "treated_risk"],
    "files.reading": ["read_table"],
    "errors": ["InputError", "SwitchWarning"],
    "patients.sensitivity": ["Sensitivity", "sensitivity"],
    "patients.bounds": ["bounds", "identify"],
    "meta.analysis": ["meta_analysis"],
    "meta.moderators": ["MetaRegression"],
    "meta.results": ["MetaResult"],
    "meta.subgroups": ["SubgroupResult"],
    "regression.family": ["SwitchBinomial"],
    "regression.links": ["RegimeLink", "SwitchLink"],
    "regression.model": ["SwitchGLM", "glm"],
    "regression.results": ["SwitchGLMResults"],
    "causal.doubly_robust": ["DoublyRobust", "DoublyRobustResults", "doubly_robust"],
    "regression.storage": ["load"],
    "results.theta_result": ["ThetaResult"],
    "patients.net_benefit": ["NetBenefit", "net_benefit"],
    "results.marginal": ["MarginalEffect"],
    "patients.published": ["PublishedEffect", "published"],
    "results.summary": ["Summary"],
    "tables.collapse": ["marginalize"],
    "tables.pooled": ["PooledResult"],
    "tables.two_by_two": ["TableResult", "paired", "two_by_two"],
    "tables.stratified": ["StratifiedResult", "stratified"],
}
_SUBMODULES = ["datasets", "mechanisms"]

__all__ = [
    "DoublyRobust",
    "DoublyRobustResults",
    "InputError",
    "MarginalEffect",
    "MetaRegression",
    "MetaResult",
    "NetBenefit",
    "PooledResult",
    "PublishedEffect",
    "RegimeLink",
    "Sensitivity",
    "StratifiedResult",
    "SubgroupResult",
    "Summary",
    "SwitchBinomial",
    "SwitchGLM",
    "SwitchGLMResults",
    "SwitchLink",
    "SwitchWarning",
    "TableResult",
    "ThetaResult",
    "bounds",
    "convert",
    "datasets",
    "doubly_robust",
    "effect",
    "glm",
    "identify",
    "load",
    "marginalize",
    "mechanisms",
    "meta_analysis",
    "net_benefit",
    "paired",
    "published",
    "read_table",
    "sensitivity",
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
