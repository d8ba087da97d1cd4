"""Slotted lines of machines that fail and are repaired."""

from .model import SynchronousLine

__all__ = ["SynchronousLine"]
