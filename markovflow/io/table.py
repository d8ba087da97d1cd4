"""A solution as text for people: only the digits that are proven."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from markovflow.solution import Solution

MOST_DIGITS = 12
_LONGEST_FRACTION = 80


def proven_digits(value: float, bound: float) -> str:
    """Return the exact value, correctly rounded, to as many digits as the bound settles (at most ``MOST_DIGITS``).

    Both ends of the interval round to what is returned. If no digit is settled, return a limit on the size.
    """
    if not (math.isfinite(value) and math.isfinite(bound)):
        return "unknown"
    if value == bound == 0:
        return "0"
    low = Context(prec=60, rounding=ROUND_FLOOR).subtract(Decimal(value), Decimal(bound))
    high = Context(prec=60, rounding=ROUND_CEILING).add(Decimal(value), Decimal(bound))
    for digits in range(MOST_DIGITS, 0, -1):
        rounder = Context(prec=digits, rounding=ROUND_HALF_EVEN)
        if rounder.plus(low) == rounder.plus(high):
            return f"{float(rounder.plus(high)):#.{digits}g}".replace(".e", "e").rstrip(".")
    return f"{'<' if value >= 0 else '> -'} {rounded_up(abs(value) + bound)}".replace("- ", "-")


def rounded_up(bound: float) -> str:
    """Return a bound to two digits, never less than it is."""
    if bound == 0 or not math.isfinite(bound):
        return f"{bound:g}"
    return f"{float(Context(prec=2, rounding=ROUND_CEILING).plus(Decimal(bound))):.1e}"


def proven_cells(value: float, bound: float) -> tuple[str, str]:
    """Return the cells of a value and its bound."""
    return proven_digits(float(value), float(bound)), rounded_up(float(bound))


def is_exact(solution: Solution) -> bool:
    """Return whether a solution holds fractions."""
    return solution.method == "exact" and solution.chain is not None


def fraction_text(fraction: Fraction) -> str:
    """Return a fraction in full, even if it has more digits than ``str`` will give."""
    return f"{Decimal(fraction.numerator):f}/{Decimal(fraction.denominator):f}".removesuffix("/1")


def _fraction_cells(value: Any) -> tuple[str, str]:
    """Return a fraction as a decimal, and as itself or, if it is long, by its size."""
    if not isinstance(value, Fraction):
        return "undefined", ""
    text = fraction_text(value)
    if len(text) > _LONGEST_FRACTION:
        text = "(" + " over ".join(f"{len(part.lstrip('-')):,}" for part in text.split("/")) + " digits)"
    return f"{Context(prec=MOST_DIGITS).divide(value.numerator, value.denominator):g}", text


def _readings(solution: Any) -> Iterator[str]:
    """Say what reading the doubles as fractions did."""
    if not solution.changed:
        yield "every number was taken as it is"
    for readings, what in (
        (solution.changed, "read as a nearby fraction"),
        (solution.doubtful, "near no simple fraction, so the result may be that of a slightly different model"),
    ):
        if readings:
            double, fraction = next(iter(readings.items()))
            numbers = "1 number was" if len(readings) == 1 else f"{len(readings):,} numbers were"
            yield f"{numbers} {what} ({double!r} as {_fraction_cells(fraction)[1]}{', ...' * (len(readings) > 1)})"


def measure_rows(solution: Solution) -> Iterator[tuple[str, str, str]]:
    """Yield the name, the value and the bound of each number among the measures; if exact, the fraction last."""
    for name, values in solution.measures.items():
        bounds = solution.bounds.get(name)
        for index, value in enumerate(np.ravel(values)):
            label = f"{name}[{index}]" if np.ndim(values) else name
            if is_exact(solution):
                yield label, *_fraction_cells(value)
            elif bounds is None:
                yield label, f"{value:.8g}", "unproven"
            else:
                yield label, *proven_cells(value, np.ravel(bounds)[index])


def heading(solution: Solution) -> list[str]:
    """Return the lines that say what was solved, and how."""
    name, counts = solution.model.family if solution.model else "chain", solution._counts()
    size = f"{name}: {counts[0]:,} states, {counts[1]:,} transitions" if counts else name
    if solution.chain is None:
        return [size, f"method: {solution.method}"]
    if is_exact(solution):
        return [size, "method: exact", *_readings(solution)]
    return [
        size,
        f"method: {solution.method}; proven error of the distribution: at most {rounded_up(solution.error_bound)}",
    ]


def format_solution(solution: Solution) -> str:
    """Return a heading and a table of the measures."""
    lines = heading(solution)
    rows = [("measure", "value", "fraction" if is_exact(solution) else "bound"), *measure_rows(solution)]
    if len(rows) > 1:
        lines += ["", *aligned(rows)]
    return "\n".join(lines)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the rows of a table as lines, each column as wide as its longest cell."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
