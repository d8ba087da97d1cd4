"""The model families: one frozen class each. Beside them stands the formula ``lean_buffering``."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .bernoulli_line import BernoulliLine as BernoulliLine
    from .cyclic_line import CyclicLine as CyclicLine
    from .flow_line import FlowLine as FlowLine
    from .lean import lean_buffering as lean_buffering
    from .polling import Polling as Polling
    from .quality_line import QualityLine as QualityLine
    from .shared_buffer_line import SharedBufferLine as SharedBufferLine
    from .synchronous_line import SynchronousLine as SynchronousLine
    from .two_product_line import TwoProductLine as TwoProductLine

# A family's name, which is also its module's, and its class. Each loads on first use.
_FAMILIES = {
    "bernoulli_line": "BernoulliLine",
    "cyclic_line": "CyclicLine",
    "flow_line": "FlowLine",
    "polling": "Polling",
    "quality_line": "QualityLine",
    "shared_buffer_line": "SharedBufferLine",
    "synchronous_line": "SynchronousLine",
    "two_product_line": "TwoProductLine",
}

if not TYPE_CHECKING:
    __all__ = [*sorted(_FAMILIES.values()), "lean_buffering"]

    def __getattr__(name: str) -> object:
        if name == "lean_buffering":
            return importlib.import_module(".lean", __name__).lean_buffering
        for family, class_name in _FAMILIES.items():
            if class_name == name:
                return getattr(importlib.import_module(f".{family}", __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
