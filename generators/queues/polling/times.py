"""Constant and uniform times. No chain holds them, so they can only be simulated."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from markovflow.errors import ModelError, show
from markovflow.modeling import checks
from markovflow.modeling.phase_type import TIME_KEYS, PhaseType, time, time_or_none


@dataclass(frozen=True, repr=False)
class Uniform(Mapping[str, Any]):
    """A time spread evenly from ``low`` to ``high``, which may be equal. As a mapping, it is what a file would hold."""

    low: float
    high: float

    @property
    def mean(self) -> float:
        """The mean time."""
        return (self.low + self.high) / 2

    def _written(self) -> dict[str, Any]:
        return {"mean": self.low, "scv": 0.0} if self.low == self.high else {"uniform": (self.low, self.high)}

    def __getitem__(self, key: str) -> Any:
        return self._written()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._written())

    def __len__(self) -> int:
        return len(self._written())

    def __repr__(self) -> str:
        return repr(self._written())


Duration = PhaseType | Uniform


def service_time(value: Any, place: str) -> Duration:
    """Accept a positive time of any kind."""
    span = _span(value, place)
    if span and not span.high:
        raise ModelError(f"{place} is {show(value)}; its mean must be positive")
    return span or time(value, place)


def setup_time(value: Any, place: str) -> Duration | int:
    """Accept a time of any kind. No setup is stored as 0."""
    span = _span(value, place)
    if span:
        return span if span.high else 0
    return time_or_none("mean")(value, place) or 0


def _span(value: Any, place: str) -> Uniform | None:
    """Return a constant or uniform time, or None if the value is meant as another kind."""
    if not isinstance(value, Mapping):
        return None
    table = checks.known_keys(value, [*TIME_KEYS, "uniform"], place)
    if table.keys() == {"mean", "scv"} and checks.number(table["scv"], f"{place}.scv") == 0:
        mean = checks.non_negative(table["mean"], f"{place}.mean")
        return Uniform(mean, mean)
    if "uniform" not in table:
        return None
    if len(table) > 1:
        raise ModelError(f"{place} has the keys {{{', '.join(table)}}}; give uniform = [low, high] alone")
    low, high = checks.list_of(checks.non_negative, least=2, most=2)(table["uniform"], f"{place}.uniform")
    if low > high:
        raise ModelError(f"{place}.uniform is [{low}, {high}]; give the lower end first")
    return Uniform(low, high)
