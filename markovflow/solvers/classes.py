"""Closed classes: the sets of states that a chain never leaves and moves freely within."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from markovflow.arrays import Ints
from markovflow.sparse import Rates

TRANSIENT = -1


@dataclass(frozen=True)
class Classes:
    """The number of closed classes, and each state's class (from 0) or TRANSIENT."""

    count: int
    labels: Ints

    @classmethod
    def of(cls, rates: Rates) -> Classes:
        """Find the closed classes: the strongly connected components that no transition leaves."""
        count, components = connected_components(rates.to_scipy(), connection="strong")
        if count == 1:
            return cls(1, np.broadcast_to(np.int64(0), rates.size))
        sources = np.repeat(components, np.diff(rates.indptr))
        closed = np.ones(count, np.bool_)
        closed[sources[sources != components[rates.indices]]] = False
        return cls(int(closed.sum()), np.where(closed, np.cumsum(closed) - 1, TRANSIENT)[components])
