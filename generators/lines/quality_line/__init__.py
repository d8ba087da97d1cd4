"""Two machines that process continuous material, and can make bad material unnoticed."""

from .model import QualityLine

__all__ = ["QualityLine"]
