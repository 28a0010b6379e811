# The public names. lazy_loader reads this file, and so do type checkers.

from . import datasets as datasets
from . import mechanisms as mechanisms
from .causal.doubly_robust import DoublyRobust as DoublyRobust
from .causal.doubly_robust import DoublyRobustResults as DoublyRobustResults
from .causal.doubly_robust import doubly_robust as doubly_robust
from .core.measures import convert as convert
from .core.measures import effect as effect
from .core.measures import treated_risk as treated_risk
from .errors import InputError as InputError
from .errors import SwitchWarning as SwitchWarning
from .files.reading import read_table as read_table
from .marginal.effect import MarginalEffect as MarginalEffect
from .marginal.effect import marginalize as marginalize
from .meta.analysis import meta_analysis as meta_analysis
from .meta.moderators import MetaRegression as MetaRegression
from .meta.results import MetaResult as MetaResult
from .meta.subgroups import SubgroupResult as SubgroupResult
from .patients.bounds import bounds as bounds
from .patients.bounds import identify as identify
from .patients.net_benefit import NetBenefit as NetBenefit
from .patients.net_benefit import net_benefit as net_benefit
from .patients.published import PublishedEffect as PublishedEffect
from .patients.published import published as published
from .patients.sensitivity import Sensitivity as Sensitivity
from .patients.sensitivity import sensitivity as sensitivity
from .regression.family import SwitchBinomial as SwitchBinomial
from .regression.links import RegimeLink as RegimeLink
from .regression.links import SwitchLink as SwitchLink
from .regression.model import SwitchGLM as SwitchGLM
from .regression.model import glm as glm
from .regression.results import SwitchGLMResults as SwitchGLMResults
from .regression.storage import load as load
from .results.summary import Summary as Summary
from .results.theta_result import ThetaResult as ThetaResult
from .tables.pooled import PooledResult as PooledResult
from .tables.stratified import StratifiedResult as StratifiedResult
from .tables.stratified import stratified as stratified
from .tables.two_by_two import TableResult as TableResult
from .tables.two_by_two import paired as paired
from .tables.two_by_two import two_by_two as two_by_two
from .trials.report import TrialReport as TrialReport
from .trials.report import trial as trial
from .trials.subgroups import TrialSubgroups as TrialSubgroups

__version__: str
