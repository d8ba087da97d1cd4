"""Slotted lines of machines without memory."""

from .model import BernoulliLine

__all__ = ["BernoulliLine"]
