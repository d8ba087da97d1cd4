"""A chain's matrix as sweeps read it: -Q = D - L - U, and the same for its transpose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from markovflow.arrays import Floats, Indices
from markovflow.compiler import inline, kernel
from markovflow.intrinsics import fma
from markovflow.sparse import Rates


class Split(NamedTuple):
    """Where each row's entries left of the diagonal (L) and right of it (U) lie, columns ascending."""

    lower_starts: Indices
    lower_ends: Indices
    upper_starts: Indices
    upper_ends: Indices
    indices: Indices
    data: Floats


class Sides(NamedTuple):
    """A chain with the rates into each state (``left``, for xQ), out of it (``right``, for Qu), and their sum, D."""

    rates: Rates
    left: Split
    right: Split
    exits: Floats

    @classmethod
    def of(cls, rates: Rates) -> Sides:
        """Transpose a matrix. The copy keeps L apart from U, so that a sweep loads only the half that it uses."""
        size = rates.size
        starts, middles, exits = np.zeros(2 * size + 1, np.uint32), np.empty(size, np.uint32), np.empty(size)
        sources, data = np.empty_like(rates.indices), np.empty_like(rates.data)
        _count(rates, starts, middles, exits)
        _transpose(rates, starts, sources, data)
        left = Split(starts[:size], starts[1 : size + 1], starts[size:-1], starts[size + 1 :], sources, data)
        right = Split(rates.indptr[:-1], middles, middles, rates.indptr[1:], rates.indices, rates.data)
        return cls(rates, left, right, exits)

    def busiest(self, x: Floats) -> int:
        """Return the state that is entered most often, if x is the distribution."""
        return int((x * self.exits).argmax())


def plain_residual(sides: Sides, x: Floats) -> Floats:
    """Return xQ, in doubles and with no bound."""
    residual = np.empty(x.size)
    _net_inflows(sides.left, sides.exits, x, residual)
    return residual


@inline
def add_lower(split: Split, state: int, x: Floats, total: float) -> float:
    """Return ``total`` plus an entry of L x."""
    for k in range(split.lower_starts[state], split.lower_ends[state]):
        total = fma(split.data[k], x[split.indices[k]], total)
    return total


@inline
def add_upper(split: Split, state: int, x: Floats, total: float) -> float:
    """Return ``total`` plus an entry of U x. The nearest column, which a sweep has only just computed, is read last."""
    k, first = np.uint64(split.upper_ends[state]), np.uint64(split.upper_starts[state])
    while k > first:
        k -= np.uint64(1)
        total = fma(split.data[k], x[split.indices[k]], total)
    return total


@kernel
def solve_lower(split: Split, inverse_diagonal: Floats, vector: Floats) -> None:
    """Replace a vector b by (diagonal - L)^-1 b."""
    for state in range(vector.size):
        vector[state] = add_lower(split, state, vector, vector[state]) * inverse_diagonal[state]


@kernel
def _net_inflows(left: Split, exits: Floats, x: Floats, residual: Floats) -> None:
    for state in range(x.size):
        residual[state] = add_lower(left, state, x, add_upper(left, state, x, -exits[state] * x[state]))


@kernel
def _count(rates: Rates, starts: Indices, middles: Indices, exits: Floats) -> None:
    size = exits.size
    for source in range(size):
        total, middle = 0.0, np.int64(rates.indptr[source])
        for k in range(rates.indptr[source], rates.indptr[source + 1]):
            backward = rates.indices[k] < source
            starts[np.uint64(rates.indices[k] + size * backward)] += 1
            middle += backward
            total += rates.data[k]
        middles[source], exits[source] = middle, total
    for row in range(2 * size):
        starts[row + 1] += starts[row]


@kernel
def _transpose(rates: Rates, starts: Indices, sources: Indices, data: Floats) -> None:
    size = rates.indptr.size - 1
    for source in range(size - 1, -1, -1):  # fill each row from its end, which leaves `starts` at the starts
        for k in range(rates.indptr[source], rates.indptr[source + 1]):
            row = np.uint64(rates.indices[k] + size * (rates.indices[k] < source))
            starts[row] -= 1
            sources[starts[row]], data[starts[row]] = source, rates.data[k]
