"""Data association for multi-target trackers: identified tracks, and the marginal probabilities behind them.

A `Tracker` takes detections, scan by scan, and returns `Tracks`. `track` takes a whole recording, and `fit_model` finds
the model for one.

`solve` gives the probability that each measurement came from each track, in this process:

    >>> assocd.solve([[2, 3], [1, 4]]).marginals.round(2)
    array([[0.45, 0.27],
           [0.18, 0.55]])

It takes weights, or a `Gaussian` or a `Multisensor` scene, and returns a `Result`. `assocd.client.Client` makes the
same call to a server. The names in `__all__`, with `assocd.client` and `assocd.stonesoup`, are the public interface.
All else is private.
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
from assocd.core.tracks import Tracks, TracksAnswer
from assocd.inputs.arguments import Gaussian, Multisensor, Sensor
from assocd.inputs.tracking.arguments import SensorModel

if TYPE_CHECKING:
    from assocd.library import solve
    from assocd.recordings import fit_model, track
    from assocd.tracker import Tracker
    from assocd.warmup import warm_up
else:
    _LATE = {"Tracker": "assocd.tracker", "solve": "assocd.library", "warm_up": "assocd.warmup"}
    _LATE |= dict.fromkeys(("fit_model", "track"), "assocd.recordings")

    def __getattr__(name: str) -> Any:
        # Loaded on first use, so that a program that only calls a server never imports Numba.
        if name not in _LATE:
            raise AttributeError(f"module 'assocd' has no attribute {name!r}")
        return globals().setdefault(name, getattr(import_module(_LATE[name]), name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LATE})


_guard_forks()

__version__ = "0.4.0"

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
    "SensorModel",
    "TooCostlyError",
    "TooLargeError",
    "Tracker",
    "Tracks",
    "TracksAnswer",
    "TransportError",
    "UnauthorizedError",
    "fit_model",
    "solve",
    "track",
    "warm_up",
]
