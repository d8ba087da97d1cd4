"""Gauss-Seidel sweeps on the balance equations. They keep every weight positive and locally consistent."""

import numpy as np

from markovflow.arrays import Floats, Indices
from markovflow.compiler import kernel
from markovflow.sparse import Rates

FLOOR = 1e-200
"""No weight falls below this, so that ratios of weights stay defined."""


def relax(incoming: Rates, exits: Floats, x: Floats, sweeps: int) -> Floats:
    """Sweep ``x`` forward and back so many times, in place, and normalise it."""
    for _ in range(sweeps):
        _sweep(*incoming, exits, x)
        x *= 1 / x.sum()
    return x


def first_guess(incoming: Rates, exits: Floats, sweeps: int) -> Floats:
    """Return a distribution that at least leans the right way."""
    return relax(incoming, exits, np.maximum(exits.min() / exits, FLOOR), sweeps)


@kernel
def _sweep(indptr: Indices, sources: Indices, rates: Floats, exits: Floats, x: Floats) -> None:
    size = x.size
    for step in range(2 * size):
        state = np.uint64(step if step < size else 2 * size - 1 - step)
        inflow = 0.0
        for k in range(indptr[state], indptr[state + np.uint64(1)]):
            inflow += x[sources[k]] * rates[k]
        x[state] = min(max(inflow * (1 / exits[state]), FLOOR), 1 / FLOOR)
