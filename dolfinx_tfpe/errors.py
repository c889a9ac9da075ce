"""What can go wrong, and the checks on plain arguments that every layer shares."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any


class Error(Exception):
    """A failure with a message meant for the user. Under MPI, every rank raises it."""


class InputError(Error, ValueError):
    """The problem or its settings are wrong. `key` names the argument at fault, if one is."""

    def __init__(self, reason: str, key: str | None = None) -> None:
        super().__init__(reason, key)
        self.reason = reason
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.reason}" if self.key else self.reason


class SolverError(Error, RuntimeError):
    """The computation failed, or its results could not be written."""


class InstallationError(Error, ImportError):
    """DOLFINx is missing, or is a build that this package cannot use."""


class Stopped(KeyboardInterrupt):
    """A signal, such as SIGINT, SIGTERM or SIGUSR1, ended the run between two steps."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message)
        self.signal = signal
        self.outcomes: list[Any] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Stopped, (str(self), self.signal)


class AccuracyWarning(UserWarning):
    """The run goes on, but its results need a second look."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, and all of them."""
    known = list(known)
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    guess = f"Did you mean '{by_lower_case[close[0]]}'? " if close else ""
    return f"{guess}Known: {', '.join(known)}"


def position(x: Iterable[float]) -> str:
    """A point, for a message."""
    return ", ".join(f"{name} = {value + 0:.4g}" for name, value in zip("xyz", x))


def finite_number(value: object, key: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"must be a finite number, not {value!r}", key)
    return float(value)


def positive_number(value: object, key: str) -> float:
    number = finite_number(value, key)
    if number <= 0:
        raise InputError(f"must be positive, not {number:g}", key)
    return number


def whole_number(value: object, key: str, lowest: int, highest: int) -> int:
    number = finite_number(value, key)
    if number != int(number) or not lowest <= number <= highest:
        raise InputError(
            f"must be a whole number from {lowest} to {highest:,}, not {number:g}", key
        )
    return int(number)


def one_of(value: object, key: str, choices: Iterable[str]) -> str:
    """The choice that `value` spells, in any letter case."""
    choices = list(choices)
    for choice in choices:
        if isinstance(value, str) and value.strip().lower() == choice.lower():
            return choice
    raise InputError(f"{value!r} is not known. {suggestion(str(value), choices)}", key)
