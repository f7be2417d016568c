"""The fields of a request that say how to solve it: their defaults and their legal values."""

import math
from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from assocd.core.errors import InvalidProblemError, TooLargeError, brief
from assocd.core.limits import Limits
from assocd.core.methods import METHODS
from assocd.core.spelling import not_known


class Options:
    """Checked options. The class holds the defaults; an instance holds what the caller gave."""

    method: str = "auto"
    target_error: float = 0.05
    time_limit_ms: float | None = None
    tolerance: float = 1e-3
    max_iterations: int = 10_000
    effort: float = 1.0
    prune_below: float = 0.0
    best_assignments: int = 0
    include_clusters: bool = False
    mcmc_steps: int = 100_000
    seed: int = 0
    decay_depth: int = 5
    bethe_fraction: float = 0.8
    # One number from the caller, or one for each track from a Gaussian scene.
    lmipda_detection_probability: Any = None

    @property
    def says_when_to_stop(self) -> bool:
        """Whether the caller gave an accuracy or a time, which takes the place of the default allowance of work."""
        return self.time_limit_ms is not None or "target_error" in vars(self)

    @property
    def finer(self) -> float:
        """How many times the work of sampling to the default target this one takes."""
        return (Options.target_error / max(self.target_error, 1e-9)) ** 2

    def with_detection(self, probabilities: Any) -> "Options":
        """With a scene's own detection probabilities for `lmipda`, unless the caller gave one."""
        if self.method != "lmipda" or self.lmipda_detection_probability is not None:
            return self
        options = copy(self)
        options.lmipda_detection_probability = probabilities
        return options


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


def unreadable(value: Any, error: Exception, pointer: str) -> InvalidProblemError:
    """For whatever another library's array type raises."""
    cause = f"{type(error).__name__}: {str(error)[:200]}"
    return InvalidProblemError.at(
        pointer, f"this {type(value).__name__} cannot be read as numbers ({cause}); convert it to NumPy first"
    )


@dataclass(frozen=True, slots=True)
class Interval:
    """Reads a number that must lie in an interval, and may have to be whole."""

    low: float
    high: float = math.inf
    low_open: bool = False
    high_open: bool = False
    whole: bool = False

    def __call__(self, value: Any, pointer: str) -> Any:
        low, high, low_open, high_open, whole = self.low, self.high, self.low_open, self.high_open, self.whole
        if type(value) not in (float, int):
            value = unboxed(value, pointer)
        if (
            (type(value) in (float, int) or (isinstance(value, Real) and not isinstance(value, bool)))
            and abs(value) <= 1.7976931348623157e308
            and (low < value if low_open else low <= value)
            and (value < high if high_open else value <= high)
            and not (whole and value % 1)
        ):
            return int(value) if whole else float(value)
        wanted = f"a {'whole' if whole else 'finite'} number {'above' if low_open else 'of at least'} {low}"
        if high < math.inf:
            wanted += f" and {'below' if high_open else 'at most'} {high}"
        raise InvalidProblemError.at(pointer, f"must be {wanted}, not {brief(value)}")


def choice(names: Iterable[str]) -> Callable[[Any, str], str]:
    """A reader for one of some names."""

    def read(value: Any, pointer: str) -> str:
        if type(value) is not str:
            value = unboxed(value, pointer)
        if isinstance(value, str) and value in names:
            return value
        raise InvalidProblemError.at(pointer, not_known(value, names))

    return read


def _flag(value: Any, pointer: str) -> bool:
    if isinstance(flag := unboxed(value, pointer), bool):
        return flag
    raise InvalidProblemError.at(pointer, f"must be true or false, not {brief(value)}")


READERS: dict[str, Callable[[Any, str], Any]] = {
    "method": choice(METHODS),
    "target_error": Interval(0, 1, low_open=True),
    "time_limit_ms": Interval(0, low_open=True),
    "tolerance": Interval(0, low_open=True),
    "max_iterations": Interval(1, whole=True),
    "effort": Interval(0),
    "prune_below": Interval(0),
    "best_assignments": Interval(0, whole=True),
    "include_clusters": _flag,
    "mcmc_steps": Interval(1, whole=True),
    "seed": Interval(0, 2**63 - 1, whole=True),
    "decay_depth": Interval(1, whole=True),
    "bethe_fraction": Interval(0, 1),
    "lmipda_detection_probability": Interval(0, 1, low_open=True, high_open=True),
}
_LIMITED = {"max_iterations": "max_iterations", "effort": "max_effort", "best_assignments": "max_best_assignments"}


def read_options(fields: dict[str, Any], limits: Limits) -> Options:
    """Check the options among a request's fields."""
    options = Options()
    if limits.max_iterations < options.max_iterations:
        options.max_iterations = limits.max_iterations
    for name, given in fields.items():
        if name in READERS:
            value = READERS[name](given, "/" + name)
            if name in _LIMITED and value > (allowed := getattr(limits, _LIMITED[name])):
                setting = f"ASSOCD_{_LIMITED[name].upper()}"
                raise TooLargeError.at("/" + name, f"more than the limit of {allowed:,} ({setting}); ask for less")
            setattr(options, name, value)
    return options
