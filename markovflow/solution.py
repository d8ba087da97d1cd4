"""The answer of ``solve``."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from markovflow.arrays import Floats, Ints
from markovflow.bounded import Bounded
from markovflow.chain import Chain
from markovflow.errors import ModelError, show
from markovflow.expectations import Weights
from markovflow.modeling.family import Family, measures_from, no_long_run
from markovflow.modeling.synonyms import Measures

if TYPE_CHECKING:
    from markovflow.analysis.passage import PassageTime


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
    model : family or None
    passage_times : dict
        The whole distributions of the times that the model was asked for, such as a polling system's ``"wait"``,
        each like a result of ``passage_time``.

    A model that is not one stationary chain has None for ``distribution``, ``error_bound`` and ``chain``. A measure
    without a proof is absent from ``bounds``.
    """

    # "| Any" stands for None, without making the users of a chain test for it.
    method: str
    measures: dict[str, Any] = field(default_factory=dict)
    bounds: dict[str, Any] = field(default_factory=dict)
    distribution: Floats | Any = None
    error_bound: float | Any = None
    chain: Chain | Any = None
    model: Family | None = None
    passage_times: dict[str, PassageTime] = field(default_factory=dict)
    _weights: Weights | Any = None
    _size: tuple[int, int] | None = None  # of a model without a `chain`; see `_counts`

    def expectation(self, values: ArrayLike | Callable[..., Any]) -> Expectation:
        """Return the long-run mean of a function of the state, or of one value (or one row) given for each state."""
        self._require_chain("an expectation")
        if callable(values):
            values = self.chain._evaluate(values)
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
        self._require_chain("a marginal")
        levels, groups = np.unique(self.chain._column(variable), return_inverse=True)
        mass = self._weights.mass_of_groups(groups.astype(np.int64, copy=False), levels.size)
        return Marginal(levels, mass.value, mass.bound)

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with a row for each state: its variables and its probability."""
        from markovflow.io.frames import solution_frame

        self._require_chain("a table of states")
        return solution_frame(self)

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the solution, save the picture if a path is given, and return the matplotlib figure."""
        from markovflow.plots.stationary import plot_solution

        return plot_solution(self, path)

    def _counts(self) -> tuple[int, int] | None:
        """Return the numbers of states and transitions, if the solution rests on any."""
        return self._size if self.chain is None else (self.chain.size, self.chain.transitions)

    def _require_chain(self, what: str) -> None:
        if self.model is not None and self.model._ends:
            raise ModelError(f"{what} needs a long-run distribution, but {no_long_run(self.model)}; use its measures")
        if self.chain is None:
            raise ModelError(f"{what} needs states, but this model was solved without a chain ({self.method})")

    def _repr_html_(self) -> str:
        from markovflow.io.html import solution_html

        return solution_html(self)

    def __repr__(self) -> str:
        from markovflow.io.table import format_solution

        return format_solution(self)


def measure(chain: Chain, weights: Weights) -> Solution:
    """Work out the measures of a chain that are means under a distribution, or formulas in such means."""
    means: dict[str, Bounded] = {}
    rewards = chain._rewards()
    if rewards is not None:
        columns = weights.mean_of_rewards(rewards)
        means = {name: columns[place] for name, place in rewards.places.items()}
    estimate = weights.estimate
    bare = Solution(
        distribution=estimate.distribution.copy(),  # the user's to change: the bounds rest on the original
        error_bound=estimate.error_bound,
        method=estimate.method,
        chain=chain,
        model=chain.model,
        _weights=weights,
    )
    return with_measures(bare, measures_from(chain.model, means))


def with_measures(solution: Solution, results: Mapping[str, Any]) -> Solution:
    """Return a solution with more measures. Those that are ``Bounded`` get a bound; the others are unproven.

    A result that is a whole distribution goes to ``passage_times``.
    """
    times = {name: result for name, result in results.items() if hasattr(result, "cdf")}
    results = {name: result for name, result in results.items() if name not in times}
    proven = {name: result.plain() for name, result in results.items() if isinstance(result, Bounded)}
    values = {name: proven[name].value if name in proven else result for name, result in results.items()}
    bounds = {name: result.bound for name, result in proven.items()}
    return replace(
        solution,
        measures=Measures(solution.measures | values),
        bounds=Measures(solution.bounds | bounds),
        passage_times=solution.passage_times | times,
    )
