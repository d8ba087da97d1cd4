"""The answer of ``solve``."""

from __future__ import annotations

from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from markovflow.arrays import Floats, Ints
from markovflow.bounded import Bounded
from markovflow.chain import Chain
from markovflow.errors import ModelError, show
from markovflow.expectations import Weights
from markovflow.modeling.family import measures_of


@dataclass(frozen=True, eq=False)
class Expectation:
    """A mean, or an array of means, and its proven absolute error."""

    value: Any
    bound: Any


@dataclass(frozen=True, eq=False)
class Marginal:
    """The values that one variable takes, their probabilities, and each probability's proven absolute error."""

    levels: Ints
    value: Floats
    bound: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A chain's long-run behaviour, with proven error bounds.

    Attributes
    ----------
    measures : dict
        The model's measures by name: floats, or vectors with an entry for each machine or queue.
    bounds : dict
        For each measure, a proven bound on its distance from the model's exact value, in the same shape.
    distribution : array
        The long-run share of time in each state.
    error_bound : float
        Proven: ``sum(abs(distribution - exact)) <= error_bound``, for the chain whose off-diagonal entries are the
        stored doubles.
    method : str
        How the distribution was found. The names may change between releases.
    chain : Chain
    """

    measures: dict[str, Any]
    bounds: dict[str, Any]
    distribution: Floats
    error_bound: float
    method: str
    chain: Chain
    _weights: Weights = field(repr=False)

    def expectation(self, values: ArrayLike) -> Expectation:
        """Return the long-run mean of a function of the state, given as one value (or one row) for each state."""
        try:
            table = np.asarray(values)
            table = np.array(table, dtype=np.float64, order="C") if table.dtype.kind in "biufO" else np.empty(())
        except (TypeError, ValueError, OverflowError):
            table = np.empty(())
        if table.ndim not in (1, 2) or len(table) != self.chain.size:
            found = f"has shape {table.shape}" if table.ndim else f"is {show(values)}"
            raise ModelError(f"values {found}; give a real number for each of the {self.chain.size:,} states")
        faulty = np.argwhere(~(abs(table) < 1e307))
        if faulty.size:
            raise ModelError(f"values[{faulty[0, 0]}] is {table[faulty[0, 0]]}; give finite numbers, below 1e307")
        mean = self._weights.mean_of_table(table.reshape(len(table), -1))
        mean = mean[0].plain() if table.ndim == 1 else mean
        return Expectation(mean.value, mean.bound)

    def marginal(self, variable: str) -> Marginal:
        """Return the distribution of one of ``chain.variables``."""
        levels, groups = np.unique(self.chain._column(variable), return_inverse=True)
        mass = self._weights.mass_of_groups(groups.astype(np.int64, copy=False), levels.size)
        return Marginal(levels, mass.value, mass.bound)

    def __repr__(self) -> str:
        from markovflow.io.table import format_solution

        return format_solution(self)


def measure(chain: Chain, weights: Weights) -> Solution:
    """Work out a chain's measures under a distribution."""
    results: dict[str, Bounded] = {}
    rewards = chain._rewards()
    if rewards is not None:
        columns = weights.mean_of_rewards(rewards)
        results = {name: columns[place] for name, place in rewards.places.items()}
    if chain.model is not None:
        means = SimpleNamespace(**results)
        results = {
            measure.name: measure.formula(means) if measure.formula else results[measure.name]
            for measure in measures_of(chain.model)
        }
    results = {name: result.plain() for name, result in results.items()}
    estimate = weights.estimate
    return Solution(
        measures={name: result.value for name, result in results.items()},
        bounds={name: result.bound for name, result in results.items()},
        distribution=estimate.distribution.copy(),  # the user's to change: the bounds rest on the original
        error_bound=estimate.error_bound,
        method=estimate.method,
        chain=chain,
        _weights=weights,
    )
