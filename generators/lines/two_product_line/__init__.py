"""Slotted lines that make two products."""

from .model import TwoProductLine

__all__ = ["TwoProductLine"]
