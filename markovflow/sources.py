"""The things that may stand for a model."""

import os
from collections.abc import Mapping
from typing import Any

from markovflow.chain import Chain
from markovflow.errors import ModelError, show
from markovflow.io.exchange import holds_chain, load
from markovflow.io.model_file import read_model
from markovflow.modeling.family import Family
from markovflow.modeling.registry import model_from_table

Model = Family | Chain | Mapping[str, Any] | str | os.PathLike[str]


def resolve(model: Model) -> Family | Chain:
    """Return the family's model or the chain that ``model`` stands for."""
    if isinstance(model, Family | Chain):
        return model
    if isinstance(model, Mapping):
        return model_from_table(model)
    if isinstance(model, str | os.PathLike):
        return load(model) if holds_chain(model) else read_model(model)
    raise ModelError(
        f"{show(model)} is not a model; give a family's model, a dict, a file's path or a Chain "
        "(for a matrix, use Chain.from_generator or Chain.from_transition_matrix)"
    )
