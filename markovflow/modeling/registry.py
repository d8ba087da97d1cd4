"""Find families by name. This is the one place where the engine looks into ``markovflow.generators``."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

from markovflow.errors import ModelError, show, suggest
from markovflow.modeling.checks import plain_name
from markovflow.modeling.family import Family
from markovflow.modeling.fixed_point import Run, Settled


def family_names() -> list[str]:
    """Return the names of all families."""
    return list(importlib.import_module("markovflow.generators")._FAMILIES)


def find_family(name: Any) -> type[Family]:
    """Return the class of a family, importing no other."""
    generators = importlib.import_module("markovflow.generators")
    plain = plain_name(name)
    if not isinstance(plain, str) or plain not in generators._FAMILIES:
        raise ModelError(f"the model family {show(name)} is unknown; {suggest(plain, generators._FAMILIES)}")
    family: type[Family] = getattr(generators, generators._class_name(plain))
    return family


def find_approximation(family: str, name: str) -> Callable[[Any, Run], Settled]:
    """Return the function of one of the approximations that a family declares."""
    folder = find_family(family).__module__.rpartition(".")[0]
    function: Callable[[Any, Run], Settled] = importlib.import_module(f"{folder}.{name}").approximate
    return function


def model_from_table(table: Mapping[str, Any]) -> Family:
    """Make a model from a table whose key ``model`` names the family. A ``grid`` in it is for sweeps."""
    keys = [key for key in table if plain_name(key) == "model"]
    if not keys:
        raise ModelError(f"the key 'model' is missing; it names the family: one of {', '.join(family_names())}")
    family = find_family(table[keys[0]])
    return family._from_table(
        {key: value for key, value in table.items() if key != keys[0] and plain_name(key) != "grid"}
    )
