"""The two forms of a period's demand: Poisson, or a list of probabilities.

Both work in decimals of 80 digits, so that rounding a result to a double is the only error that counts.
"""

import bisect
import decimal
import functools
import itertools
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

from markovflow.modeling.phase_type import decimal_value

MARGIN = Decimal("1e-60")
"""More than the relative error of any sum or product that is computed here."""


def precisely() -> AbstractContextManager[decimal.Context]:
    """Return a context of 80 digits that neither overflows nor depends on the user's own."""
    return decimal.localcontext(decimal.Context(80, decimal.ROUND_HALF_EVEN, decimal.MIN_EMIN, decimal.MAX_EMAX))


def as_decimal(number: Fraction) -> Decimal:
    """Return a fraction in the current precision."""
    return Decimal(number.numerator) / number.denominator


@dataclass(frozen=True)
class Poisson:
    """A Poisson demand."""

    mean: Fraction

    def sizes(self, rarity: float) -> range:
        """Return the demands that matter: each end, with all beyond it, has a probability below ``exp(-rarity)``.

        The lower end may be 0 instead. This is Chernoff's bound; the 1 added to ``rarity`` covers its rounding.
        """
        mean = float(self.mean)

        def is_rare(size: int) -> bool:
            return (size and size * math.log(size / mean)) - size + mean >= rarity + 1

        below, above = range(math.floor(mean), -1, -1), range(math.ceil(mean), math.ceil(8 * mean + rarity) + 9)
        low, high = (bisect.bisect_left(side, True, key=is_rare) for side in (below, above))
        return range(below[low] if low < len(below) else 0, above[high] + 1)

    def probabilities(self, sizes: Sequence[int]) -> list[Decimal]:
        """Return the probabilities of consecutive demands, given that one of them occurs."""
        with precisely():
            mean = as_decimal(self.mean)
            weights = list(itertools.accumulate(sizes[1:], lambda last, size: last * mean / size, initial=Decimal(1)))
            total = sum(weights)
            return [weight / total for weight in weights]

    def decays(self, rate: float, capacity: int) -> bool:
        """Return whether the mean of ``exp(rate * (demand - capacity))`` is proven to be at most 1."""
        with precisely():
            return as_decimal(self.mean) * (Decimal(rate).exp() - 1) <= Decimal(rate) * capacity * (1 - MARGIN)


@dataclass(frozen=True)
class Listed:
    """A demand that takes the ``values`` with probabilities in proportion to the positive ``weights``."""

    values: tuple[int, ...]
    weights: tuple[int, ...]

    @classmethod
    def of(cls, probabilities: Sequence[float]) -> "Listed":
        """Read the probabilities of 0, 1, 2, ... as the decimals that they were written as."""
        exact = {size: decimal_value(probability) for size, probability in enumerate(probabilities) if probability}
        scale = math.lcm(*{probability.denominator for probability in exact.values()})
        weights = [int(probability * scale) for probability in exact.values()]
        common = math.gcd(*weights)
        return cls(tuple(exact), tuple(weight // common for weight in weights))

    @functools.cached_property
    def mean(self) -> Fraction:
        """The mean demand."""
        return Fraction(sum(map(math.prod, zip(self.values, self.weights, strict=True))), sum(self.weights))

    def probabilities(self, sizes: Sequence[int]) -> list[Decimal]:
        """Return the probabilities of some of the ``values``."""
        weights, total = dict(zip(self.values, self.weights, strict=True)), Decimal(sum(self.weights))
        with precisely():
            return [weights[size] / total for size in sizes]

    def decays(self, rate: float, capacity: int) -> bool:
        """Return whether the mean of ``exp(rate * (demand - capacity))`` is proven to be at most 1."""
        with precisely():
            base, total, last = Decimal(rate).exp(), Decimal(0), self.values[-1]
            for size, weight in zip(self.values[::-1], self.weights[::-1], strict=True):
                total, last = total * base ** (last - size) + weight, size
            return total * base ** (last - capacity) <= sum(self.weights) * (1 - MARGIN)


Demand = Poisson | Listed
