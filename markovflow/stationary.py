"""Solve a chain to the accuracy asked for."""

from markovflow import progress
from markovflow.accuracy import Accuracy
from markovflow.chain import Chain, Initial
from markovflow.errors import ConvergenceError
from markovflow.expectations import Weights, distortion_of, start_distortion
from markovflow.resources import memory_guard
from markovflow.solution import Solution, measure
from markovflow.solvers.classes import Classes
from markovflow.solvers.reducible import long_run


def solve_chain(chain: Chain, accuracy: Accuracy, initial: Initial | None = None, method: str = "auto") -> Solution:
    """Return a chain's distribution and the measures that are made of means, or raise ``ConvergenceError``."""
    start, goal = chain._start(initial), accuracy.first_goal(chain)
    with memory_guard():
        classes = Classes.of(chain._rates)
        rate_error = chain._rate_error
        # With several classes, rounding reaches their weights and each one's normalisation apart, and a random start.
        distortion = distortion_of(rate_error, chain.size if classes.count == 1 else 2 * chain.size)
        if classes.count > 1 and initial is None and not isinstance(start, int):
            distortion += start_distortion(rate_error)
        best: Solution | None = None
        while True:
            estimate, support = long_run(chain._rates, classes, start, goal, method)
            if best is None or estimate.absolute < best._weights.estimate.absolute:
                progress.report("computing the measures")
                best = measure(chain, Weights(estimate, support, distortion))
            shortfall = accuracy.shortfall(best)
            if shortfall is None:
                return best
            stricter = accuracy.next_goal(best, goal)
            if stricter is None:
                tried = "; ".join(estimate.attempts) or f"{estimate.method} is at the limit of double precision"
                cure = "ask for less" if method == "auto" else "ask for less, or leave the method to be chosen"
                raise ConvergenceError(f"{shortfall} ({tried}); {cure}", best)
            goal = stricter
