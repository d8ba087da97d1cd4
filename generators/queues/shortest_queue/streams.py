"""What the streams of jobs say about a system with equal servers: whether it is stable, and which servers are alike."""

import math
from collections import defaultdict
from fractions import Fraction

from markovflow.modeling.phase_type import decimal_value

from .model import ShortestQueue

Streams = dict[frozenset[int], Fraction]


def streams_of(model: ShortestQueue) -> Streams:
    """Return the load, in servers, that comes to each set of servers."""
    streams: Streams = defaultdict(Fraction)
    for rate, servers in zip(model.arrival_rates, model._eligible(), strict=True):
        if rate:
            streams[frozenset(servers)] += decimal_value(rate) / decimal_value(model.service_rates[0])
    return dict(streams)


def overloaded_servers(streams: Streams) -> set[int]:
    """Return some servers that cannot keep up with the jobs that have no other, or none if the system is stable.

    They are the near side of a minimum cut between streams and servers. The flows are integers, and each stream brings
    a little more than it has, so that a load of exactly 1 counts as too much.
    """
    import networkx as nx

    unit = math.lcm(*(load.denominator for load in streams.values())) * (len(streams) + 1)
    graph = nx.DiGraph()
    for servers, load in streams.items():
        graph.add_edge("arrivals", servers, capacity=int(load * unit) + 1)
        graph.add_edges_from((servers, server) for server in servers)
    graph.add_edges_from(((server, "departures") for server in set[int]().union(*streams)), capacity=unit)
    near, _ = nx.minimum_cut(graph, "arrivals", "departures")[1]
    return {node for node in near if isinstance(node, int)}


def alike_servers(streams: Streams) -> list[list[int]]:
    """Return the servers that get work, in groups within which any two can swap places without changing a stream."""
    groups: list[list[int]] = []
    for server in sorted(set[int]().union(*streams)):
        for group in groups:
            pair = {group[0], server}
            if all(streams.get(used ^ pair) == load for used, load in streams.items() if len(used & pair) == 1):
                group.append(server)
                break
        else:
            groups.append([server])
    return groups
