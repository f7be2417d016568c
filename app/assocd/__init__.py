"""Marginal association probabilities for multi-target trackers.

The names below, with `assocd.client` and `assocd.stonesoup`, are the public interface. All else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from assocd.core.errors import (
    AssocdError,
    DeadlineExceededError,
    InfeasibleError,
    InvalidJsonError,
    InvalidProblemError,
    OverloadedError,
    RequestTimeoutError,
    TooCostlyError,
    TooLargeError,
    TransportError,
    UnauthorizedError,
)
from assocd.core.forks import guard_forks as _guard_forks
from assocd.core.limits import Limits
from assocd.core.result import Assignment, Cluster, EdgeProbabilities, Result
from assocd.inputs.arguments import Gaussian, Multisensor, Sensor

if TYPE_CHECKING:
    from assocd.library import solve
    from assocd.warmup import warm_up
else:
    _LATE = {"solve": "assocd.library", "warm_up": "assocd.warmup"}

    def __getattr__(name: str) -> Any:
        # Loaded on first use, so that a program that only calls a server never imports Numba.
        if name not in _LATE:
            raise AttributeError(f"module 'assocd' has no attribute {name!r}")
        return globals().setdefault(name, getattr(import_module(_LATE[name]), name))


_guard_forks()

__version__ = "0.1.0"

__all__ = [
    "Assignment",
    "AssocdError",
    "Cluster",
    "DeadlineExceededError",
    "EdgeProbabilities",
    "Gaussian",
    "InfeasibleError",
    "InvalidJsonError",
    "InvalidProblemError",
    "Limits",
    "Multisensor",
    "OverloadedError",
    "RequestTimeoutError",
    "Result",
    "Sensor",
    "TooCostlyError",
    "TooLargeError",
    "TransportError",
    "UnauthorizedError",
    "solve",
    "warm_up",
]
