"""The largest of several linear functions, piece by piece, in exact arithmetic."""

from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple


class Piece(NamedTuple):
    """From ``start`` to ``end``, the largest function is ``slope * x + intercept``."""

    slope: int
    intercept: int
    start: Fraction
    end: Fraction


def upper_envelope(lines: Iterable[tuple[int, int]], low: int, high: int) -> list[Piece]:
    """Return the pieces from ``low`` to ``high`` for these slopes and intercepts."""
    pieces: list[Piece] = []
    for slope, intercept in sorted(dict(sorted(lines)).items()):
        start = Fraction(low)
        while pieces:
            crossing = Fraction(pieces[-1].intercept - intercept, slope - pieces[-1].slope)
            if crossing > pieces[-1].start:
                start = crossing
                break
            pieces.pop()
        if start <= high:
            if pieces:
                pieces[-1] = pieces[-1]._replace(end=start)
            pieces.append(Piece(slope, intercept, start, Fraction(high)))
    return pieces
