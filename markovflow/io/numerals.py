"""Read one number as people and programs write it."""

import math
import re
from fractions import Fraction

_PLAIN = r"(?:\d+(?:\.\d*)?|\.\d+)"
_DECIMAL = re.compile(rf"[-+]?({_PLAIN})(?:[eE][-+]?\d+)?", re.ASCII)
_RATIO = re.compile(rf"([-+]?{_PLAIN})\s*(?:/\s*({_PLAIN})|%)", re.ASCII)
_LONGEST = 4000


def parse_number(text: str) -> float:
    """Return the double nearest to a decimal, a fraction or a percentage, or say why not in a ``ValueError``."""
    text = text.replace("\u2212", "-")
    if len(text) > _LONGEST:
        raise ValueError("is too long for a number")
    if match := _DECIMAL.fullmatch(text):
        value, is_zero = float(text), not match[1].strip("0.")
    elif match := _RATIO.fullmatch(text):
        try:
            ratio = Fraction(match[1]) / Fraction(match[2] or 100)
            value, is_zero = float(ratio), ratio == 0
        except ArithmeticError:
            value, is_zero = math.inf, False
    else:
        raise ValueError("is not a number" + "; write decimals with a point" * bool(re.fullmatch(r"-?\d+,\d+", text)))
    if math.isinf(value) or (value == 0 and not is_zero):
        raise ValueError("is outside the range of doubles")
    return value


def parse_whole(text: str) -> int:
    """Return a 64-bit integer, which may be written as 5.0, or as true or false, or raise as ``parse_number`` does."""
    if text.lower() in ("false", "true"):
        return int(text.lower() == "true")
    match = re.fullmatch(r"([-+]?\d{1,19})(?:\.0*)?", text, re.ASCII)
    if match and -(2**63) <= int(match[1]) < 2**63:
        return int(match[1])
    value = parse_number(text)
    if not value.is_integer() or abs(value) >= 2**53:
        raise ValueError("is too large" if value.is_integer() else "is not a whole number")
    return int(value)
