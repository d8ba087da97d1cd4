"""``absorption_probabilities``: where a chain ends up, or which of several targets it reaches first."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import breadth_first_order

from markovflow.accuracy import Accuracy
from markovflow.analysis.selection import Target, start_of, states_in
from markovflow.api import build
from markovflow.arrays import ROUNDOFF, SAFETY, TINY, Bools, Floats, Ints
from markovflow.bounded import Bounded
from markovflow.chain import Chain, Initial
from markovflow.errors import ConvergenceError, ModelError, show
from markovflow.expectations import distortion_of
from markovflow.resources import memory_guard
from markovflow.solvers.classes import TRANSIENT, Classes
from markovflow.solvers.estimate import Goal
from markovflow.solvers.reducible import absorption
from markovflow.sources import Model
from markovflow.sparse import Rates

_SMALL = 5000
"""Up to this many states, a tiny probability is worth an elimination that gives it all its digits."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Absorption:
    """The probability of each outcome, with a proven bound on its error.

    Attributes
    ----------
    probabilities, bounds : array
    states : tuple of arrays
        The indices of the states of each target or closed class.
    chain : Chain
    """

    probabilities: Floats
    bounds: Floats
    states: tuple[Ints, ...]
    chain: Chain


def absorption_probabilities(
    model: Model,
    targets: Sequence[Target] | None = None,
    *,
    initial: Initial | None = None,
    tolerance: float = 1e-10,
    max_states: int | None = None,
) -> Absorption:
    """Return the probability that each target is the first one reached.

    Parameters
    ----------
    model, max_states
        As for ``build``.
    targets
        A list of targets without a common state, each as for ``passage_time``. Their probabilities add up to less
        than 1 if the chain may miss them all. By default, the closed classes, in the order of their first states.
    initial
        An index, a state (a tuple) or a distribution (an array). It defaults to ``chain.initial``.
    tolerance
        The most that the sum of the errors may be, for the chain whose off-diagonal entries are the stored doubles.

    Examples
    --------
    >>> game = Chain.from_transition_matrix([[1, 0, 0], [0.25, 0, 0.75], [0, 0, 1]])
    >>> absorption_probabilities(game, initial=1).probabilities.round(12).tolist()
    [0.25, 0.75]
    """
    tolerance = Accuracy.of(tolerance, None, None).tolerance
    if targets is not None and not (isinstance(targets, list | tuple | np.ndarray) and np.iterable(targets)):
        raise ModelError(f"targets is {show(targets)}; give a list of targets, such as [[0], [5, 6]]")
    chain = build(model, max_states=max_states)
    start, start_error = start_of(chain, initial)
    with memory_guard():
        labels, count = _closed_classes(chain) if targets is None else _labelled(chain, targets)
        chances = first_entries(chain._rates, labels, count, start, tolerance)
    distortion = 2 * (distortion_of(chain._rate_error, chain.size) + start_error)
    bounds = chances.bound + (chances.value + chances.bound) * distortion * (1 + distortion) * SAFETY
    return Absorption(probabilities=chances.value, bounds=bounds, states=tuple(_members(labels, count)), chain=chain)


def _closed_classes(chain: Chain) -> tuple[Ints, int]:
    classes = Classes.of(chain._rates)
    firsts = np.unique(classes.labels, return_index=True)[1][-classes.count :]
    ranks = np.argsort(np.argsort(firsts))
    return np.where(classes.labels == TRANSIENT, TRANSIENT, ranks[classes.labels]), classes.count


def _labelled(chain: Chain, targets: Sequence[Target]) -> tuple[Ints, int]:
    if not len(targets):
        raise ModelError("targets is empty; name at least one, or leave it out to get the closed classes")
    labels = np.full(chain.size, TRANSIENT, np.int64)
    for index, target in enumerate(targets):
        mask = states_in(chain, target, f"targets[{index}]")
        shared = np.flatnonzero(mask & (labels != TRANSIENT))
        if shared.size:
            raise ModelError(
                f"targets[{labels[shared[0]]}] and targets[{index}] both hold state {shared[0]}; give it to one of them"
            )
        labels[mask] = index
    return labels, len(targets)


def _members(labels: Ints, count: int) -> list[Ints]:
    """Return the places that bear each label from 0 to ``count - 1``."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count + 1)))[1:-1]


def stopped(rates: Rates, final: Bools) -> Rates:
    """Return the chain in which nothing leaves the ``final`` states."""
    lengths = np.diff(rates.indptr)
    kept = np.repeat(~final, lengths)
    indptr = np.concatenate([[0], np.cumsum(lengths * ~final)]).astype(np.uint32)
    return Rates(indptr, rates.indices[kept], rates.data[kept])


def reachable(rates: Rates, sources: Bools) -> Bools:
    """Return the states that some path from ``sources`` leads to, those included."""
    graph = vstack([rates.to_scipy(), csr_array(sources[None, :].astype(np.float64))], format="csr")
    graph.resize((rates.size + 1, rates.size + 1))
    found = np.zeros(rates.size + 1, np.bool_)
    found[breadth_first_order(graph, rates.size, return_predecessors=False)] = True
    return found[:-1]


def first_entries(rates: Rates, labels: Ints, count: int, start: Floats, tolerance: float) -> Bounded:
    """Return the probability that each label is the first one met. States without one are labelled TRANSIENT."""
    final = (labels != TRANSIENT) | ~reachable(rates.transposed(), labels != TRANSIENT)
    outcomes = np.unique(labels[final & reachable(stopped(rates, final), start > 0)])
    if outcomes.size == 1:
        return Bounded((np.arange(count) == outcomes[0]).astype(np.float64), np.zeros(count))

    entries, estimate = absorption(rates, final, start, Goal(tolerance / 2, min(tolerance / 2, 1e-16)), "auto")
    groups = _members(labels[entries], count)
    possible = np.array([group.size > 0 for group in groups])
    chances = np.array([math.fsum(estimate.distribution[group]) for group in groups])
    if rates.size <= _SMALL and estimate.absolute > 1e-12 * chances[possible].min():
        sharper = absorption(rates, final, start, Goal(1e-295, 1e-295), "auto")[1]
        if sharper.absolute < estimate.absolute and sharper.error_bound <= tolerance:
            estimate, chances = sharper, np.array([math.fsum(sharper.distribution[group]) for group in groups])
    if not estimate.error_bound <= tolerance:
        raise ConvergenceError(
            f"the best proven error bound is {estimate.error_bound:.2g}, above the tolerance {tolerance:g} "
            f"({'; '.join(estimate.attempts) or 'the limit of double precision'}); ask for less"
        )
    bounds = ((estimate.relative + ROUNDOFF) * chances + estimate.absolute + TINY) * SAFETY
    return Bounded(np.minimum(chances, 1.0), bounds * possible)
