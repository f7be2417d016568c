"""`Tracker` on a ferry's real sensors, beside a nearest-neighbour tracker that was tuned on the same scenarios."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import assocd
from benchmarks.accuracy.tables import Rows
from benchmarks.tracks import autoferry, ferry_nearest
from benchmarks.tracks.ferry_nearest import NearestNeighbour, Rules
from benchmarks.tracks.tuning import descend

_RESTARTS, _REDRAWN = 4, 5  # of the rival's search; the rules that each restart draws anew
_LIDAR_AND_RADAR = {"noise": 6, "detection_probability": 0.8, "resolution": 15, "min_range": 25}
MODEL: dict[str, Any] = {
    "region": [[-600, 600], [-600, 600]],
    "speed": 3,
    "velocity_walk": 0.55,
    "lifetime": 200,
    "birth_rate": 0.02,
    "hide_rate": 0.05,
    "return_rate": 0.2,
    "confirm_above": 0.99,
    "max_delay": 0.2,  # a scan is late by up to 0.036 s without the cameras, and 0.172 s with them
    "sensors": [
        _LIDAR_AND_RADAR | {"max_range": 120, "false_alarms": 0.3},
        _LIDAR_AND_RADAR | {"max_range": 550, "false_alarms": 3},
    ],
}
# Measured against the truth, where a bearing within 0.1 radians of a boat's counts as that boat's. Not tuned.
# The cameras see all around, and `max_range` is just beyond the farthest that a boat goes.
CAMERAS: list[dict[str, Any]] = [
    {"kind": "bearing", "noise": 0.05, "detection_probability": 0.45, "false_alarms": 2.5, "max_range": 250},
    {"kind": "bearing", "noise": 0.035, "detection_probability": 0.75, "false_alarms": 6.5, "max_range": 250},
]


def table() -> Rows:
    """A cell holds the RMS GOSPA, in metres. A tracker that reports nothing has 20."""
    scenarios = autoferry.load()
    yield ["GOSPA", *(f"scenario {scenario}" for scenario in scenarios), "all"]
    if not scenarios:
        return
    with_cameras = MODEL | {"sensors": MODEL["sensors"] + CAMERAS}
    rows: dict[str, tuple[Callable[[], Any], dict[int, list[autoferry.Scan]]]] = {
        "`Tracker`": (partial(assocd.Tracker, **MODEL), scenarios),
        "with the cameras": (partial(assocd.Tracker, **with_cameras), autoferry.load(cameras=True)),
        "without them, in sorted order": (partial(assocd.Tracker, **MODEL), autoferry.in_sorted_order(scenarios)),
        "nearest neighbour": (partial(NearestNeighbour, ferry_nearest.TUNED), scenarios),
    }
    for name, (make, scans) in rows.items():
        yield [name, *(f"{error:.2f}" for error in autoferry.score(make, scans).values())]


def tune() -> None:
    """Print `ferry_nearest.TUNED`. The search has many local minima, so it restarts near the best rules so far."""
    if not (scenarios := autoferry.load()):
        return

    @cache
    def error(rules: Rules) -> float:
        return autoferry.score(partial(NearestNeighbour, rules), scenarios)["all"]

    rng, choices = np.random.default_rng(0), ferry_nearest.CHOICES
    best = descend(error, Rules(), choices)
    for _ in range(_RESTARTS):
        fields = rng.choice(list(choices), _REDRAWN, replace=False).tolist()
        start = best._replace(**{field: choices[field][rng.integers(len(choices[field]))] for field in fields})
        best = min(best, descend(error, start, choices), key=error)
    print(best)
