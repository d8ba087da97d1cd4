"""The long run of a finite buffer of fluid, whose level drifts at a speed that a small Markov chain sets.

Inside the buffer the density obeys ``f'(x) D = f(x) Q``. Following that from one end to the other overflows, and its
eigenvalues merge when the mean drift is 0. So the buffer is built from slices, each described by what becomes of the
flow that enters it: a thin one by Taylor's series, and from two equal ones one of twice the width. Nothing in that
grows exponentially, and balance is no special case. The arithmetic is decimal, with more digits the further apart the
model's scales are, since the level in a long, nearly balanced buffer hangs on the mean drift's last digits.
"""

import decimal
import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

Matrix = Any
"""An array of Fractions or Decimals."""

_THIN = 64
_TERMS = 14
"""The series' argument is below 1 / _THIN, so that so many terms leave a relative error under 1e-34."""


class Fluid(NamedTuple):
    """The probability of each of the chain's states with the level inside, at 0 and at the top; and the mean level."""

    inside: list[Fraction]
    empty: list[Fraction]
    full: list[Fraction]
    level: Fraction


class _Slice(NamedTuple):
    """Linear maps from the density where it enters a slice: rising states at the bottom, falling ones at the top."""

    exits: Matrix  # to the density where it leaves
    mass: Matrix  # to its integral
    moment: Matrix  # to its integral times the height in the slice


def solve_fluid(drifts: Sequence[Fraction], size: Fraction, *, inside: Matrix, empty: Matrix, full: Matrix) -> Fluid:
    """Return the long run, from the chain's generators inside the buffer and at its two ends.

    ``inside`` must be irreducible, ``size`` positive, and the whole process must have one closed class. If no state has
    a drift, the buffer stays empty.
    """
    rates = [abs(rate) for generator in (inside, empty, full) for rate in np.ravel(generator) if rate]
    scales = [math.log10(scale) for scale in rates + [abs(drift) / size for drift in drifts if drift]] or [0.0]
    digits = 40 + 2 * math.ceil(max(scales) - min(scales))
    with decimal.localcontext(decimal.Context(prec=digits, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)):
        as_decimal = np.frompyfunc(lambda value: Decimal(value.numerator) / value.denominator, 1, 1)
        # The buffer's size is the unit of length.
        *masses, level = _solve(*map(as_decimal, (np.array(drifts) / size, inside, empty, full)))
        # What is below the working precision is noise, and may have an exponent too large for a Fraction.
        inner, bottom, top, (height,) = (
            [Fraction(value) if value > Decimal(10) ** -digits else Fraction(0) for value in values]
            for values in (*masses, [level])
        )
    return Fluid(inner, bottom, top, height * size)


def _solve(drifts: Matrix, inside: Matrix, empty: Matrix, full: Matrix) -> tuple[Matrix, Matrix, Matrix, Decimal]:
    moving, still, count = drifts != 0, drifts == 0, len(drifts)
    if not moving.any():
        nothing = np.zeros(count, object)
        return nothing, _balance(empty, nothing + 1), nothing, Decimal(0)
    # The density of the states without drift follows from that of the others.
    identity = np.eye(count, dtype=object)
    spread = identity[moving]
    spread[:, still] = _divide(inside[moving][:, still], -inside[still][:, still])
    rising = drifts[moving] > 0
    whole = _across((spread @ inside)[:, moving] / drifts[moving], rising)

    # The unknowns are the masses at the two ends and the entering density. Each end balances its flows.
    entering, flow = np.eye(len(rising), dtype=object), identity[moving] * drifts
    at_bottom, at_top = np.where(rising, entering, whole.exits), np.where(rising, whole.exits, entering)
    low, high = drifts <= 0, drifts >= 0
    flows = np.block([[empty[low], 0 * empty[low]], [0 * full[high], full[high]], [-at_bottom @ flow, at_top @ flow]])
    weights = np.concatenate([np.ones(low.sum() + high.sum(), object), (whole.mass @ spread).sum(axis=1)])
    bottom, top, density = np.split(_balance(flows, weights), np.cumsum([low.sum(), high.sum()]))
    level = (density @ whole.moment @ spread).sum() + top.sum()
    return density @ whole.mass @ spread, bottom @ identity[low], top @ identity[high], level


def _across(slope: Matrix, rising: Matrix) -> _Slice:
    """Return the slice of width 1 in which ``f' = f @ slope``."""
    doublings = int(_THIN * abs(slope).sum(axis=1).max()).bit_length()
    width, identity = Decimal(2) ** -doublings, np.eye(len(slope), dtype=object)
    term, end, mass, moment = identity, 0 * identity, 0 * identity, 0 * identity
    for order in range(1, _TERMS + 1):
        end, mass, moment = end + term, mass + term * (width / order), moment + term * (width * width / (order + 1))
        term = term @ slope * (width / order)
    bottom = _divide(identity, np.where(rising, identity, end))
    piece = _Slice(bottom @ np.where(rising, end, identity), bottom @ mass, bottom @ moment)
    for _ in range(doublings):
        piece, width = _doubled(piece, width, rising), 2 * width
    return piece


def _doubled(piece: _Slice, width: Decimal, rising: Matrix) -> _Slice:
    """Stack a slice on a copy of itself."""
    identity = np.eye(len(rising), dtype=object)
    # What crosses the middle either comes straight through one half, or has crossed before and been turned back.
    through = rising[:, None] == rising
    middle = _divide(np.where(through, piece.exits, 0), identity - np.where(through, 0, piece.exits))
    lower, upper = np.where(rising, identity, middle), np.where(rising, middle, identity)
    exits, both = np.where(rising, upper @ piece.exits, lower @ piece.exits), lower + upper
    return _Slice(exits, both @ piece.mass, both @ piece.moment + upper @ piece.mass * width)


def _balance(flows: Matrix, weights: Matrix) -> Matrix:
    """Return the x with ``x @ flows == 0`` and ``x @ weights == 1``. The last balance follows from the others."""
    return _divide(np.eye(len(weights), dtype=object)[-1:], np.column_stack([flows[:, :-1], weights]))[0]


def _divide(numerator: Matrix, denominator: Matrix) -> Matrix:
    """Return the X with ``X @ denominator == numerator``, by Gauss-Jordan elimination with partial pivoting."""
    count = len(denominator)
    rows = np.vstack([denominator, numerator]).T.copy()
    for k in range(count):
        pivot = k + int(np.argmax(abs(rows[k:, k])))
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k, k:] /= Decimal(rows[k, k])
        for other in np.flatnonzero(rows[:, k]):
            if other != k:
                rows[other, k:] -= rows[other, k] * rows[k, k:]
    return rows[:, count:].T
