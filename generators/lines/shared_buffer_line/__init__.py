"""Open and closed lines whose buffers overflow into a common one."""

from .model import SharedBufferLine

__all__ = ["SharedBufferLine"]
