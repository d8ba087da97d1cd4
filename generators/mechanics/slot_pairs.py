"""The synchronous line of two machines with several modes of failure, as the slotted decompositions solve it."""

from typing import NamedTuple

import numpy as np

from markovflow.arrays import Floats

from .levels import FALL, RISE, STAY, level_means


class Pair(NamedTuple):
    """Each machine is its modes' failure probabilities followed by their repair probabilities."""

    upstream: Floats
    downstream: Floats
    throughput: float
    level: float
    starved: Floats  # the chance of an empty buffer, by the upstream machine's condition: up, or down in each mode
    blocked: Floats  # the chance of a full one, by the downstream machine's


def solve_pair(upstream: Floats, downstream: Floats, size: int) -> Pair:
    """Solve the line that starts empty."""
    first, second = _slot(upstream), _slot(downstream)
    ups, downs = first.shape[1], second.shape[1]
    if size > 1 and not first[0, 0].any() and not second[0, 0].any():  # without failures, the level stays at 1
        return Pair(upstream, downstream, 1.0, 1.0, np.zeros(ups), np.zeros(downs))
    # By the first machine's way through the slot and the second's: it is down, it makes a part, or it has no work.
    both = (first[:, None, :, None, :, None] * second[None, :, None, :, None, :]).reshape(3, 3, ups * downs, -1)
    moves = np.zeros((3, 3, ups * downs, ups * downs))
    moves[0, STAY], moves[0, RISE] = both[0, 2], both[1, 2]
    moves[1, FALL], moves[1, STAY], moves[1, RISE] = both[0, 1], both[0, 0] + both[1, 1], both[1, 0]
    moves[2, FALL], moves[2, STAY] = both[2, 1], both[2, 0]
    rewards, phases = np.zeros((3, ups * downs, 1 + ups + downs)), np.arange(ups * downs)
    rewards[1:, :, 0] = second[1, phases % downs, 0]
    rewards[0, phases, 1 + phases // downs] = rewards[2, phases, 1 + ups + phases % downs] = 1
    means = level_means(moves, rewards, np.array([1, size - 1, 1]))
    return Pair(upstream, downstream, means[0], means[-1], means[1 : 1 + ups], means[1 + ups : -1])


def _slot(machine: Floats) -> Floats:
    """Return the changes of condition that end down, those that end with a part made, and those without work."""
    modes = len(machine) // 2
    failures, repairs, down = machine[:modes], machine[modes:], np.arange(1, modes + 1)
    ways = np.zeros((3, modes + 1, modes + 1))
    ways[0, 0, 1:], ways[0, down, down] = failures, 1 - repairs
    ways[1, 0, 0], ways[1, 1:, 0] = 1 - failures.sum(), repairs
    ways[2, 1:], ways[2, 0, 0] = ways[0, 1:] + ways[1, 1:], 1
    return ways
