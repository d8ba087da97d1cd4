"""Parallel servers, where each job joins the shortest queue that it may use."""

from .model import ShortestQueue

__all__ = ["ShortestQueue"]
