"""Choosing effect modifiers from a causal graph."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from switchrr.errors import InputError, ModelWarning, listing, require, show, suggestion, warn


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


def _independent_of(
    switches: set[Hashable], settings: set[Hashable], causes: set[Hashable]
) -> set[Hashable]:
    """The nodes that the modifiers must separate the switch from."""
    if causes & switches:
        raise InputError("other_causes are the causes beside the switch. Take the switch out.")
    return settings | causes


def _warn_of_unnamed_causes(
    networkx: Any,
    graph: Any,
    switches: set[Hashable],
    settings: set[Hashable],
    given: set[Hashable],
) -> None:
    """Warn of nodes that could be other causes of the event, and are still linked to the switch."""
    # What leads to the switch alone, or follows from it, is part of its own mechanism.
    related = set().union(
        *(networkx.ancestors(graph, each) | networkx.descendants(graph, each) for each in switches)
    )
    linked = [
        node
        for node in graph
        if node not in related | switches | settings | given
        and not networkx.is_d_separator(graph, switches, {node}, given)
    ]
    if linked:
        warn(
            ModelWarning(
                f"The switch is linked to {listing(linked)}. If that is another cause of the "
                "event, θ does not carry over with these modifiers. Name such nodes in "
                "other_causes=, or pass other_causes=[] if the graph has none."
            )
        )


def separates(
    graph: Any, switch: Any, setting: Any, modifiers: Any = (), *, other_causes: Any = None
) -> bool:
    """Check whether θ carries over between settings, within levels of the modifiers.

    That holds when the modifiers d-separate the switch both from the setting and from the other
    causes of the event. Needs networkx.

    Parameters
    ----------
    graph : networkx.DiGraph or list of (cause, effect)
    switch, setting : node or list of nodes
    modifiers : node or list of nodes
    other_causes : node or list of nodes, optional
        What brings the event about without the switch, and so sets the baseline risk. If this is
        left out, there is a warning when the switch is linked to a node that could be such a cause.

    Returns
    -------
    bool

    Examples
    --------
    >>> arrows = [("country", "ancestry"), ("ancestry", "gene"), ("country", "diet")]
    >>> srr.mechanisms.separates(arrows, "gene", "country", ["ancestry"], other_causes="diet")
    True
    """
    networkx, graph, (switches, settings, given, causes) = _read(
        graph, switch, setting, modifiers, [] if other_causes is None else other_causes
    )
    if given & (switches | settings):
        raise InputError("The modifiers must not hold the switch or the setting. Take them out.")
    others = _independent_of(switches, settings, causes) - given
    is_separated = bool(networkx.is_d_separator(graph, switches, others, given))
    if is_separated and other_causes is None:
        _warn_of_unnamed_causes(networkx, graph, switches, settings, given)
    return is_separated


def minimal_modifiers(
    graph: Any, switch: Any, setting: Any, measured: Any = None, *, other_causes: Any = None
) -> set[Hashable]:
    """Find modifiers within which θ carries over, with none to spare.

    Parameters
    ----------
    graph, switch, setting, other_causes
        As in `separates`.
    measured : list of nodes, optional
        The nodes that may be used; by default all but the other causes. Leave out whatever
        treatment affects.

    Returns
    -------
    set

    Raises
    ------
    InputError
        If no set of measured nodes will do.

    Examples
    --------
    >>> arrows = [("atopy", "allergy"), ("atopy", "bee sting"), ("country", "bee sting")]
    >>> srr.mechanisms.minimal_modifiers(arrows, "allergy", "country", other_causes="bee sting")
    {'atopy'}
    """
    networkx, graph, (switches, settings, allowed, causes) = _read(
        graph, switch, setting, *([] if each is None else each for each in (measured, other_causes))
    )
    others = _independent_of(switches, settings, causes)
    allowed = (set(graph) if measured is None else allowed) - switches - others
    separator = networkx.find_minimal_d_separator(graph, switches, others, restricted=allowed)
    if separator is None:
        raise InputError(
            "No set of measured nodes separates the switch from the setting"
            f"{' and the other causes' if causes else ''}, so θ need not carry over. Measure what "
            "links them, or use srr.sensitivity."
        )
    if other_causes is None:
        _warn_of_unnamed_causes(networkx, graph, switches, settings, set(separator))
    return set(separator)
