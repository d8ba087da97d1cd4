"""A finite Markov chain: its matrix, its states, and what can be measured on it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from markovflow.arrays import Floats, Ints
from markovflow.errors import ModelError, show, suggest
from markovflow.matrix_input import clean_matrix
from markovflow.sparse import Rates
from markovflow.statespace.description import TimeKind

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from markovflow.modeling.family import Family
    from markovflow.statespace.packing import StateSpace
    from markovflow.statespace.rewards import Rewards

Initial = int | tuple[int, ...] | ArrayLike
"""An index (an integer), a state (a tuple) or a distribution (an array of floats)."""


class Chain:
    """A finite Markov chain in continuous or discrete time.

    Get one from ``build``, ``Chain.from_generator`` or ``Chain.from_transition_matrix``; the constructor is not
    public. The chain is defined by its off-diagonal entries, and the diagonal is derived from them.

    Attributes
    ----------
    time : "continuous" or "discrete"
    initial : int, array or None
        Where exploration began: an index, or a distribution if the start is random. None for a matrix.
    model : family or None
        The model that the chain was built from.
    """

    def __init__(
        self,
        rates: Rates,
        time: TimeKind,
        *,
        space: StateSpace | None = None,
        initial: int | Floats | None = None,
        model: Family | None = None,
        rate_error: float = 0.0,
    ) -> None:
        self.time = time
        self.initial = initial
        self.model = model
        self._rates = rates
        self._space = space
        self._rate_error = rate_error

    @classmethod
    def from_generator(cls, generator: Any) -> Chain:
        """Make a continuous-time chain from a dense or sparse matrix whose rows sum to 0.

        The matrix is copied. Repeated entries add up, and stored zeros are not transitions.

        Raises
        ------
        ModelError
            If an entry is not a finite number, a rate is negative, or a row misses 0 by more than 1e-6 of its
            absolute sum.

        Examples
        --------
        >>> Chain.from_generator([[-1, 1], [3, -3]])
        <Chain: 2 states, 2 transitions, continuous time>
        """
        return cls(clean_matrix(generator, "continuous"), "continuous")

    @classmethod
    def from_transition_matrix(cls, matrix: Any) -> Chain:
        """Make a discrete-time chain from a matrix whose rows sum to 1. Otherwise like ``from_generator``."""
        return cls(clean_matrix(matrix, "discrete"), "discrete")

    @property
    def size(self) -> int:
        """The number of states."""
        return self._rates.size

    @property
    def transitions(self) -> int:
        """The number of off-diagonal entries that are not zero."""
        return self._rates.data.size

    @cached_property
    def generator(self) -> csr_array:
        """The generator Q, or P - I in discrete time. It is a copy: changing it does not change the chain."""
        from scipy.sparse import diags_array

        return self._rates.to_scipy() - diags_array(self._rates.row_sums(), format="csr")

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns of ``states``. A chain made from a matrix has one, ``state``: the index."""
        return self._space.variables if self._space else ("state",)

    @cached_property
    def states(self) -> Ints:
        """One row of integers for each state."""
        states = self._space.packing.states_of(self._space.keys) if self._space else self._column("state")[:, None]
        states.flags.writeable = False
        return states

    def index(self, state: Sequence[int] | Ints) -> int:
        """Return the index of a state, given as one integer for each of ``variables``."""
        values = list(state) if isinstance(state, Sequence | np.ndarray) else [None]
        if len(values) != len(self.variables) or not all(isinstance(value, numbers.Integral) for value in values):
            raise ModelError(f"{show(state)} is not a state; give a tuple of integers for {show(self.variables)}")
        integers = [int(value) for value in values]
        index = self._space.find(integers) if self._space else integers[0]
        if index is None or not 0 <= index < self.size:
            raise ModelError(f"the chain has no state {show(tuple(integers))}; chain.states lists those that it has")
        return index

    def __repr__(self) -> str:
        return f"<Chain: {self.size:,} states, {self.transitions:,} transitions, {self.time} time>"

    def _column(self, variable: str) -> Ints:
        """Return one variable's value in each state, without forming ``states``."""
        if variable not in self.variables:
            raise ModelError(f"the chain has no variable {show(variable)}; {suggest(variable, self.variables)}")
        if self._space is None:
            return np.arange(self.size, dtype=np.int64)
        return self._space.packing.column(self._space.keys, self.variables.index(variable))

    def _evaluate(self, function: Callable[..., Any]) -> ArrayLike:
        """Return the value, in each state, of a user's function of the state."""
        return np.array([function(tuple(state)) for state in self.states.tolist()])

    def _rewards(self) -> Rewards | None:
        """Return the functions of the state that the chain's measures are made of."""
        if self.model is None or self._space is None:
            return None
        from markovflow.statespace.rewards import KernelRewards

        return KernelRewards(self.model._describe(), self._space)

    def _start(self, initial: Initial | None) -> int | Floats | None:
        """Check a user's ``initial``, and return it as an index or as weights that sum to nearly 1."""
        if initial is None:
            return self.initial
        if isinstance(initial, tuple):
            return self.index(initial)
        if isinstance(initial, numbers.Integral) and not isinstance(initial, bool):
            if not 0 <= int(initial) < self.size:
                raise ModelError(f"initial is {initial}; the indices of the states run from 0 to {self.size - 1}")
            return int(initial)
        try:
            weights = np.array(initial, dtype=np.float64)
        except (TypeError, ValueError):
            weights = np.empty(())
        if weights.shape != (self.size,):
            raise ModelError(
                f"initial is {show(initial)}; give an index (an integer), a state (a tuple) "
                f"or a distribution (an array of {self.size} probabilities)"
            )
        faulty = np.flatnonzero(~(weights >= 0))
        if faulty.size:
            raise ModelError(f"initial[{faulty[0]}] is {weights[faulty[0]]}; a probability lies between 0 and 1")
        if not abs(weights.sum() - 1) <= 1e-6:
            raise ModelError(f"initial sums to {weights.sum():.9g}, not 1; divide it by its sum")
        return weights
