"""Names that mean the same thing. Each family keeps the one from its literature, and answers to the others too.

No family may have two names of one group. docs/usage.md lists the groups, which can gain names but never lose one.
"""

import re
from collections.abc import Collection, Container, Iterable, Sequence
from typing import Any, TypeVar

from markovflow.errors import ModelError, show, suggest

Value = TypeVar("Value")

KEYS = (
    ("processing_times", "service_times", "operation_times"),
    ("processing_rates", "service_rates"),
    ("capacity", "capacities"),
    ("cards", "wip_cap", "parts"),
    ("base_stock", "base_stocks"),
    ("holding_cost", "holding_costs"),
)

MEASURES = (
    ("mean_sojourn", "mean_flow_time"),
    ("throughputs", "product_throughputs"),
    ("buffer_levels", "waiting_jobs"),
    ("mean_backorders", "mean_backlog"),
    ("holding_cost", "mean_holding_cost"),
    ("mean_cost", "total_cost"),
)

_COLUMN = re.compile(r"(\w+\.)?(\w+)(\[\d+\])?")


def _others(name: Any, groups: Sequence[Sequence[str]]) -> Sequence[str]:
    return next((group for group in groups if isinstance(name, str) and name in group), ())


def first_key(name: str) -> str:
    """Return one name for all the synonyms of a key."""
    return next(iter(_others(name, KEYS)), name)


def own_key(name: Any, known: Container[Any]) -> Any:
    """Return the one of the ``known`` keys that a name stands for, or else the name."""
    return next((other for other in _others(name, KEYS) if other in known and name not in known), name)


def own_measure(name: Any, known: Container[Any]) -> Any:
    """Do the same for a measure. It may be a study's column, such as ``bound.waiting_jobs[0]``."""
    parts = _COLUMN.fullmatch(name) if isinstance(name, str) and name not in known else None
    if parts is None:
        return name
    spellings = (f"{parts[1] or ''}{other}{parts[3] or ''}" for other in _others(parts[2], MEASURES))
    return next((spelling for spelling in spellings if spelling in known), name)


def chosen_measures(names: Iterable[Any], known: Collection[str], place: str = "measures") -> list[str]:
    """Return the ``known`` measures that a user has named."""
    chosen = [own_measure(name, known) for name in names]
    for name in chosen:
        if not isinstance(name, str) or name not in known:
            raise ModelError(f"{place} has the unknown name {show(name)}; {suggest(name, known)}")
    return chosen


class Measures(dict[str, Value]):
    """A dict by the names of measures, in which a subscript or ``get`` may also take a synonym."""

    def __missing__(self, name: str) -> Value:
        own = own_measure(name, self)
        if own not in self:
            raise KeyError(name)
        return self[own]

    def get(self, name: str, default: Any = None, /) -> Any:
        return super().get(own_measure(name, self), default)
