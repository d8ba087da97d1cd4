"""Asynchronous serial lines in continuous time."""

from .model import FlowLine

__all__ = ["FlowLine"]
