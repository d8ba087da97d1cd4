"""Serial lines in which cards or stock targets decide when a part may go on."""

from .model import PullLine

__all__ = ["PullLine"]
