"""Readers of one value: a number in a range, one of some names, or a flag. Each takes the value and its pointer."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.errors import InvalidProblemError, brief
from assocd.core.spelling import not_known

_NO_NUMBERS = bool, np.timedelta64  # though Python counts both as integers
_SLACK = 2.0**-22  # by which a caller's rounding, even in single precision, may take a probability past 0 or 1


def unboxed(value: Any, pointer: str) -> Any:
    """The Python value in a NumPy scalar, or in an array or a tensor of one entry. Anything else is left as it is."""
    if isinstance(value, np.floating):
        return float(value)  # a float32 would compare in its own precision
    if not hasattr(value, "shape") or isinstance(value, np.ma.MaskedArray | np.datetime64 | np.timedelta64):
        return value
    try:
        if math.prod(value.shape) != 1:
            return value
        return (value if hasattr(value, "item") else np.asarray(value)).item()
    except Exception as error:
        raise unreadable(value, error, pointer) from error


def is_list(value: Any) -> bool:
    """Whether it is a list, a tuple, or an array of any library that has an axis."""
    return isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0


def unreadable(value: Any, error: Exception, pointer: str) -> InvalidProblemError:
    """For whatever another library's array type raises."""
    cause = f"{type(error).__name__}: {str(error)[:200]}"
    return InvalidProblemError.at(
        pointer, f"this {type(value).__name__} cannot be read as numbers ({cause}); convert it to NumPy first"
    )


def snap_probabilities(values: Floats) -> Floats:
    """With 0 or 1 in place of each value that is just past it. The rest are left for the caller to check."""
    nearest = np.minimum(np.maximum(values, 0.0), 1.0)
    return np.where(np.abs(values - nearest) <= _SLACK, nearest, values)


@dataclass(frozen=True, slots=True)
class Interval:
    """Reads a number that must lie in an interval, and may have to be whole."""

    low: float
    high: float = math.inf
    low_open: bool = False
    high_open: bool = False
    whole: bool = False

    @property
    def kind(self) -> type:
        return int if self.whole else float

    def __call__(self, value: Any, pointer: str) -> Any:
        low, high, low_open, high_open, whole = self.low, self.high, self.low_open, self.high_open, self.whole
        if type(value) not in (float, int):
            value = unboxed(value, pointer)
        if (
            (type(value) in (float, int) or (isinstance(value, Real) and not isinstance(value, _NO_NUMBERS)))
            and abs(value) <= 1.7976931348623157e308
            and (low < value if low_open else low <= value)
            and (value < high if high_open else value <= high)
            and not (whole and value % 1)
        ):
            return int(value) if whole else float(value)
        if (low, high) == (0, 1) and type(value) is float:
            end = float(snap_probabilities(np.array(value)))
            if (end == 0 and not low_open) or (end == 1 and not high_open):
                return end
        wanted = "one number" if is_list(value) else self
        raise InvalidProblemError.at(pointer, f"must be {wanted}, not {brief(value)}")

    def __str__(self) -> str:
        words = f"a {'whole' if self.whole else 'finite'} number"
        words += f" {'above' if self.low_open else 'of at least'} {self.low}" * (self.low > -math.inf)
        return words + f" and {'below' if self.high_open else 'at most'} {self.high}" * (self.high < math.inf)


@dataclass(frozen=True, slots=True)
class Choice:
    """Reads one of some names."""

    names: Collection[str]
    kind = str

    def __call__(self, value: Any, pointer: str) -> str:
        if type(value) is not str:
            value = unboxed(value, pointer)
        if isinstance(value, str) and value in self.names:
            return value
        raise InvalidProblemError.at(pointer, not_known(value, self.names))

    def __str__(self) -> str:
        return f"one of {', '.join(self.names)}"


def read_flag(value: Any, pointer: str) -> bool:
    if isinstance(flag := unboxed(value, pointer), bool):
        return flag
    raise InvalidProblemError.at(pointer, f"must be true or false, not {brief(value)}")


PROBABILITY, NOT_NEGATIVE, POSITIVE = Interval(0, 1), Interval(0), Interval(0, low_open=True)
COUNT, POSITIVE_COUNT = Interval(0, whole=True), Interval(1, whole=True)
