"""``build`` and ``solve``: from anything that describes a model to a chain, and on to its solution."""

from collections.abc import Iterable

from markovflow import progress
from markovflow.accuracy import Accuracy
from markovflow.arrays import ROUNDOFF
from markovflow.chain import Chain, Initial
from markovflow.errors import ConvergenceError
from markovflow.expectations import Weights, distortion_of
from markovflow.modeling import checks
from markovflow.resources import memory_guard
from markovflow.solution import Solution, measure
from markovflow.solvers.classes import Classes
from markovflow.solvers.reducible import long_run
from markovflow.solvers.strategy import METHODS
from markovflow.sources import Model, resolve
from markovflow.statespace.explorer import explore_description
from markovflow.statespace.limits import Limits


def build(model: Model, *, max_states: int | None = None) -> Chain:
    """Find a model's reachable states and assemble its matrix.

    Parameters
    ----------
    model
        A model from ``markovflow.generators``, a dict whose key ``model`` names the family, or the path of a TOML or
        JSON file with such keys. A ``Chain`` is returned as it is.
    max_states
        Refuse a model with more states. By default only memory limits the size.

    Raises
    ------
    ModelError
        If the model is faulty.
    StateLimitError
        If it is too large.
    """
    limits = Limits(checks.optional(checks.whole(1, 10**30))(max_states, "max_states"))
    resolved = resolve(model)
    if isinstance(resolved, Chain):
        limits.check_count(resolved.size)
        return resolved
    limits.estimate = resolved._estimate()
    limits.check_estimate()
    with memory_guard():
        description = resolved._describe()
        space, rates, initial, rate_error = explore_description(description, limits)
    return Chain(rates, description.time, space=space, initial=initial, model=resolved, rate_error=rate_error)


def solve(
    model: Model,
    *,
    tolerance: float = 1e-10,
    initial: Initial | None = None,
    max_states: int | None = None,
    method: str = "auto",
    relative_tolerance: float | None = None,
    measures: Iterable[str] | None = None,
) -> Solution:
    """Return a model's long-run distribution and measures, each with a proven error bound.

    Parameters
    ----------
    model, max_states
        As for ``build``.
    tolerance
        The most that ``error_bound`` may be.
    initial
        An index, a state (a tuple) or a distribution (an array). It matters only if the chain has several closed
        classes, and defaults to ``chain.initial``.
    method
        "auto" chooses, and moves on to a stronger method when one stalls. "gth", "gth-extended", "ilu" and
        "multilevel" force one. These names may change between releases.
    relative_tolerance, measures
        Also prove each entry of the named measures (by default, of all) to this relative error. For rare events.

    Raises
    ------
    ModelError, StateLimitError
        As for ``build``.
    ConvergenceError
        If the accuracy cannot be proven. It carries the best result.

    Examples
    --------
    >>> result = solve({"model": "flow_line", "processing_times": [1, 1, 1], "buffers": [0, 0]})
    >>> abs(result.measures["throughput"] - 22 / 39) <= result.bounds["throughput"] < 1e-14
    True
    """
    accuracy = Accuracy.of(tolerance, relative_tolerance, measures)
    method = checks.choice(*map(checks.plain_name, METHODS))(method, "method").replace("_", "-")
    chain = build(model, max_states=max_states)
    start, goal = chain._start(initial), accuracy.first_goal(chain)
    with memory_guard():
        classes = Classes.of(chain._rates)
        rate_error = chain._rate_error
        # With several classes, rounding reaches their weights and each one's normalisation apart, and a random start.
        distortion = distortion_of(rate_error, chain.size if classes.count == 1 else 2 * chain.size)
        if classes.count > 1 and initial is None and not isinstance(start, int):
            distortion += distortion_of(rate_error + 2 * ROUNDOFF, 2**14)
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
