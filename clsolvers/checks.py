"""Checks on users' arguments, with messages that name the argument and the remedy."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any


def nearest(word: object, choices: Collection[str]) -> str:
    """A sentence that suggests what was meant."""
    close = difflib.get_close_matches(str(word), list(choices), n=1, cutoff=0.5)
    listed = f"Choose from: {', '.join(choices)}."
    return f"Did you mean {close[0]!r}? {listed}" if close else listed


def choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown. {nearest(value, choices)}")


def flag(name: str, value: Any) -> None:
    if not isinstance(value, bool) and type(value).__name__ != "bool":
        raise TypeError(f"{name} must be True or False, not {value!r}")


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Accepts 1e6 as well as 1000000."""
    span = f"at least {least}" if most == math.inf else f"from {least} to {int(most):,}"
    message = f"{name} must be a whole number, {span}, not {value!r}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    number: Any = value
    if not least <= number <= most or number == math.inf or number != int(number):
        raise ValueError(message)
    return int(number)


def real(name: str, value: Any, low: float, high: float, ends: str = "[]") -> float:
    """`ends` says, as in interval notation, whether `low` and `high` themselves are allowed."""
    message = f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    number = float(value)
    above = number > low or (number == low and ends[0] == "[")
    below = number < high or (number == high and ends[1] == "]")
    if not (above and below):
        raise ValueError(message)
    return number


def positive(name: str, value: Any) -> float:
    return real(name, value, 0, math.inf, "()")
