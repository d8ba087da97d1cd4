"""A solution as text for people: only the digits that are proven."""

from __future__ import annotations

import math
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from markovflow.solution import Solution

MOST_DIGITS = 12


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


def measure_rows(solution: Solution) -> Iterator[tuple[str, str, str]]:
    """Yield the name, the value and the bound of each number among the measures."""
    for name, values in solution.measures.items():
        bounds = solution.bounds.get(name)
        for index, value in enumerate(np.ravel(values)):
            label = f"{name}[{index}]" if np.ndim(values) else name
            if bounds is None:
                yield label, f"{value:.8g}", "unproven"
            else:
                bound = float(np.ravel(bounds)[index])
                yield label, proven_digits(float(value), bound), rounded_up(bound)


def heading(solution: Solution) -> list[str]:
    """Return the lines that say what was solved, and how."""
    name, chain = solution.model.family if solution.model else "chain", solution.chain
    if chain is None:
        return [name, f"method: {solution.method}"]
    return [
        f"{name}: {chain.size:,} states, {chain.transitions:,} transitions",
        f"method: {solution.method}; proven error of the distribution: at most {rounded_up(solution.error_bound)}",
    ]


def format_solution(solution: Solution) -> str:
    """Return a heading and a table of the measures."""
    lines = heading(solution)
    rows = [("measure", "value", "bound"), *measure_rows(solution)]
    if len(rows) > 1:
        names, values = (max(len(row[column]) for row in rows) for column in range(2))
        lines += ["", *(f"{name:<{names}}  {value:<{values}}  {bound}" for name, value, bound in rows)]
    return "\n".join(lines)
