"""The incomplete factorisation that changes only the diagonal, applied with Eisenstat's trick.

Write -Q, or its transpose, as D - L - U. The preconditioner is (P - L) P^-1 (P - U), with pivots P that make its
diagonal equal to D. This is ILU(0) wherever no two steps have a shortcut. It needs no copy of the matrix, and one
pass over the matrix gives both the preconditioning and the product.

References
----------
Eisenstat, "Efficient implementation of a class of preconditioned conjugate gradient methods".
"""

from typing import NamedTuple

import numpy as np

from markovflow.arrays import Floats, Indices
from markovflow.compiler import inline, kernel
from markovflow.intrinsics import fma
from markovflow.sparse import Rates


class Ilu(NamedTuple):
    """One side's system. Row i has its part of L from ``indptr[i]``, and its part of U from ``middles[i]``."""

    indptr: Indices
    middles: Indices
    indices: Indices
    data: Floats
    diagonal: Floats
    inverse_pivots: Floats

    def prepare(self, vector: Floats) -> None:
        _prepare(self, vector)

    def apply(self, vector: Floats, step: Floats, image: Floats) -> None:
        _apply(self, vector, step, image)


def factorise_both(outgoing: Rates, incoming: Rates, exits: Floats) -> tuple[Ilu, Ilu]:
    """Return the systems for a row vector times -Q and for -Q times a column vector. They share their pivots."""
    size = exits.size
    inverse_pivots = np.empty(size)
    left, right = (
        Ilu(side.indptr, np.empty(size, np.uint32), side.indices, side.data, exits, inverse_pivots)
        for side in (incoming, outgoing)
    )
    _factorise(left, right)
    return left, right


@kernel
def _factorise(left: Ilu, right: Ilu) -> None:
    for state in range(left.diagonal.size):
        into, out = left.indptr[state], right.indptr[state]
        pivot = left.diagonal[state]
        while out < right.indptr[state + 1] and right.indices[out] < state:
            other = right.indices[out]
            while into < left.indptr[state + 1] and left.indices[into] < other:
                into += np.uint32(1)
            if into < left.indptr[state + 1] and left.indices[into] == other:
                pivot -= right.data[out] * (left.data[into] * left.inverse_pivots[other])
            out += np.uint32(1)
        while into < left.indptr[state + 1] and left.indices[into] < state:
            into += np.uint32(1)
        left.middles[state], right.middles[state] = into, out
        # Q is singular, so a pivot can vanish where the factorisation is nearly complete.
        left.inverse_pivots[state] = 1 / max(pivot, 1e-6 * left.diagonal[state])


@inline
def add_lower(system: Ilu, state: int, x: Floats, total: float) -> float:
    """Return ``total`` plus an entry of L x."""
    for k in range(system.indptr[state], system.middles[state]):
        total = fma(system.data[k], x[system.indices[k]], total)
    return total


@inline
def add_upper(system: Ilu, state: int, x: Floats, total: float) -> float:
    """Return ``total`` plus an entry of U x. The nearest column, whose entry was computed last, is read last."""
    k, middle = np.uint64(system.indptr[state + 1]), np.uint64(system.middles[state])
    while k > middle:
        k -= np.uint64(1)
        total = fma(system.data[k], x[system.indices[k]], total)
    return total


@kernel
def _prepare(system: Ilu, vector: Floats) -> None:
    for state in range(vector.size):
        vector[state] = add_lower(system, state, vector, vector[state]) * system.inverse_pivots[state]
    for state in range(vector.size):
        vector[state] /= system.inverse_pivots[state]


@kernel
def _apply(system: Ilu, vector: Floats, step: Floats, image: Floats) -> None:
    size = vector.size
    for state in range(size - 1, -1, -1):
        step[state] = add_upper(system, state, step, vector[state]) * system.inverse_pivots[state]
    for state in range(size):
        inverse = system.inverse_pivots[state]
        total = add_lower(system, state, image, fma(system.diagonal[state], step[state], vector[state]))
        image[state] = fma(total, inverse, -2 * step[state])
    for state in range(size):
        image[state] = (image[state] + step[state]) / system.inverse_pivots[state]
