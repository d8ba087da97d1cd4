"""One round of the backlog with every time at its mean, in whole numbers."""

from __future__ import annotations

from collections import Counter
from fractions import Fraction
from typing import Any, NamedTuple

from ...mechanics.constant_times import common_denominator, exact_means, in_ticks
from .model import ConwipLine


class Round(NamedTuple):
    """The times of a round's jobs, in ticks."""

    times: list[list[int]]  # by product that is made, and machine
    rows: list[int]  # by position, into `times`
    totals: list[int]  # by machine
    ticks: int  # in a unit of time

    @classmethod
    def of(cls, model: ConwipLine) -> Round:
        """Return the round of a model."""
        made, rows = model._made()
        means, counts = exact_means(made), Counter(rows)
        ticks = common_denominator(means)
        times = [in_ticks(row, ticks) for row in means]
        totals = [sum(counts[row] * time for row, time in enumerate(column)) for column in zip(*times, strict=True)]
        return cls(times, rows, totals, ticks)

    @property
    def jobs(self) -> list[list[int]]:
        """The times by position and machine."""
        return [self.times[row] for row in self.rows]

    @property
    def bottleneck(self) -> int:
        """The first of the machines with the most work."""
        return self.totals.index(max(self.totals))

    def measures(self, duration: Fraction | int, cards: int) -> dict[str, Any]:
        """Return what follows if a round takes so many ticks."""
        throughput = Fraction(len(self.rows) * self.ticks) / duration
        return {
            "throughput": float(throughput),
            "mean_flow_time": float(cards / throughput),
            "utilizations": [float(total / duration) for total in self.totals],
        }
