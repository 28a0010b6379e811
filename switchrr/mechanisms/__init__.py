"""The causal models behind θ, for study design and for teaching.

Examples
--------
>>> from switchrr import mechanisms
>>> mechanisms.switches([0.1, 0.5], D=0.3).stable_measure
'rr'
"""

from switchrr.mechanisms.graphs import minimal_modifiers, separates
from switchrr.mechanisms.markers import MarkerTable, marker_table
from switchrr.mechanisms.populations import Population, pies, switches
from switchrr.mechanisms.response_types import response_contrasts

__all__ = [
    "MarkerTable",
    "Population",
    "marker_table",
    "minimal_modifiers",
    "pies",
    "response_contrasts",
    "separates",
    "switches",
]
