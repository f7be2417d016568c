"""`Tracker` on a ferry's real sensors, beside a nearest-neighbour tracker that was tuned on the same scenarios."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import assocd
from benchmarks.report import Rows
from benchmarks.tracks import autoferry, ferry_nearest
from benchmarks.tracks.ferry_nearest import NearestNeighbour, Rules
from benchmarks.tracks.tuning import descend

_RESTARTS, _REDRAWN = 4, 5  # of a search; the rules that each restart draws anew
_SENSOR_CHOICES = {
    "noise": (2, 3, 4, 6, 8, 10, 12, 15, 20),
    "detection_probability": (0.05, 0.1, 0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95),
    "false_alarms": (0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30),
    "resolution": (0, 5, 10, 15, 20, 25, 30, 40),
    "min_range": (0, 15, 25, 30, 35, 40, 50, 60),
    "max_range": (100, 120, 150, 200, 250, 350, 550),
}
_SENSORS = "lidar", "radar"
_CHOICES = {
    "speed": (1, 1.5, 2, 3, 4, 5, 7),
    "velocity_walk": (0.2, 0.3, 0.4, 0.55, 0.7, 1, 1.4),
    "lifetime": (50, 100, 200, 500, 2_000),
    "birth_rate": (1e-5, 1e-4, 0.001, 0.005, 0.02, 0.1),
    "hide_rate": (0.001, 0.01, 0.02, 0.05, 0.1, 0.2),
    "return_rate": (0.02, 0.05, 0.1, 0.2, 0.5, 1),
    "confirm_above": (0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.999),
} | {f"{name}_{field}": values for name in _SENSORS for field, values in _SENSOR_CHOICES.items()}


class Settings(NamedTuple):
    """The values of a model that are tuned. The defaults are a first model, from a look at these scenarios."""

    speed: float = 3
    velocity_walk: float = 0.55
    lifetime: float = 200
    birth_rate: float = 0.02
    hide_rate: float = 0.05
    return_rate: float = 0.2
    confirm_above: float = 0.99
    lidar_noise: float = 6
    lidar_detection_probability: float = 0.8
    lidar_false_alarms: float = 0.3
    lidar_resolution: float = 15
    lidar_min_range: float = 25
    lidar_max_range: float = 120
    radar_noise: float = 6
    radar_detection_probability: float = 0.8
    radar_false_alarms: float = 3
    radar_resolution: float = 15
    radar_min_range: float = 25
    radar_max_range: float = 550

    def tracker(self, cameras: Sequence[dict[str, Any]] = ()) -> assocd.Tracker:
        fields = self._asdict()
        sensors = [{field: fields.pop(f"{name}_{field}") for field in _SENSOR_CHOICES} for name in _SENSORS]
        # A scan is late by up to 0.036 s without the cameras, and 0.172 s with them.
        return assocd.Tracker(region=[[-600, 600]] * 2, max_delay=0.2, sensors=[*sensors, *cameras], **fields)


# By `--tune ferry`, on the very scenarios that it is scored on.
TUNED = Settings(
    speed=5,
    velocity_walk=0.2,
    lifetime=2000,
    birth_rate=0.005,
    hide_rate=0.05,
    return_rate=0.5,
    confirm_above=0.5,
    lidar_noise=6,
    lidar_detection_probability=0.7,
    lidar_false_alarms=30,
    lidar_resolution=25,
    lidar_min_range=25,
    lidar_max_range=350,
    radar_noise=4,
    radar_detection_probability=0.1,
    radar_false_alarms=0.1,
    radar_resolution=5,
    radar_min_range=60,
    radar_max_range=550,
)
# Measured against the truth, where a bearing within 0.1 radians of a boat's counts as that boat's. Not tuned.
# The cameras see all around, and `max_range` is just beyond the farthest that a boat goes.
CAMERAS: list[dict[str, Any]] = [
    {"kind": "bearing", "noise": 0.05, "detection_probability": 0.45, "false_alarms": 2.5, "max_range": 250},
    {"kind": "bearing", "noise": 0.035, "detection_probability": 0.75, "false_alarms": 6.5, "max_range": 250},
]
# The best of six settings that were tried. A camera's errors persist, so each of its scans says less than it seems to.
DOUBTED_CAMERAS = [
    camera | {"detection_probability": camera["detection_probability"] / 20, "false_alarms": 3 * camera["false_alarms"]}
    for camera in CAMERAS
]


def table() -> Rows:
    """A cell holds the RMS GOSPA, in metres. A tracker that reports nothing has 20."""
    scenarios = autoferry.load()
    yield ["GOSPA", *(f"scenario {scenario}" for scenario in scenarios), "all"]
    if not scenarios:
        return
    rows: dict[str, tuple[Callable[[], Any], dict[int, list[autoferry.Scan]]]] = {
        "`Tracker`, a first model": (Settings().tracker, scenarios),
        "`Tracker`, tuned": (TUNED.tracker, scenarios),
        "with the cameras": (partial(TUNED.tracker, CAMERAS), autoferry.load(cameras=True)),
        "with the cameras, doubted": (partial(TUNED.tracker, DOUBTED_CAMERAS), autoferry.load(cameras=True)),
        "without them, in sorted order": (TUNED.tracker, autoferry.in_sorted_order(scenarios)),
        "nearest neighbour": (partial(NearestNeighbour, ferry_nearest.TUNED), scenarios),
    }
    for name, (make, scans) in rows.items():
        yield [name, *(f"{error:.2f}" for error in autoferry.score(make, scans).values())]


def tune() -> None:
    """Print `TUNED`."""
    _search(Settings.tracker, Settings(), _CHOICES)


def tune_nearest() -> None:
    """Print `ferry_nearest.TUNED`."""
    _search(NearestNeighbour, Rules(), ferry_nearest.CHOICES)


def _search(make: Callable[[Any], Any], first: Any, choices: Mapping[str, Sequence[Any]]) -> None:
    """Print the best rules for `make(rules)`. There are many local minima, so it restarts near the best so far."""
    if not (scenarios := autoferry.load()):
        return

    @cache
    def error(rules: Any) -> float:
        return autoferry.score(partial(make, rules), scenarios)["all"]

    rng, best = np.random.default_rng(0), descend(error, first, choices)
    for _ in range(_RESTARTS):
        fields = rng.choice(list(choices), _REDRAWN, replace=False).tolist()
        start = best._replace(**{field: choices[field][int(rng.integers(len(choices[field])))] for field in fields})
        best = min(best, descend(error, start, choices), key=error)
    print(best)
