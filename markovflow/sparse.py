"""The one matrix format of the engine: the off-diagonal rates of a chain, row by row."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from markovflow.arrays import Floats, Indices, Ints
from markovflow.compiler import inline, kernel

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_ENTRIES = 2**31 - 1
"""The most states and transitions, together, that 32-bit indices can number."""


class Rates(NamedTuple):
    """A square matrix in compressed rows: positive entries, no diagonal, columns ascending and not repeated."""

    indptr: Indices
    indices: Indices
    data: Floats

    @property
    def size(self) -> int:
        """The number of states."""
        return self.indptr.size - 1

    @classmethod
    def empty(cls, size: int, entries: int) -> Rates:
        """Allocate a matrix for a kernel to fill."""
        return cls(np.zeros(size + 1, np.uint32), np.empty(entries, np.uint32), np.empty(entries))

    @classmethod
    def from_scipy(cls, matrix: Any) -> Rates:
        """Take over the arrays of a ``csr_array`` that is in this form already."""
        return cls(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)

    def to_scipy(self) -> csr_array:
        """Return a ``csr_array`` that shares these arrays."""
        from scipy.sparse import csr_array

        arrays = (self.data, self.indices.view(np.int32), self.indptr.view(np.int32))
        return csr_array(arrays, shape=(self.size, self.size), copy=False)

    def trimmed(self) -> Rates:
        """Drop the room that a kernel left unused."""
        return Rates(self.indptr, self.indices[: self.indptr[-1]], self.data[: self.indptr[-1]])

    def row_sums(self) -> Floats:
        """Return each state's total rate out."""
        sums = np.empty(self.size)
        _sum_rows(self.indptr, self.data, sums)
        return sums

    def transposed(self) -> Rates:
        """Return the matrix whose rows hold the transitions into each state."""
        result = Rates.empty(self.size, self.data.size)
        _transpose(*self, *result)
        return result

    def restricted(self, states: Ints | Indices) -> Rates:
        """Return the matrix among ``states``, numbered in the order given. None of them may lead to another state."""
        return renumber(self, states)[0]


def renumber(matrix: Rates, states: Ints | Indices) -> tuple[Rates, int]:
    """Do the work of ``Rates.restricted`` for rows that may be unsorted and repeat a column.

    Also return the most additions that went into one entry.
    """
    states = states.astype(np.uint32, copy=False)
    rank = np.empty(matrix.size, np.uint32)
    rank[states] = np.arange(states.size, dtype=np.uint32)
    whole = states.size == matrix.size
    entries = int(matrix.indptr[-1] if whole else (matrix.indptr[states + 1] - matrix.indptr[states]).sum())
    result = Rates.empty(states.size, entries)
    step = 2**20  # short enough for Ctrl-C
    additions = max(
        _renumber(*matrix, states, rank, *result, first, min(first + step, states.size))
        for first in range(0, states.size, step)
    )
    return result.trimmed(), additions


@kernel
def _sum_rows(indptr: Indices, data: Floats, sums: Floats) -> None:
    for row in range(sums.size):
        total = 0.0
        for k in range(indptr[row], indptr[row + 1]):
            total += data[k]
        sums[row] = total


@kernel
def _transpose(indptr: Indices, indices: Indices, data: Floats, starts: Indices, rows: Indices, values: Floats) -> None:
    size = indptr.size - 1
    for k in range(indices.size):
        starts[indices[k]] += 1
    for column in range(size):
        starts[column + 1] += starts[column]
    for row in range(size - 1, -1, -1):  # fill each column from its end, which leaves `starts` at the starts
        for k in range(indptr[row], indptr[row + 1]):
            starts[indices[k]] -= 1
            place = starts[indices[k]]
            rows[place] = row
            values[place] = data[k]


@inline
def sort_row(indices: Indices, data: Floats, first: int, last: int) -> None:
    """Sort the entries ``first`` to ``last - 1`` by column: Shell's method, which is plain insertion on short rows."""
    gap = 1
    while 12 * gap < last - first:
        gap = 3 * gap + 1
    while gap > 0:
        for k in range(first + gap, last):
            column, value = indices[np.uint64(k)], data[np.uint64(k)]
            place = k
            while place >= first + gap and indices[np.uint64(place - gap)] > column:
                indices[np.uint64(place)] = indices[np.uint64(place - gap)]
                data[np.uint64(place)] = data[np.uint64(place - gap)]
                place -= gap
            indices[np.uint64(place)], data[np.uint64(place)] = column, value
        gap //= 3


@kernel
def _renumber(
    indptr: Indices,
    indices: Indices,
    data: Floats,
    states: Indices,
    rank: Indices,
    starts: Indices,
    columns: Indices,
    values: Floats,
    first_row: int,
    last_row: int,
) -> int:
    most_additions = 0
    for row in range(first_row, last_row):
        first = last = int(np.int64(starts[row]))
        for k in range(indptr[states[row]], indptr[states[row] + 1]):
            columns[np.uint64(last)], values[np.uint64(last)] = rank[indices[k]], data[k]
            last += 1
        sort_row(columns, values, first, last)
        end, additions = first, 0
        for entry in range(first, last):
            if end > first and columns[end - 1] == columns[entry]:
                values[end - 1] += values[entry]
                additions += 1
                most_additions = max(most_additions, additions)
            else:
                columns[end], values[end] = columns[entry], values[entry]
                end, additions = end + 1, 0
        starts[row + 1] = end
    return most_additions
