"""Chains to and from NetworkX graphs."""

from typing import Any

import networkx
import numpy as np

from markovflow.chain import Chain
from markovflow.errors import ModelError, show, suggest
from markovflow.io.reading import Listing
from markovflow.io.writing import sources_of
from markovflow.modeling import checks
from markovflow.resources import require_memory
from markovflow.statespace.forms import Form, default_variables, names_of, rows_of, space_of_rows
from markovflow.transition_list import TransitionList, time_kind


def graph_of(chain: Chain) -> Any:
    """Do the work of ``Chain.to_networkx``."""
    require_memory(500 * chain.size + 400 * chain.transitions, "a NetworkX graph", "work with chain.generator")
    nodes, matrix = chain._nodes(0, chain.size), chain._with_loops()
    if len(set(nodes) - {None}) < chain.size:  # None cannot be a node, and a file may give two states the same values
        nodes = list(range(chain.size))
    graph = networkx.DiGraph(time=chain.time, variables=chain.variables)
    if isinstance(chain.initial, int):
        graph.graph["initial"] = nodes[chain.initial]
    graph.add_nodes_from(nodes)
    ends = (map(nodes.__getitem__, states.tolist()) for states in (sources_of(matrix), matrix.indices))
    graph.add_weighted_edges_from(zip(*ends, matrix.data.tolist(), strict=True))
    return graph


def chain_of(graph: Any, weight: str | None, time: Any, normalize: Any) -> Chain:
    """Do the work of ``Chain.from_networkx``."""
    if not isinstance(graph, networkx.Graph) or not len(graph):
        raise ModelError(f"graph is {show(graph)}; give a NetworkX graph with at least one node")
    nodes, normalize = list(graph), checks.flag(normalize, "normalize")
    found = _edges(graph, {node: index for index, node in enumerate(nodes)}, weight)
    if time is None and normalize:
        time = "discrete"
    elif time is None and graph.graph.get("time") in ("continuous", "discrete"):
        time = graph.graph["time"]
    elif time is None:
        time = found.sums_suggest()
        if time is None:
            raise ModelError(
                "the weights out of most nodes sum to about 1, but not out of all; for rounded probabilities pass "
                'normalize=True, and for rates time="continuous"'
            )
    listing = Listing(found, time_kind(time), normalize, lambda state: f"node {show(nodes[state])}")
    if "initial" in graph.graph and graph.graph["initial"] in graph:
        listing.sets["init"] = np.arange(len(nodes)) == nodes.index(graph.graph["initial"])
    variables, given = default_variables(nodes[0]), graph.graph.get("variables")
    if isinstance(given, tuple) and all(isinstance(name, str) for name in given) and len(set(given)) == len(variables):
        variables = given
    rows = rows_of(nodes)
    if rows is None:
        return listing.chain(names=names_of(nodes, variables))
    return listing.chain(space=space_of_rows(variables, rows), form=Form.of(nodes[0]))


def _edges(graph: Any, indices: dict[Any, int], weight: str | None) -> TransitionList:
    pairs, values = [], []
    for source, target, data in graph.edges(data=True):
        value = 1.0 if weight is None else data.get(weight)
        if type(value) is not float or not 0 <= value < np.inf:
            edge = f"the edge from {show(source)} to {show(target)}"
            if value is None:
                cure = suggest(weight, map(str, data)) if data else "pass weight=None to give every edge the weight 1"
                raise ModelError(f"{edge} has no attribute {show(weight)} to be its weight; {cure}")
            value = checks.number(value, f"the weight of {edge}")
            if value < 0:
                raise ModelError(f"the weight of {edge} is {value}; it must not be negative")
        pair = (indices[source], indices[target])
        both_ways = not graph.is_directed() and pair[0] != pair[1]
        pairs += [pair, pair[::-1]] if both_ways else [pair]
        values += [value] * (1 + both_ways)
    sources, targets = np.array(pairs, np.int64).reshape(-1, 2).T
    return TransitionList(len(indices), sources, targets, np.array(values, np.float64))
