"""How lots are split, and the order in which their sublots enter the shop."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import chain, groupby, repeat
from typing import NamedTuple

from markovflow.errors import ModelError
from markovflow.modeling.checks import entries
from markovflow.modeling.phase_type import decimal_value

_SLACK = 1e-12
"""A relative difference that can only come from rounding in the user's own arithmetic."""

Split = Sequence[tuple[Fraction, int]]
"""A lot's sublots in order: a size, and how many in a row have it."""


class Stretch(NamedTuple):
    """Sublots of one lot and one size that follow each other. There may be far too many to list one by one."""

    lot: int
    size: Fraction
    number: int
    first_setup: bool  # whether the first of them gets its lot's setups
    later_setups: bool  # whether each of the others does


def split_of(items: int, sublots: int | Sequence[float], place: str) -> Split:
    """Return the sublots of a lot, given their number or their sizes."""
    if isinstance(sublots, int):
        return [(Fraction(items, sublots), sublots)]
    split = [(decimal_value(size), len(list(equal))) for size, equal in groupby(sublots)]
    total = sum((size * number for size, number in split), Fraction(0))
    whole = all(size.denominator == 1 for size, _ in split)
    if total != items and (whole or not math.isclose(total, items, rel_tol=_SLACK)):
        raise ModelError(f"{place} adds up to {float(total):.15g}; the sizes must add up to the lot's {items} items")
    return [(size * items / total, number) for size, number in split]


def check_sequence(sequence: Sequence[int], splits: Sequence[Split]) -> None:
    """Raise a ``ModelError`` unless a sequence names each lot once, or each lot once for each of its sublots."""
    for place, lot in enumerate(sequence):
        if lot >= len(splits):
            raise ModelError(f"sequence[{place}] is {lot}; the lots are numbered from 0 to {len(splits) - 1}")
    named = Counter(sequence)
    for lot, split in enumerate(splits):
        sublots = sum(number for _, number in split)
        if named[lot] != (1 if len(sequence) == len(splits) else sublots):
            raise ModelError(
                f"sequence has {entries(named[lot])} for lot {lot}, which has {sublots:,} sublot{'s' * (sublots > 1)}; "
                "name every lot once, or every lot once for each of its sublots"
            )


def stretches_of(sequence: Sequence[int], splits: Sequence[Split], setup_per: str) -> list[Stretch]:
    """Return all sublots in the order of a checked sequence."""
    pieces: Iterator[tuple[int, Fraction, int]]
    if len(sequence) == len(splits):
        pieces = ((lot, size, number) for lot in sequence for size, number in splits[lot])
    else:
        sizes = [chain.from_iterable(repeat(size, number) for size, number in split) for split in splits]
        singly = ((lot, next(sizes[lot])) for lot in sequence)
        pieces = ((lot, size, len(list(equal))) for (lot, size), equal in groupby(singly))
    stretches: list[Stretch] = []
    always = setup_per == "sublot"
    for lot, size, number in pieces:
        stretches.append(Stretch(lot, size, number, always or not stretches or stretches[-1].lot != lot, always))
    return stretches
