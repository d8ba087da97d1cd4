"""``passage_time``: how long a chain takes to reach a set of states."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from markovflow.analysis.absorption import first_entries, reachable, stopped
from markovflow.analysis.curves import Curve, Mixture, PassageCurve
from markovflow.analysis.moments import RELATIVE_TOLERANCE, Passage, moments_of
from markovflow.analysis.selection import Target, numbers_in, start_of, states_in
from markovflow.api import build
from markovflow.arrays import ROUNDOFF, SAFETY, Bools, Floats
from markovflow.bounded import Bounded
from markovflow.chain import Initial
from markovflow.errors import ModelError
from markovflow.expectations import distortion_of
from markovflow.resources import memory_guard
from markovflow.solvers.classes import TRANSIENT
from markovflow.sources import Model
from markovflow.sparse import Rates
from markovflow.statespace.description import TimeKind

_LONGEST_IN_A_CUT_CHAIN = 1e9


@dataclass(frozen=True, eq=False, kw_only=True)
class PassageTime:
    """The distribution of the time T until a target is first reached: 0 for a start in it, slots in discrete time.

    Attributes
    ----------
    probability : float
        That the target is ever reached.
    mean, variance : float
        Both are infinite if the target may never be reached, however unlikely that is.
    bounds : dict
        Proven bounds on the errors of those three, by name. One without a proof is absent.
    """

    probability: float
    mean: float
    variance: float
    bounds: dict[str, float]
    _curve: Curve = field(repr=False)
    _time: TimeKind = field(repr=False)
    _scale: float = field(repr=False)  # a time at which to begin a search

    def cdf(self, t: ArrayLike) -> Any:
        """Return P(T <= t) for a time or an array of times. It is accurate to about 1e-11, but not proven."""
        times = numbers_in(t, "t")
        values = [
            0.0 if time < 0 else self.probability if time == math.inf else self._curve.split(time)[0]
            for time in times.ravel().tolist()
        ]
        chances = np.clip(values, 0.0, self.probability).reshape(times.shape)
        return chances if times.ndim else float(chances)

    def quantile(self, p: ArrayLike) -> Any:
        """Return the least t with ``cdf(t) >= p``, or infinity if there is none, for one p in [0, 1) or an array."""
        levels = numbers_in(p, "p")
        faulty = levels[(levels < 0) | (levels >= 1)]
        if faulty.size:
            raise ModelError(f"p is {faulty[0]:g}; give a probability of at least 0 and below 1, such as 0.95")
        times = np.array([self._quantile(level) for level in levels.ravel().tolist()]).reshape(levels.shape)
        return times if levels.ndim else float(times)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the distribution, save the picture if a path is given, and return the matplotlib figure."""
        from markovflow.plots.passage import plot_passage

        return plot_passage(self, path)

    def _quantile(self, level: float) -> float:
        discrete = self._time == "discrete"

        def reached(time: float) -> bool:
            """Compare in the smaller tail, and let no rounding break a tie with a jump of the distribution."""
            done, pending = self._curve.split(time)
            slack = 16 * ROUNDOFF * (discrete or time == 0)
            return done >= level * (1 - slack) if level <= 0.5 else pending <= 1 - level + slack * min(1, 16 * pending)

        if reached(0.0):
            return 0.0
        if level > self.probability + 16 * ROUNDOFF * level or (level >= self.probability and not discrete):
            return math.inf
        low, high = 0.0, self._scale
        while not reached(high):
            if high > 1e307:
                return math.inf
            low, high = high, math.ceil(1.5 * high) if discrete else 1.5 * high
        while low < (middle := float((low + high) // 2) if discrete else (low + high) / 2) < high:
            low, high = (low, middle) if reached(middle) else (middle, high)
        return float(high)


def passage_time(
    model: Model, target: Target, *, initial: Initial | None = None, max_states: int | None = None
) -> PassageTime:
    """Return the distribution of the time until a model first reaches ``target``.

    Parameters
    ----------
    model, max_states
        As for ``build``.
    target
        A list of state indices or of states (tuples), a mask of booleans, a function that gets a state as a tuple, or
        a condition on ``chain.variables`` such as ``"buffer[0] >= 5 and buffer[1] == 0"``.
    initial
        An index, a state (a tuple) or a distribution (an array). It defaults to ``chain.initial``.

    Raises
    ------
    ConvergenceError
        If E[T] or E[T^2] cannot be proven to a relative 1e-10.

    Examples
    --------
    >>> queue = {"model": "polling", "arrival_rates": [1.0], "service_times": 1.0, "capacities": 3}
    >>> until_full = passage_time(queue, "queue[0] == 3")
    >>> round(until_full.mean, 10), round(until_full.variance, 10)
    (6.0, 26.0)
    """
    chain = build(model, max_states=max_states)
    start, start_error = start_of(chain, initial)
    with memory_guard():
        result = passage_of(chain._rates, chain.time, states_in(chain, target), start, chain._rate_error, start_error)
    if chain.model is not None and chain.model._is_cut() and not result.mean <= _LONGEST_IN_A_CUT_CHAIN:
        raise ModelError(
            f"this {chain.model.family} model's chain is cut from an endless one, and reaches the target never or so "
            f"seldom that the cut matters; choose a target with a mean time below {_LONGEST_IN_A_CUT_CHAIN:g}"
        )
    return result


def passage_of(
    rates: Rates, time: TimeKind, target: Bools, start: Floats, rate_error: float = 0.0, start_error: float = 0.0
) -> PassageTime:
    """Do the work of ``passage_time``. The bounds allow for these relative errors in the rates and the start."""
    final = target | ~reachable(rates.transposed(), target)
    rates = stopped(rates, final)
    states = np.flatnonzero(reachable(rates, start > 0))
    passage, target = Passage(rates.restricted(states), final[states], start[states], time), target[states]
    # By the matrix-forest theorem, a mean or a probability is a ratio of sums of products of a rate from each state.
    distortion = math.expm1(2 * (distortion_of(rate_error, int((~passage.final).sum())) + start_error) * SAFETY)

    def for_model(number: Bounded, size: float, factors: int) -> Bounded:
        """Allow for a change of ``factors`` distortions in terms that add up to ``size``."""
        stretch = math.expm1(factors * distortion) if distortion < 1 else math.inf
        return Bounded(number.value, (number.bound + size * stretch) * SAFETY) if stretch and size else number

    moments = moments_of(passage) if (passage.final == target).all() else None
    if moments is None:
        labels = np.where(target, 0, TRANSIENT)
        chance = first_entries(passage.rates, labels, 1, passage.start, RELATIVE_TOLERANCE)[0].plain()
        results = {"probability": for_model(chance, chance.value + chance.bound, 1)}
    else:
        mean, ratio, variance = moments
        results = {
            "probability": Bounded(1.0, 0.0),
            "mean": for_model(mean, mean.value, 1),
            "variance": for_model(variance, mean.value * ratio.value, 9 if time == "discrete" else 6),
        }
    values = {"mean": math.inf, "variance": math.inf} | {name: number.value for name, number in results.items()}
    return PassageTime(
        **values,
        bounds={name: float(number.bound) for name, number in results.items()},
        _curve=PassageCurve(passage, target, values["probability"], moments),
        _time=time,
        _scale=1.0 if time == "discrete" else 1 / float(passage.rates.data.max(initial=1e-300)),
    )


def mixture_of(parts: Sequence[PassageTime], weights: Floats) -> PassageTime:
    """Return the law, without bounds, of a time that is each of some finite times with a chance in proportion."""
    weights = weights / weights.sum()
    means, variances = np.array([(part.mean, part.variance) for part in parts]).T
    mean = float(weights @ means)
    return PassageTime(
        probability=1.0,
        mean=mean,
        variance=float(weights @ (variances + (means - mean) ** 2)),
        bounds={},
        _curve=Mixture([part._curve for part in parts], weights),
        _time=parts[0]._time,
        _scale=min(part._scale for part in parts),
    )
