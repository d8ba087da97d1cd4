"""The one form in which every pull policy says when a part may enter a stage."""

from __future__ import annotations

from itertools import accumulate
from typing import NamedTuple

UNLIMITED = 2**62
"""More than any sum of cards, stocks and backorders."""


class Rules(NamedTuple):
    """A stage takes a part while it holds fewer than ``local``, and it and all later ones fewer than ``echelon``.

    If ``demand_driven``, each backorder raises the echelon limits by one. They never rise from a stage to the next.
    """

    local: tuple[int, ...]
    echelon: tuple[int, ...]
    backorders: int
    demand_driven: bool

    @classmethod
    def of(cls, stages: int, local: tuple[int, ...], echelon: tuple[int, ...], backorders: int, driven: bool) -> Rules:
        """Take the limits of the first few stages, and drop whatever can never bind."""
        local, echelon = (given + (UNLIMITED,) * (stages - len(given)) for given in (local, echelon))
        echelon = tuple(accumulate(echelon, min))
        binding = (
            own if own < joint + driven * backorders else UNLIMITED for own, joint in zip(local, echelon, strict=True)
        )
        return cls(tuple(binding), echelon, backorders, driven)

    def most_parts(self, stage: int) -> int:
        """Return the most parts that a stage can hold."""
        return min(self.local[stage], self.echelon[stage] + self.demand_driven * self.backorders)
