"""The line with a continuous level and no feedback, as means of the rewards that the finite chain has."""

import itertools
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ...mechanics.fluid import Matrix, solve_fluid
from .dynamics import DOWN, EMPTY, FULL, GOOD, INSIDE, Machine, speeds


def fluid_means(machines: Sequence[Machine], size: Fraction) -> dict[str, Any]:
    """Return the means for a buffer of a finite, positive size, in rationals of many more digits than a double's."""
    pairs = list(itertools.product(*(machine.conditions for machine in machines)))
    places = (INSIDE, EMPTY, FULL)
    speed = np.array([[speeds(machines, place, pair) for pair in pairs] for place in places])
    inside, empty, full = (_generator(machines, pairs, table) for table in speed)
    fluid = solve_fluid(speed[0] @ (1, -1), size, inside=inside, empty=empty, full=full)
    mass, conditions = np.array([fluid.inside, fluid.empty, fluid.full]), np.array(pairs)
    output = (mass[:, :, None] * speed).sum(axis=0)
    return {
        "throughput": output[:, 1].sum(),
        "outputs": output.sum(axis=0),
        "good_outputs": np.where(conditions == GOOD, output, 0).sum(axis=0),
        "buffer_levels": np.array([fluid.level]),
        "down_probabilities": np.where(conditions == DOWN, mass.sum(axis=0)[:, None], 0).sum(axis=0),
    }


def unlimited_means(machines: Sequence[Machine]) -> dict[str, Any]:
    """Return the exact means for an infinite buffer, where the machine that makes less on its own sets the pace."""
    yields = np.array([m.stop / (m.stop + m.slip) if m.slip else Fraction(1) for m in machines])
    alone = (m.speed / (1 + good * (m.failure + m.slip) / m.repair) for m, good in zip(machines, yields, strict=True))
    throughput = min(alone)
    return {"throughput": throughput, "outputs": np.array([throughput] * 2), "good_outputs": throughput * yields}


def _generator(machines: Sequence[Machine], pairs: list[tuple[int, ...]], speed: Matrix) -> Matrix:
    generator = np.full((len(pairs), len(pairs)), Fraction(0))
    for (row, pair), (k, machine) in itertools.product(enumerate(pairs), enumerate(machines)):
        for condition, rate in enumerate(machine.changes(pair[k], speed[row, k])):
            if rate:
                generator[row, pairs.index((*pair[:k], condition, *pair[k + 1 :]))] += rate
                generator[row, row] -= rate
    return generator
