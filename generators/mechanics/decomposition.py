"""The sweep that all decompositions share.

Each buffer gets a small line of two virtual machines, which stand for everything before and after it. A virtual machine
is a vector of parameters, found from the real machine and the small line on that machine's other side.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from markovflow.arrays import Floats
from markovflow.modeling.fixed_point import Run

Line = TypeVar("Line")


class Decomposition(NamedTuple, Generic[Line]):
    """The rules of one method. Buffer i lies between the real machines i and i + 1.

    ``solve(i, upstream, downstream)`` solves the small line of buffer i. ``forward(i, lines)`` returns its upstream
    machine anew, for i > 0, and ``backward(i, lines)`` its downstream machine, for all but the last buffer.
    """

    solve: Callable[[int, Floats, Floats], Line]
    forward: Callable[[int, Sequence[Line]], Floats]
    backward: Callable[[int, Sequence[Line]], Floats]

    def settle(self, run: Run, upstream: Sequence[Floats], downstream: Sequence[Floats]) -> tuple[list[Line], int]:
        """Sweep down the line and back from these first machines; return the small lines and the number of sweeps."""
        run.assume(len(upstream), "at least two machines", "the line has one")
        count, start = len(upstream), np.concatenate([*upstream, *downstream])
        cuts = np.cumsum([len(machine) for machine in (*upstream, *downstream)])[:-1]
        lines = [self.solve(i, upstream[i], downstream[i]) for i in range(count)]

        def sweep(values: Floats) -> Floats:
            machines = np.split(values, cuts)
            for i in range(1, count):
                machines[i] = self.forward(i, lines)
                lines[i] = self.solve(i, machines[i], machines[count + i])
            for i in reversed(range(count - 1)):
                machines[count + i] = self.backward(i, lines)
                lines[i] = self.solve(i, machines[i], machines[count + i])
            return np.concatenate(machines)

        return lines, run.settle(sweep, start)
