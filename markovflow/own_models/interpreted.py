"""Explore a model in plain Python, whatever its states are."""

import sys
from array import array
from typing import Any

import numpy as np

from markovflow import progress
from markovflow.chain import Chain
from markovflow.errors import ModelError, StateLimitError
from markovflow.markings import MOST_LABELS, Markings
from markovflow.own_models.definition import Definition
from markovflow.own_models.growth import reaches_of, with_growth
from markovflow.statespace.forms import Form, names_of, rows_of, space_of_rows
from markovflow.statespace.limits import Limits
from markovflow.transition_list import TransitionList

_STRETCH = 512
"""New states between two looks at the memory."""


def explore_in_python(model: Definition, limits: Limits) -> Chain:
    """Search breadth first. States of integers are numbered as the compiled search does, others as they are found."""
    states = [model.initial]
    try:
        found, codes, labels = _search(model, limits, states)
    except StateLimitError as error:
        raise with_growth(error, reaches_of(states, model.variables)) from None
    rows, form = rows_of(states), Form.of(model.initial)
    space, names, initial = None, None, 0
    if rows is None:
        names = names_of(states, model.variables)
    else:
        order = np.lexsort(rows.T[::-1])
        rank = np.argsort(order)
        found = found._replace(sources=rank[found.sources], targets=rank[found.targets])
        space, initial = space_of_rows(model.variables, rows[order]), int(rank[0])
    rates, stays, rate_error = found.assemble(model.time)
    markings = Markings(labels=found.by_label(codes, labels), rounding=found.label_rounding())
    known: dict[str, Any] = {"space": space, "names": names, "form": form, "markings": markings, "stays": stays}
    return Chain(rates, model.time, initial=initial, rate_error=rate_error, **known)


def _search(model: Definition, limits: Limits, states: list[Any]) -> tuple[TransitionList, Any, list[str]]:
    """Extend ``states`` to all that can be reached. Return the transitions, their labels' numbers, and the labels."""
    numbers, labels = {model.initial: 0}, dict[str | None, int]({None: -1})
    sources, targets, codes, values = array("q"), array("q"), array("q"), array("d")
    checked, held = 0, 0
    for source, state in enumerate(states):
        for target, rate, label in model.moves(model.with_names(state)):
            number = numbers.setdefault(target, len(states)) if rate else source
            if number == len(states):
                states.append(target)
            sources.append(source)
            targets.append(number)
            values.append(rate)
            codes.append(labels.setdefault(label, len(labels) - 1))
        check_labels(len(labels) - 1)
        limits.check_count(len(states))
        if len(states) >= checked + _STRETCH:
            held += (len(states) - checked) * (_bytes_of(states[-1]) + 150)
            checked = len(states)
            # What Python's objects take is charged as if they were the words of a long key.
            limits.check(checked, len(values), 1 + (held + 64 * len(values)) // (24 * checked))
            progress.report(f"exploring in Python: {checked:,} states found")
    found = TransitionList(len(states), np.asarray(sources), np.asarray(targets), np.asarray(values))
    return found, np.asarray(codes), [str(label) for label in labels if label is not None]


def check_labels(count: int) -> None:
    """Refuse a model with too many labels."""
    if count > MOST_LABELS:
        raise ModelError(f"the model has more than {MOST_LABELS:,} labels; a label names a kind of event, not a state")


def _bytes_of(state: Any, depth: int = 3) -> int:
    parts = state if isinstance(state, tuple | frozenset) else getattr(state, "__dict__", {}).values()
    return sys.getsizeof(state) + (sum(_bytes_of(part, depth - 1) for part in parts) if depth else 0)
