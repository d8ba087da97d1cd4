"""One base's parameters, and the number of states that some bases have together."""

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

from markovflow.modeling.phase_type import FINISH, PhaseType


class Base(NamedTuple):
    """One base. ``transport`` is None for no delay."""

    machines: int
    spares: int
    failure_rate: float
    local_probability: float
    repair_rate: float
    repairmen: int
    transport: PhaseType | None

    @property
    def owned(self) -> int:
        """The machines that belong to the base, spares included."""
        return self.machines + self.spares

    @property
    def transport_rate(self) -> float:
        """The rate at which one shipment arrives, or 0 for no delay."""
        return float(dict(self.transport.phases.steps[0])[FINISH]) if self.transport else 0.0

    @property
    def repairs(self) -> bool:
        """Whether machines are ever repaired here."""
        return self.failure_rate > 0 and self.local_probability > 0

    @property
    def orders(self) -> bool:
        """Whether it ever orders from the depot."""
        return self.failure_rate > 0 and self.local_probability < 1

    @property
    def awaits(self) -> bool:
        """Whether machines are ever on their way to it."""
        return self.orders and self.transport is not None


def count_states(bases: Sequence[Base], depot_spares: int, listed: bool) -> float:
    """Return the number of states; ``listed`` says whether the sequence of the waiting orders is part of them."""
    ordering = [base for base in bases if base.orders]
    if listed:
        longest = sum(base.owned for base in ordering)
        if math.lgamma(longest + 1) - sum(math.lgamma(base.owned + 1) for base in ordering) > 1000:
            return math.inf
        count = _with_sequences(ordering)
    else:
        count = math.prod(_ways(base, base.owned, 1) for base in ordering)
    if ordering:
        count += depot_spares * math.prod(_ways(base, base.owned) for base in ordering)
    count *= math.prod(_ways(base, base.owned) for base in bases if not base.orders)
    return float(count) if count <= sys.float_info.max else math.inf


def _ways(base: Base, machines: int, further: int = 0) -> int:
    """Return the ways for some machines to be good, in local repair, in transit or in one of some further places."""
    places = base.repairs + base.awaits + further
    return math.comb(machines + places, places)


def _with_sequences(bases: Sequence[Base]) -> int:
    """Return the states with no spare at the depot, by merging one base's orders after another into the sequence."""
    *others, largest = sorted(bases, key=lambda base: base.owned)
    by_length = [1]
    for base in others:
        longer = [0] * (len(by_length) + base.owned)
        for orders in range(base.owned + 1):
            ways = _ways(base, base.owned - orders)
            for length, count in enumerate(by_length):
                longer[length + orders] += count * ways
                ways = ways * (length + orders + 1) // (length + 1)
        by_length = longer
    # Each gap in the others' sequence is one more place for the machines of the largest base.
    return sum(count * _ways(largest, largest.owned, length + 1) for length, count in enumerate(by_length))
