"""One server that attends several finite queues, with setups between them."""

from .model import Polling

__all__ = ["Polling"]
