"""The iterative methods, as linear solvers for refinement."""

import math

import numpy as np

from markovflow import progress
from markovflow.arrays import Floats
from markovflow.resources import fits
from markovflow.solvers.estimate import MethodFailed
from markovflow.solvers.ilu import factorise_both
from markovflow.solvers.krylov import Outcome, System, bicgstab
from markovflow.solvers.proof import Precise, residual_of
from markovflow.sparse import Rates


class Iteration:
    """A ``LinearSolver`` by BiCGStab with the incomplete factorisation."""

    name = "ilu"

    def __init__(self, rates: Rates, incoming: Rates, exits: Floats, guess: Floats, pace: float) -> None:
        self._rates, self._exits, self.guess, self._pace = rates, exits, guess, pace
        self._left, self._right = factorise_both(rates, incoming, exits)
        self.concurrent = rates.data.size > 50_000 and fits(120 * rates.size)

    def rough(self) -> Floats:
        residual = residual_of(self._rates, Precise.of(self.guess))[0]
        reduction = 1e-7 * float((self.guess * self._exits).sum()) / max(float(abs(residual).sum()), 1e-300)
        x: Floats = np.abs(self.guess + self.correction(residual, min(reduction, 0.1)))
        x /= x.sum()
        return x

    def anchor(self, x: Floats) -> int:
        return int((x * self._exits).argmax())

    def correction(self, residual: Floats, reduction: float) -> Floats:
        return self._solve(self._left, residual, reduction).solution

    def accumulated(self, cost: Floats, x: Floats, anchor: int) -> Floats:
        cost[anchor] = 0.0
        cost[anchor] = -(cost * x).sum() / x[anchor]
        u = self._solve(self._right, cost, 0.5 / max(abs(cost).max(), 1.0)).solution
        u -= u[anchor]
        return u

    def _solve(self, system: System, vector: Floats, reduction: float) -> Outcome:
        def give_up(steps: int, best: float) -> bool:
            progress.report(f"{self.name}: step {steps}, residual down to {best:.0e}")
            return steps > self._pace * (2 - math.log10(best))

        outcome = bicgstab(system, vector, reduction, give_up)
        if not outcome.reduction <= max(reduction, 1e-3):
            raise MethodFailed("it stalled")
        return outcome
