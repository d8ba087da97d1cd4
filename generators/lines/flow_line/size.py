"""Count a flow line's states without listing them."""

from collections.abc import Sequence

import numpy as np

from ...mechanics.stations import Station, multisets


def count_states(
    stations: Sequence[Station], capacities: Sequence[int], *, saturated: bool, before_service: bool, ageing: bool
) -> float:
    """Return the number of states that obey the blocking rules; nearly all of them can be reached.

    Going up the line, ``ways[f]`` counts the states from a station on in which that station has ``f`` free places.
    Its last entry stands for more places than the station before it has servers.
    """
    ways = np.zeros(stations[-1].servers + 2)
    ways[-1] = 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        for index in reversed(range(len(stations))):
            station, servers = stations[index], stations[index].servers
            busy = multisets(station.phases * station.healths, servers)
            # A server that fails only at work is up while it is empty or blocked.
            resting = multisets(station.healths if ageing else station.up_phases, servers)
            at_least = np.cumsum(ways[::-1])[::-1]
            unblocked = busy * (at_least[: servers + 1] if before_service else at_least[0])
            blocking = busy * (ways[: servers + 1] if before_service else ways[0])
            holding = unblocked + np.convolve(blocking, np.append(0.0, resting[1:]))[: servers + 1]
            by_empty = holding[::-1] * resting
            if index == 0:
                total = by_empty[0] if saturated else by_empty[0] * capacities[0] + by_empty.sum()
                break
            # Parts wait only while no server is empty.
            room, top = capacities[index], stations[index - 1].servers + 1
            ways = np.zeros(top + 1)
            ways[: min(room, top)] = by_empty[0]
            ways[top] = by_empty[0] * max(room - top, 0)
            np.add.at(ways, np.minimum(room + np.arange(servers + 1), top), by_empty)
    return float(np.inf if np.isnan(total) else np.rint(total))
