"""Choose a method for an irreducible chain, and move on to a stronger one when it falls short."""

from collections.abc import Callable, Iterator

import numpy as np

from markovflow.arrays import Floats, Ints
from markovflow.solvers.estimate import Estimate, Goal, MethodFailed
from markovflow.solvers.gth import Gth, Planner, solve_extended
from markovflow.solvers.iteration import Iteration
from markovflow.solvers.proof import unproven
from markovflow.solvers.refinement import LinearSolver, refine
from markovflow.solvers.relaxation import first_guess
from markovflow.sparse import Rates

METHODS = ("auto", "gth", "gth-extended", "ilu")


def solve_irreducible(rates: Rates, goal: Goal, method: str, focus: Ints | None = None) -> Estimate:
    """Return the stationary distribution, given that the state is among ``focus`` if there is one."""
    if rates.size == 1 or (focus is not None and focus.size == 1):
        return Estimate(np.ones(1), 0.0, 0.0, "gth")
    incoming, exits, planner = rates.transposed(), rates.row_sums(), Planner(rates)
    guess = first_guess(incoming, exits, 2)
    anchor = int((guess * exits).argmax())
    cheap = 1000.0 * rates.data.size + 5e6
    ladder: list[tuple[str, Callable[[], Estimate]]] = [
        ("gth", lambda: refine(rates, Gth(planner, anchor, cheap if method == "auto" else 1e13), goal, focus)),
        ("ilu", lambda: refine(rates, Iteration(rates, incoming, exits, guess, 200), goal, focus)),
        ("gth-extended", lambda: solve_extended(planner, focus, 5e10)),
    ]
    best, attempts = unproven(guess if focus is None else guess[focus], "none"), []
    for name, run in ladder:
        if method in ("auto", name):
            try:
                estimate = run()
            except MethodFailed as failure:
                attempts.append(f"{name}: {failure}")
                continue
            if estimate.absolute <= goal.required:
                return estimate
            attempts += estimate.attempts
            best = min(estimate, best, key=lambda candidate: candidate.absolute)
    return best._replace(attempts=tuple(attempts))


def linear_solvers(rates: Rates, guess: Floats) -> Iterator[Callable[[], LinearSolver]]:
    """Yield ways to make a linear solver for an irreducible chain, the cheapest first."""
    exits, planner = rates.row_sums(), Planner(rates)
    anchor = int((guess * exits).argmax())
    yield lambda: Gth(planner, anchor, 1000.0 * rates.data.size + 5e6)
    yield lambda: Iteration(rates, rates.transposed(), exits, guess, 200)
    yield lambda: Gth(planner, anchor, 1e12)
