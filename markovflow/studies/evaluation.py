"""Turn one model into the cells of its row. This is what runs on a worker."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from markovflow.accuracy import Accuracy
from markovflow.api import solve
from markovflow.chain import Chain
from markovflow.errors import MarkovflowError
from markovflow.modeling import checks
from markovflow.modeling.family import Family

Cells = dict[str, Any]

RAISED = "_raised"
"""The key, which goes into no row, of the class of a failed solve's error."""


@dataclass(frozen=True)
class Settings:
    """How each point of a study is solved."""

    tolerance: float
    max_states: int | None

    @classmethod
    def of(cls, tolerance: Any, max_states: Any) -> Self:
        """Check the arguments once, so that a fault in them is not reported for every point."""
        limit = checks.optional(checks.whole(1, 10**30))(max_states, "max_states")
        return cls(Accuracy.of(tolerance, None, None).tolerance, limit)


def evaluate(model: Family | Chain, settings: Settings) -> Cells:
    """Return a model's measures, bounds and number of states, or else the error."""
    try:
        solution = solve(model, tolerance=settings.tolerance, max_states=settings.max_states)
    except Exception as error:
        kind = type(error) if isinstance(error, MarkovflowError) else MarkovflowError
        return {"error": message_of(error), RAISED: kind}
    size = {} if solution.chain is None else {"states": solution.chain.size}
    return flat(solution.measures) | flat(solution.bounds, "bound.") | size | {"error": None}


def flat(measures: Mapping[str, Any], prefix: str = "") -> dict[str, float]:
    """Return measures with a key for each entry of a vector, such as ``buffer_levels[0]``."""
    return {
        f"{prefix}{name}[{index}]" if np.ndim(values) else prefix + name: float(value)
        for name, values in measures.items()
        for index, value in enumerate(np.ravel(values))
    }


def message_of(error: BaseException) -> str:
    """Return an error in one line."""
    text = str(error) if isinstance(error, MarkovflowError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split()).removesuffix(":")
