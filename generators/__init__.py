"""The model families: one frozen class each."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .flow_line import FlowLine as FlowLine
    from .polling import Polling as Polling

# A family's name, which is also its module's, and its class. Each loads on first use.
_FAMILIES = {
    "flow_line": "FlowLine",
    "polling": "Polling",
}

if not TYPE_CHECKING:
    __all__ = sorted(_FAMILIES.values())

    def __getattr__(name: str) -> object:
        for family, class_name in _FAMILIES.items():
            if class_name == name:
                return getattr(importlib.import_module(f".{family}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
