"""The dates at which a network's chain changes, and that chain's size and tables.

An operation's constant duration, and those downstream of it, are added to its planned start. Without constants, the
network then completes at the same date. Dates are exact decimals here, so that ties are ties.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from markovflow.modeling.clocks import Clocks, worst_rounding
from markovflow.modeling.phase_type import PhaseType, decimal_value
from markovflow.statespace.description import Description, Size
from markovflow.statespace.packing import Variable

from . import dynamics
from .tree import Tree

if TYPE_CHECKING:
    from .model import AssemblyNetwork


class Calendar(NamedTuple):
    """A model in its moved dates. Period ``p`` begins at ``dates[p]``."""

    tree: Tree
    times: Sequence[PhaseType]
    dates: Sequence[Fraction]
    released: Sequence[int]  # by operation: the period that its moved start begins
    free: Sequence[int]  # the period from which no date holds back the operation or anything upstream
    shifts: Sequence[Fraction]  # how much earlier it really finishes

    @classmethod
    def of(cls, model: AssemblyNetwork) -> Calendar:
        """Move the dates."""
        tree, fixed = model._tree(), [decimal_value(duration) for duration in model._fixed_durations()]
        shifts = tree.downstream(fixed)
        starts = [decimal_value(start) + fixed[i] + shifts[i] for i, start in enumerate(model._planned_starts())]
        periods = {date: period for period, date in enumerate(sorted(set(starts)))}
        released = [periods[start] for start in starts]
        free = list(released)
        for operation in reversed(tree.order):
            free[operation] = max(free[each] for each in (operation, *tree.feeders[operation]))
        return cls(tree, model._times(), list(periods), released, free, shifts)

    def size(self) -> Size:
        """Count the states of all periods. Once an operation is free, its own take the place of its feeders' last."""
        periods, counts = np.arange(len(self.dates)), dict[int, Any]()
        with np.errstate(over="ignore"):
            for operation in reversed(self.tree.order):
                upstream = math.prod(counts.pop(feeder) for feeder in self.tree.feeders[operation])
                counts[operation] = upstream + float(self.times[operation].order) * (periods >= self.free[operation])
            states = 1 + float(np.sum(math.prod(counts.values())))
        leaves = sum(not feeders for feeders in self.tree.feeders)
        ways = fmean(time.steps_per_phase for time in self.times)
        return Size(states, 1 + 0.6 * ways * min(leaves, math.log2(states)))

    def description(self) -> Description:
        """Return the variables, tables and kernel of all periods in one."""
        feeders = self.tree.feeders
        return Description(
            variables=[
                Variable("dates_passed", len(self.dates)),
                *(Variable(f"status[{operation}]", dynamics.DONE) for operation in range(len(self.times))),
                *(Variable(f"phase[{operation}]", time.order - 1) for operation, time in enumerate(self.times)),
            ],
            tables=dynamics.Network(
                clocks=Clocks.of(self.times),
                successors=np.array(self.tree.successors, np.int64),
                first_feeder=np.cumsum([0, *map(len, feeders)], dtype=np.int64),
                feeders=np.array([feeder for row in feeders for feeder in row], np.int64),
                releases=np.array(self.released, np.int64) + 1,
                dates=len(self.dates),
            ),
            transitions=dynamics.transitions,
            rounding=worst_rounding(self.times),
        )
