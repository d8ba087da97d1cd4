"""A solution as JSON, for programs."""

import json
import math
from fractions import Fraction
from typing import Any

import numpy as np

from markovflow import __version__
from markovflow.chain import family_behind
from markovflow.io.table import fraction_text, is_exact
from markovflow.solution import Solution


def format_json(solution: Solution, *, distribution: bool = False) -> str:
    """Return one object in full doubles, a key a line. A number that is not finite is written as null."""
    chain, (states, transitions) = solution.chain, solution._counts() or (None, None)
    report = {
        "version": __version__,
        "model": model_data(solution.model),
        "states": states,
        "transitions": transitions,
        "method": solution.method,
        "error_bound": solution.error_bound,
        "measures": solution.measures,
        "bounds": solution.bounds,
    }
    if distribution:
        solution._require_chain("--distribution")
        report["distribution"] = {
            "variables": chain.variables,
            "states": chain.states if chain.states.dtype != object else chain.states.astype(str),
            "probabilities": solution.distribution,
        }
    if is_exact(solution):
        exact: Any = solution
        texts = np.frompyfunc(lambda value: fraction_text(value) if isinstance(value, Fraction) else None, 1, 1)
        roundings = np.frompyfunc(lambda value: 0.0 if float(value) == value else math.ulp(value), 1, 1)
        report["bounds"] = {name: roundings(solution.measures[name]) for name in solution.bounds}  # of the doubles
        report["fractions"] = {name: texts(value) for name, value in solution.measures.items()}
        for key, readings in (("changed", exact.changed), ("doubtful", exact.doubtful)):
            report[key] = {repr(double): fraction_text(fraction) for double, fraction in readings.items()}
    return dumps(report)


def model_data(model: Any) -> dict[str, Any] | None:
    """Return a family's model, or the one that a chain was built from, as plain data. A bare chain has none."""
    family = family_behind(model)
    return None if family is None else family.to_dict()


def dumps(value: Any, indent: str = "") -> str:
    """Return JSON with a line for each key of the outer two levels."""
    if isinstance(value, dict) and value and len(indent) < 4:
        lines = [f"{indent}  {json.dumps(key)}: {dumps(item, indent + '  ')}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Fraction):
        return float(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
