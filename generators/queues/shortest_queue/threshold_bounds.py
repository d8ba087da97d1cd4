"""The waits of unlimited queues, between two bound models whose thresholds grow until they agree.

References
----------
Van Houtum, Adan, Wessels and Zijm, "Performance analysis of parallel identical machines with a generalized shortest
queue arrival mechanism".
"""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from markovflow.errors import show
from markovflow.modeling.fixed_point import Run, Settled

from .model import ShortestQueue
from .search import Search
from .streams import overloaded_servers, streams_of

_MOST_LINKS = 20_000
"""With more pairs of a stream and a server, checking stability is slow, and the search refuses so many servers."""


def approximate(model: ShortestQueue, run: Run) -> Settled:
    """Return the midpoints, the two ends and the last thresholds. A server without work is left out, and gets 0."""
    rates = model.service_rates
    run.assume(len(set(rates)) == 1, "equal service rates", f"service_rates is {show(list(rates))}")
    run.assume(model.bound == "none", "no bound, as it chooses its own thresholds", f"bound is {model.bound!r}")
    _require_stable(model, run)

    # A server without work stays empty, so a type that may use one never waits.
    working, eligible = model._working(), model._eligible()
    numbers = {server: number for number, server in enumerate(working)}
    kinds = [kind for kind, servers in enumerate(eligible) if numbers.keys() >= set(servers)]
    core = ShortestQueue(
        service_rates=rates[: len(working)],
        arrival_rates=[model.arrival_rates[kind] for kind in kinds],
        eligible_servers=[[numbers[server] for server in eligible[kind]] for kind in kinds],
        capacity=1,
    )
    ends, thresholds = np.zeros((2, len(eligible))), np.zeros(len(rates), np.int64)
    last, steps = Search(core, run).finish()
    ends[:, kinds], thresholds[working] = (last.lower, last.upper), last.thresholds

    shares = np.array(model.arrival_rates) / math.fsum(model.arrival_rates)
    measures: dict[str, Any] = {}
    for prefix, waits in (("", ends.mean(axis=0)), ("lower_", ends[0]), ("upper_", ends[1])):
        measures |= {f"{prefix}mean_waits": waits, f"{prefix}mean_wait": shares @ waits}
    return Settled(measures | {"thresholds": thresholds}, steps)


def _require_stable(model: ShortestQueue, run: Run) -> None:
    streams = streams_of(model)
    if sum(map(len, streams)) > _MOST_LINKS:
        return
    servers = overloaded_servers(streams)
    rates = {
        kind: rate
        for kind, (rate, used) in enumerate(zip(model.arrival_rates, model._eligible(), strict=True))
        if rate and servers.issuperset(used)
    }
    run.assume(
        not servers,
        "unlimited queues that are stable",
        f"the types {_listed(rates)} bring {math.fsum(rates.values()):.12g} jobs per unit of time, and their "
        f"servers {_listed(servers)} can finish only {len(servers) * model.service_rates[0]:.12g}",
    )


def _listed(numbers: Collection[int]) -> str:
    return f"[{', '.join(map(str, sorted(numbers)[:40]))}{', ...' * (len(numbers) > 40)}]"
