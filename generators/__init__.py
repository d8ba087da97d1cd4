"""The model families: one frozen class each. Beside them stands the formula ``lean_buffering``."""

import importlib
from typing import TYPE_CHECKING

from . import short_paths

if TYPE_CHECKING:
    from .inventory.dual_sourcing import DualSourcing as DualSourcing
    from .inventory.repairable_items import RepairableItems as RepairableItems
    from .lines.bernoulli_line import BernoulliLine as BernoulliLine
    from .lines.cyclic_line import CyclicLine as CyclicLine
    from .lines.flow_line import FlowLine as FlowLine
    from .lines.lean import lean_buffering as lean_buffering
    from .lines.quality_line import QualityLine as QualityLine
    from .lines.shared_buffer_line import SharedBufferLine as SharedBufferLine
    from .lines.synchronous_line import SynchronousLine as SynchronousLine
    from .lines.two_product_line import TwoProductLine as TwoProductLine
    from .pull_control.conwip_line import ConwipLine as ConwipLine
    from .pull_control.pull_line import PullLine as PullLine
    from .queues.polling import Polling as Polling
    from .queues.shortest_queue import ShortestQueue as ShortestQueue
    from .scheduling.assembly_network import AssemblyNetwork as AssemblyNetwork
    from .scheduling.lot_streaming import LotStreaming as LotStreaming

# Each family's name and subject. The class `FlowLine` of `flow_line` is in lines/flow_line/, and loads on first use.
_FAMILIES = {
    "polling": "queues",
    "shortest_queue": "queues",
    "flow_line": "lines",
    "cyclic_line": "lines",
    "shared_buffer_line": "lines",
    "quality_line": "lines",
    "synchronous_line": "lines",
    "bernoulli_line": "lines",
    "two_product_line": "lines",
    "pull_line": "pull_control",
    "conwip_line": "pull_control",
    "repairable_items": "inventory",
    "dual_sourcing": "inventory",
    "lot_streaming": "scheduling",
    "assembly_network": "scheduling",
}


def _class_name(family: str) -> str:
    return family.title().replace("_", "")


short_paths.install(__name__, _FAMILIES | {"lean": "lines"})

if not TYPE_CHECKING:
    _HOMES = {_class_name(family): f".{subject}.{family}" for family, subject in _FAMILIES.items()}
    _HOMES["lean_buffering"] = ".lines.lean"
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(importlib.import_module(_HOMES[name], __name__), name)
        if name in _FAMILIES:
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
