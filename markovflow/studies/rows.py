"""The rows of a study."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from markovflow.errors import ModelError, show, suggest
from markovflow.modeling.synonyms import own_measure

PARAMETER, BOUND, APPROXIMATE, RELATIVE_ERROR = "parameter.", "bound.", "approximate.", "relative_error."
HALF_WIDTH, SIMULATED = "half_width.", "simulated"

_ENTRY = re.compile(r"(.*)\[(\d+)\]")
_KINDS = ("point", PARAMETER, "", BOUND, HALF_WIDTH, APPROXIMATE, RELATIVE_ERROR, "states", SIMULATED, "error")


class Row(Mapping[str, Any]):
    """One point of a study, with a key for each number.

    The keys are ``point`` (its place in the study), ``parameter.<path>``, the measures, ``bound.<measure>``, ``states``
    and ``error``, which is None unless the point failed. A vector has a key for each entry, such as
    ``buffer_levels[0]``; looking up its bare name gives the array. In a study that may simulate, ``simulated`` says
    whether a row holds estimates, with ``half_width.<measure>`` in place of bounds.
    """

    def __init__(self, cells: Mapping[str, Any]) -> None:
        self._cells = dict(cells)

    def __getitem__(self, key: str) -> Any:
        if key in self._cells or not isinstance(key, str):
            return self._cells[key]
        if not key.startswith(PARAMETER):
            if (own := own_measure(key, self._cells)) != key:
                return self._cells[own]
            names = (own_measure(f"{key}[{i}]", self._cells) for i in itertools.count())
            if entries := list(itertools.takewhile(self._cells.__contains__, names)):
                return np.array([self._cells[entry] for entry in entries])
        elif entry := _ENTRY.fullmatch(key):
            holder = self.get(entry[1])
            if isinstance(holder, list) and int(entry[2]) < len(holder):
                return holder[int(entry[2])]
        raise KeyError(key)

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def __repr__(self) -> str:
        return repr(self._cells)


def row_of(place: int, parameters: Mapping[str, Any], cells: Mapping[str, Any]) -> Row:
    """Return the row of a point."""
    return Row({"point": place} | {PARAMETER + path: value for path, value in parameters.items()} | dict(cells))


def bare_name(key: str) -> str:
    """Return a key without the index of a vector's entry."""
    entry = _ENTRY.fullmatch(key)
    return entry[1] if entry else key


def kind_of(key: str) -> str:
    """Return a key's prefix, or the key itself if it is bookkeeping, or nothing for a measure."""
    head, point, _ = key.partition(".")
    return head + point if head + point in _KINDS else ""


def columns_of(rows: Iterable[Iterable[str]]) -> list[str]:
    """Return the keys of all rows by kind, with the entries of each vector side by side."""
    keys = dict.fromkeys(itertools.chain.from_iterable(rows))
    first: dict[str, int] = {}
    for key in keys:
        first.setdefault(key if key.startswith(PARAMETER) else bare_name(key), len(first))
    return sorted(keys, key=lambda key: (_KINDS.index(kind_of(key)), first.get(key, first.get(bare_name(key)))))


def names_of(measures: Any) -> list[str]:
    """Return the argument ``measures``, which is one name or several, as a list."""
    names = list(measures) if isinstance(measures, Iterable) and not isinstance(measures, str) else [measures]
    if not names or not all(isinstance(name, str) for name in names):
        raise ModelError(f"measures is {show(measures)}; give a list of names")
    return list(dict.fromkeys(names))


def measure_columns(columns: Iterable[str], measures: Any) -> list[str]:
    """Return the columns of the named measures; by default, of the first three that are not vectors."""
    known = [column for column in columns if not kind_of(column)]
    if measures is None:
        return ([column for column in known if bare_name(column) == column] or known)[:3]
    chosen = []
    for name in names_of(measures) if known else ():
        own = own_measure(name, {*known, *map(bare_name, known)})
        found = [column for column in known if own in (column, bare_name(column))]
        if not found:
            raise ModelError(f"there is no measure {show(name)}; {suggest(name, dict.fromkeys(map(bare_name, known)))}")
        chosen += found
    return chosen
