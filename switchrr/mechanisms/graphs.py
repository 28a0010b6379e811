"""Choosing effect modifiers from a causal graph."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from switchrr.errors import InputError, listing, require, show, suggestion


def _read(graph: Any, *groups: Any) -> tuple[Any, Any, list[set[Hashable]]]:
    """networkx, the graph, and each group as a set of its nodes."""
    networkx = require("networkx", "graphs")
    if isinstance(graph, networkx.Graph) and not graph.is_directed():
        raise InputError(
            "The graph needs arrows. Pass a DiGraph, or a list of (cause, effect) pairs."
        )
    graph = networkx.DiGraph(graph)
    if not networkx.is_directed_acyclic_graph(graph):
        cycle = listing(edge[0] for edge in networkx.find_cycle(graph))
        raise InputError(f"The graph has a cycle through {cycle}. Remove one of those arrows.")
    sets = [
        set(group) if isinstance(group, list | set | tuple | frozenset) else {group}
        for group in groups
    ]
    for node in set().union(*sets) - set(graph):
        raise InputError(f"The graph has no node {show(node)}. {suggestion(node, graph)}")
    if sets[0] & sets[1]:
        raise InputError("The switch and the setting must be different nodes.")
    return networkx, graph, sets


def separates(graph: Any, switch: Any, setting: Any, modifiers: Any = ()) -> bool:
    """Check whether θ carries over between settings, within levels of the modifiers.

    That holds when they d-separate the switch from the setting. Needs networkx.

    Parameters
    ----------
    graph : networkx.DiGraph or list of (cause, effect)
    switch, setting : node or list of nodes
    modifiers : node or list of nodes

    Returns
    -------
    bool

    Examples
    --------
    >>> arrows = [("country", "ancestry"), ("ancestry", "gene"), ("country", "diet")]
    >>> srr.mechanisms.separates(arrows, "gene", "country", ["ancestry"])
    True
    """
    networkx, graph, (switches, settings, given) = _read(graph, switch, setting, modifiers)
    if given & (switches | settings):
        raise InputError("The modifiers must not hold the switch or the setting. Take them out.")
    return bool(networkx.is_d_separator(graph, switches, settings, given))


def minimal_modifiers(graph: Any, switch: Any, setting: Any, measured: Any = None) -> set[Hashable]:
    """Find modifiers that separate the switch from the setting, with none to spare.

    Parameters
    ----------
    graph, switch, setting
        As in `separates`.
    measured : list of nodes, optional
        The nodes that may be used; by default all. Leave out whatever treatment affects.

    Returns
    -------
    set

    Raises
    ------
    InputError
        If no set of measured nodes will do.

    Examples
    --------
    >>> arrows = [("country", "ancestry"), ("ancestry", "gene"), ("country", "diet")]
    >>> srr.mechanisms.minimal_modifiers(arrows, "gene", "country")
    {'ancestry'}
    """
    networkx, graph, (switches, settings, allowed) = _read(
        graph, switch, setting, [] if measured is None else measured
    )
    allowed = (set(graph) if measured is None else allowed) - switches - settings
    found = networkx.find_minimal_d_separator(graph, switches, settings, restricted=allowed)
    if found is None:
        raise InputError(
            "No set of measured nodes separates the switch from the setting, so θ need not carry "
            "over. Measure what links them, or use srr.sensitivity."
        )
    return set(found)
