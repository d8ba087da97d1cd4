"""``build`` and ``solve``: from anything that describes a model to a chain, and on to its solution."""

from collections.abc import Callable, Iterable

from markovflow.accuracy import Accuracy
from markovflow.chain import Chain, Initial, family_behind
from markovflow.errors import ConvergenceError, ModelError
from markovflow.modeling import checks
from markovflow.modeling.family import Family, no_long_run
from markovflow.resources import memory_guard
from markovflow.solution import Solution, with_measures
from markovflow.solvers.strategy import METHODS
from markovflow.sources import Model, resolve
from markovflow.statespace.description import Description
from markovflow.statespace.explorer import explore_description
from markovflow.statespace.limits import Limits
from markovflow.stationary import solve_chain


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
    limits = Limits(checks.state_limit(max_states))
    resolved = resolve(model)
    if isinstance(resolved, Chain):
        limits.check_count(resolved.size)
        return resolved
    return explore_family(resolved, resolved._describe, limits)


def explore_family(model: Family, describe: Callable[[], Description], limits: Limits) -> Chain:
    """Return the chain that ``describe`` gives, unless it, or the model's estimate of it, is past the limits."""
    limits.estimate, limits.cure = model._estimate(), model._smaller or limits.cure
    limits.alternative = "; or get estimates from simulate (markovflow simulate FILE)"
    limits.check_estimate()
    with memory_guard():
        description = describe()
        space, rates, initial, rate_error = explore_description(description, limits)
    return Chain(rates, description.time, space=space, initial=initial, model=model, rate_error=rate_error)


def solve(
    model: Model,
    *,
    tolerance: float = 1e-10,
    initial: Initial | None = None,
    max_states: int | None = None,
    method: str = "auto",
    relative_tolerance: float | None = None,
    measures: Iterable[str] | None = None,
    exact: bool = False,
) -> Solution:
    """Return a model's long-run distribution and measures, each with a proven error bound.

    A model that runs once to its end, such as ``lot_streaming``, has the measures of that run and no distribution. Its
    chain stands for it.

    Parameters
    ----------
    model, max_states
        As for ``build``.
    tolerance
        The most that ``error_bound`` may be. For a model that ends, its family's page says what is held to it.
    initial
        An index, a state (a tuple) or a distribution (an array). It matters only if the chain has several closed
        classes, and defaults to ``chain.initial``.
    method
        "auto" chooses, and moves on to a stronger method when one stalls. "gth", "gth-extended", "ilu" and
        "multilevel" force one. These names may change between releases.
    relative_tolerance, measures
        Also prove each entry of the named measures (by default, of all) to this relative error. For rare events.
    exact
        Return Fractions, for up to 5,000 states. Each rate is read as the simplest fraction within eight units in the
        last place, and the result's ``changed`` and ``doubtful`` say what that did. It needs python-flint.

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
    model = resolve(model)
    accuracy = accuracy.for_model(model)
    if checks.flag(exact, "exact"):
        from markovflow.analysis.exact import check_solvable, solve_exactly

        if method != "auto":
            raise ModelError(f"method is {method!r}, which works in doubles; leave it out, or leave out exact")
        check_solvable(model)
        return solve_exactly(build(model, max_states=max_states), initial)
    family = family_behind(model)
    if family is not None and not family._is_stationary():
        if family._ends and (initial is not None or method != "auto"):
            raise ModelError(
                f"{'method' if initial is None else 'initial'} is for the long run of a chain, "
                f"but {no_long_run(family)}; leave it out"
            )
        return _answered(family, accuracy, Limits(checks.state_limit(max_states)))
    chain = build(model, max_states=max_states)
    solution = solve_chain(chain, accuracy, initial, method)
    return accuracy.approve(with_measures(solution, chain.model._further_measures(solution) if chain.model else {}))


def _answered(model: Family, accuracy: Accuracy, limits: Limits) -> Solution:
    """Return the solution of a model that finds its measures in its own way."""
    with memory_guard():
        answer = model._answer(accuracy, limits)
    solution = with_measures(Solution(method=answer.method, model=model, _size=answer.size), answer.measures)
    if answer.shortfall:
        raise ConvergenceError(answer.shortfall, solution)
    return accuracy.approve(solution)
