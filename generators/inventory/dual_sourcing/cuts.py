"""Where an endless chain is cut, and the most that this changes.

The shortfall V is the base stock less the stock after the lots have arrived. With demand D and capacity C it moves to
``clip(V + D - C, 0, depth)``. A cut lowers the depth, or leaves out the rarest Poisson demands. Each is placed so that
the true and the cut stock, driven by the same demands, differ in the long run by at most ``NEGLIGIBLE`` on average
(times the mean demand, if that is below 1). docs/families/dual_sourcing.md has the proof.

References
----------
Kingman, "A martingale inequality in the theory of queues".
"""

import bisect
import math
from collections.abc import Sequence
from typing import NamedTuple

from markovflow.errors import StateLimitError

from .demand import Demand, Listed

_RARITY = 46
NEGLIGIBLE = math.exp(-_RARITY)

_DEEPEST_KEPT = 5000
"""A threshold that gives at most this depth is never cut."""

_RATES = [2 ** (step / 64) for step in range(6 * 64, -44 * 64, -1)]
"""The rates of decay that are tried, the fastest first."""


class Cut(NamedTuple):
    """The chain's demands and its deepest shortfall. ``error`` bounds the mean distance from the true stock."""

    sizes: Sequence[int]
    depth: int
    error: float


def cut_of(demand: Demand, capacity: int, depth: int | None) -> Cut:
    """Return the finite chain for a model whose shortfall ends at ``depth``, or nowhere."""
    if isinstance(demand, Listed) and demand.values[-1] <= capacity:
        return Cut(demand.values, 0, 0.0)
    scale, cuts = min(float(demand.mean), 1.0), 0
    rarity = _RARITY - math.log(scale)
    if demand.mean < capacity and (depth is None or depth > _DEEPEST_KEPT):
        enough = _sufficient_depth(demand, capacity, rarity)
        if enough is not None and (depth is None or enough < depth):
            depth, cuts = enough, 1
    if depth is None:
        raise StateLimitError(
            f"the mean demand is only {float(capacity - demand.mean):.2g} below capacity, so the backlog spreads over "
            "more than 1e+14 states; raise capacity, or give a threshold"
        )
    if isinstance(demand, Listed):
        return Cut(demand.values, depth, cuts * scale * NEGLIGIBLE)
    largest = 8 * float(demand.mean) + 1000  # no demand that is kept is larger
    memory = 4 * (depth + capacity + largest) ** 2 if depth else 0
    sizes = demand.sizes(rarity + math.log(3 * largest * (1 + memory)))
    return Cut(sizes, depth, (cuts + 1) * scale * NEGLIGIBLE)


def _sufficient_depth(demand: Demand, capacity: int, rarity: float) -> int | None:
    """Return a depth that lowers the mean shortfall by less than ``exp(-rarity)``, unless that is astronomical."""
    found = bisect.bisect_left(_RATES, True, key=lambda rate: demand.decays(rate, capacity))
    if found == len(_RATES):
        return None
    rate = _RATES[found]  # bisection returns only a place that it has tested
    reach, spare = -1 / math.expm1(-rate), float(capacity - demand.mean)

    def suffices(depth: int) -> bool:
        return rate * (depth + 1) - math.log(reach * (depth + capacity + reach) / spare) >= rarity + 1  # 1 for rounding

    depths = range(4 * 10**15)
    depth = bisect.bisect_left(depths, True, key=suffices)
    return depth if depth in depths else None
