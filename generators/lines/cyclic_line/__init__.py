"""Lines that make several types of job, in a fixed cycle or in random order."""

from .model import CyclicLine

__all__ = ["CyclicLine"]
