"""One stock that is filled by a plant of limited capacity and by a subcontractor."""

from .model import DualSourcing

__all__ = ["DualSourcing"]
