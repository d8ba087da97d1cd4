"""A finite Markov chain: its matrix, its states, and what can be measured on it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from markovflow.arrays import ROUNDOFF, Floats, Ints
from markovflow.errors import ModelError, show, suggest
from markovflow.markings import Markings
from markovflow.matrix_input import clean_matrix
from markovflow.sparse import Rates
from markovflow.statespace.description import TimeKind
from markovflow.statespace.forms import Form, Names

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from markovflow.modeling.family import Family
    from markovflow.statespace.packing import StateSpace
    from markovflow.statespace.rewards import Rewards

Initial = int | tuple[int, ...] | ArrayLike
"""An index (an integer), a state (a tuple) or a distribution (an array of floats)."""

_WHOLE = (numbers.Integral, np.bool_)


class Chain:
    """A finite Markov chain in continuous or discrete time.

    Get one from ``build``, ``explore``, ``load`` or the methods whose names start with ``from``; the constructor is not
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
        names: Names | None = None,
        form: Form | None = None,
        markings: Markings | None = None,
        stays: Floats | None = None,
    ) -> None:
        self.time = time
        self.initial = initial
        self.model = model
        self._rates = rates
        self._space = space
        self._rate_error = rate_error
        self._names = names  # in place of a space
        self._form = form or Form()
        self._markings = markings or Markings()
        self._stays = stays  # the diagonal of a transition matrix as it was given; no result depends on its values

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
        return cls(clean_matrix(generator, "continuous")[0], "continuous")

    @classmethod
    def from_transition_matrix(cls, matrix: Any) -> Chain:
        """Make a discrete-time chain from a matrix whose rows sum to 1. Otherwise like ``from_generator``."""
        rates, stays = clean_matrix(matrix, "discrete")
        return cls(rates, "discrete", stays=stays)

    @classmethod
    def from_networkx(
        cls, graph: Any, *, weight: str | None = "weight", time: TimeKind | None = None, normalize: bool = False
    ) -> Chain:
        """Make a chain whose states are a graph's nodes, in the graph's order.

        Parameters
        ----------
        graph
            Any NetworkX graph. Parallel edges add up, and an undirected edge leads both ways.
        weight
            The attribute that holds each edge's rate or probability. With None, every edge has weight 1.
        time
            By default ``graph.graph["time"]``, or else "discrete" if the weights out of every node sum to 1.
        normalize
            Divide the weights out of each node by their sum, which gives a random walk in discrete time.

        Examples
        --------
        >>> import networkx
        >>> Chain.from_networkx(networkx.path_graph(3), weight=None, normalize=True)
        <Chain: 3 states, 4 transitions, discrete time>
        """
        from markovflow.io.graphs import chain_of

        return chain_of(graph, weight, time, normalize)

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
        known = self._space or self._names
        return known.variables if known else ("state",)

    @cached_property
    def states(self) -> Ints:
        """One row of integers for each state. If the states are not made of integers, the array holds objects."""
        states = self._names.table() if self._names else self._rows(slice(None))
        states.flags.writeable = False
        return states

    def index(self, state: Any) -> int:
        """Return the index of a state, given as one integer for each of ``variables``, or as the model names it."""
        if self._names:
            index = self._names.find(state)
            if index is None and isinstance(state, np.ndarray) and state.shape == (len(self.variables),):
                index = self._names.find(tuple(state) if self._names.split else state[0])
        else:
            values = list(state) if isinstance(state, Sequence) or np.ndim(state) else [state] * self._form.scalar
            if len(values) != len(self.variables) or not all(isinstance(value, _WHOLE) for value in values):
                raise ModelError(f"{show(state)} is not a state; give a tuple of integers for {show(self.variables)}")
            state = tuple(int(value) for value in values)
            index = self._space.find(state) if self._space else state[0]
        if index is None or not 0 <= index < self.size:
            raise ModelError(f"the chain has no state {show(state)}; chain.states lists those that it has")
        return index

    def to_networkx(self) -> Any:
        """Return a ``networkx.DiGraph`` with a node for each state and the rates or probabilities as ``weight``."""
        from markovflow.io.graphs import graph_of

        return graph_of(self)

    def __repr__(self) -> str:
        return f"<Chain: {self.size:,} states, {self.transitions:,} transitions, {self.time} time>"

    def _repr_html_(self) -> str:
        from markovflow.io.html import chain_html

        return chain_html(self)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("generator", "states")}

    @property
    def _label_rates(self) -> dict[str, csr_array]:
        """For each label, the rates of the transitions that carry it, self-loops included."""
        return self._markings.labels

    def _with_loops(self) -> csr_array:
        """Return the rates, or in discrete time the whole transition matrix."""
        from scipy.sparse import diags_array

        matrix, stays = self._rates.to_scipy(), self._stays
        if self.time == "continuous":
            return matrix
        if stays is None:  # what rounding can leave of a row is not a chance of staying
            stays = 1 - self._rates.row_sums()
            stays[stays <= self._rate_error + 2 * ROUNDOFF * np.diff(matrix.indptr)] = 0.0
        return matrix + diags_array(stays, format="csr")

    def _rows(self, which: slice | Ints) -> Ints:
        """Return some rows of integer ``states``, without forming all."""
        if self._space:
            return self._space.packing.states_of(self._space.keys[which])
        return (np.arange(*which.indices(self.size)) if isinstance(which, slice) else which).astype(np.int64)[:, None]

    def _objects(self, first: int, last: int) -> list[Any]:
        """Return the states ``first`` to ``last - 1`` as a user's function gets them."""
        if self._names:
            return self._names.states(first, last)
        return self._form.states(self._rows(slice(first, last)), self.variables)

    def _nodes(self, first: int, last: int) -> list[Any]:
        """Return the same for people and other libraries: plain tuples, and indices for the states of a matrix."""
        if self._names:
            return self._names.objects[first:last]
        if self._space is None:
            return list(range(first, min(last, self.size)))
        return [state if self._form.scalar else tuple(state) for state in self._objects(first, last)]

    def _column(self, variable: str) -> Ints:
        """Return one variable's value in each state, without forming ``states``."""
        if variable not in self.variables:
            raise ModelError(f"the chain has no variable {show(variable)}; {suggest(variable, self.variables)}")
        if self._names:
            return self._names.column(self.variables.index(variable))
        if self._space is None:
            return np.arange(self.size, dtype=np.int64)
        return self._space.packing.column(self._space.keys, self.variables.index(variable))

    def _evaluate(self, function: Callable[..., Any]) -> ArrayLike:
        """Return the value, in each state, of a user's function of the state."""
        from markovflow.own_models.evaluation import evaluate

        return evaluate(self, function)

    def _rewards(self) -> Rewards | None:
        """Return the functions of the state that the chain's measures are made of."""
        from markovflow.statespace.rewards import KernelRewards, TableRewards

        if self.model is not None and self._space is not None:
            return KernelRewards(self.model._describe(), self._space)
        columns = self._markings.columns()
        return TableRewards(columns, self._markings.rounding) if columns else None

    def _start(self, initial: Initial | None) -> int | Floats | None:
        """Check a user's ``initial``, and return it as an index or as weights that sum to nearly 1."""
        if initial is None:
            return self.initial
        named = self._names and not isinstance(initial, numbers.Integral | list | np.ndarray)
        if named or isinstance(initial, tuple):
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


def family_behind(model: Family | Chain) -> Family | None:
    """Return a family's model itself, or the one that a chain was built from. A bare chain has none."""
    return model.model if isinstance(model, Chain) else model
