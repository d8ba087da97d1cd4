"""A polling table that visits each queue about as often as the square-root rule asks, at nearly even intervals."""

from collections.abc import Sequence

import numpy as np

_ENTRIES_PER_QUEUE = 5


def golden_ratio_table(weights: Sequence[float]) -> tuple[int, ...]:
    """Return a table with each queue's entries in proportion to its weight, and at least one."""
    count, length = len(weights), _ENTRIES_PER_QUEUE * len(weights)
    quotas = np.round(length * np.array(weights) / sum(weights), 9)  # rounding errors must not break ties
    entries = quotas.astype(np.int64)
    entries[np.argsort(entries - quotas, kind="stable")[: length - entries.sum()]] += 1
    for queue in np.flatnonzero(entries == 0):
        entries[entries.argmax()] -= 1
        entries[queue] = 1
    if (entries == _ENTRIES_PER_QUEUE).all():
        return tuple(range(count))
    turns = np.arange(1, length + 1) * (np.sqrt(5) - 1) / 2 % 1
    return tuple(np.repeat(np.arange(count), entries)[np.argsort(turns)].tolist())
