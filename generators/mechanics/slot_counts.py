"""Count the states of a slotted line with failures, without listing them.

The states counted are those that some slot can lead to. That is decided machine by machine, keeping all the
*histories* that the line so far allows. Only a buffer's ends matter, so one of 4 places stands for any longer one.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence

from markovflow.statespace.description import Size

from .slots import UP, Condition

_NOTHING = -1
_LONG = 4

Levels = tuple[int, ...]
Histories = frozenset[tuple[int, tuple[bool, ...]]]
"""What a machine may have moved in the last slot (a product, or _NOTHING), with the products that it then had."""


def count_slotted(machines: Sequence[Sequence[Condition]], gaps: Sequence[Sequence[int]], products: int) -> Size:
    """Return the size of a line whose ``gaps`` hold a capacity for each product."""
    gaps = _usable(machines, gaps)
    modes = [len(rows[UP].keys() - {UP}) for rows in machines]
    supply, many = (True,) * products, 2 if products == 1 else 1  # the next machine tells no higher levels apart
    first: Histories = frozenset((moved, supply) for moved in range(_NOTHING, products))
    counts = {(first, (1,) * products): (1.0, 1.0)}  # by histories and levels before a machine: states, transitions
    for machine, options in enumerate(_levels_after(modes, gaps, products)):
        sizes = tuple(min(size, _LONG) for size in gaps[machine]) if machine < len(gaps) else None
        onward: dict[tuple[Histories, Levels], tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
        for ((histories, before), (states, transitions)), (after, copies) in itertools.product(counts.items(), options):
            if products == 1 and not modes[machine] and before[0] > 1 and sizes and after[0] < sizes[0] - 1:
                continue  # parts pile up before a reliable machine only while it is held back
            choices = sum(before[k] > 0 and (not sizes or after[k] < sizes[k]) for k in range(products))
            for down, kinds in enumerate((1, modes[machine])):
                if kinds and (possible := _histories_after(histories, bool(down), after, sizes)):
                    outcomes = choices + (1 if down else modes[machine]) if choices else 1
                    key, weight = (possible, tuple(min(level, many) for level in after)), kinds * copies
                    onward[key] = onward[key][0] + states * weight, onward[key][1] + transitions * weight * outcomes
        counts = onward
        if math.isinf(sum(transitions for _, transitions in counts.values())):
            return Size(math.inf, 1.0)
    states, transitions = map(sum, zip((1.0, 1.0), *counts.values(), strict=True))  # with the start
    return Size(states, transitions / states)


def _usable(machines: Sequence[Sequence[Condition]], gaps: Sequence[Sequence[int]]) -> list[Sequence[int]]:
    """Shorten the buffers that get a part in at most every second slot, and can lose one in at least every second."""
    halves = [UP not in rows[UP] or sum(gap) == 1 for rows, gap in zip(machines, gaps, strict=False)]
    modes = [rows[UP].keys() - {UP} for rows in machines]
    brisk = [
        all(rows[mode].keys() == {UP} for mode in modes[index]) and not (1 in gap and any(modes[index:]))
        for index, (rows, gap) in enumerate(zip(machines, [*gaps, ()], strict=True))
    ]
    return [
        [min(size, 3) for size in gap] if any(halves[: index + 1]) and all(brisk[index + 1 :]) else gap
        for index, gap in enumerate(gaps)
    ]


def _levels_after(modes: Sequence[int], gaps: Sequence[Sequence[int]], products: int) -> list[list[tuple[Levels, int]]]:
    """Return, for each machine, the levels that can be after it, each with the number of levels that it stands for."""
    # A machine is steady if it never fails and can fill the buffer after it in every slot.
    steady = [
        not failing and all(size > 1 for k, size in enumerate(gap) if gaps[0][k])
        for failing, gap in zip(modes, [*gaps, ()], strict=True)
    ]
    found, reached = [], [True] * products
    for index, gap in enumerate(gaps):
        reached = [so_far and size > 0 for so_far, size in zip(reached, gap, strict=True)]
        ranges = (range(min(size, _LONG) + 1 if used else 1) for used, size in zip(reached, gap, strict=True))
        # Steady machines at the start never let a buffer run dry, and at the end never leave a part waiting.
        least, most = all(steady[: index + 1]), 1 if all(steady[index + 1 :]) else math.inf
        found.append(
            [
                (levels, math.prod(max(size - 3, 1) for level, size in zip(levels, gap, strict=True) if level == 2))
                for levels in itertools.product(*ranges)
                if least <= sum(levels) <= most
            ]
        )
    return [*found, [((0,) * products, 1)]]


@functools.cache
def _histories_after(histories: Histories, down: bool, levels: Levels, sizes: Levels | None) -> Histories:
    """Return the next machine's histories, given this one's, its condition and the buffers between (None: the exit)."""
    found, products = set(), range(len(levels))
    for (moved, had), taken in itertools.product(histories, range(_NOTHING, len(levels))):
        earlier = [levels[k] - (moved == k) + (taken == k) if sizes else 0 for k in products]
        if sizes and not all(0 <= earlier[k] <= sizes[k] for k in products):
            continue
        possible = [k for k in products if had[k] and (not sizes or earlier[k] < sizes[k])]
        if (bool(possible) == down) if moved == _NOTHING else (moved in possible and not down):
            found.add((taken, tuple(level > 0 for level in earlier)))
    return frozenset(found)
