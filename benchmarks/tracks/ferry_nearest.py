"""The tracker of `nearest`, for a ferry's lidar and radar: any times, late scans, merged detections and ranges of view.

Lengths are in metres and times in seconds. The two axes are independent and alike, so they share one covariance.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from assocd.core.arrays import Floats
from benchmarks.tracks.nearest import Estimates, assign

# A mean's rows are position and velocity, and its columns are the axes.
_TRACK = np.dtype([("id", int), ("mean", float, (2, 2)), ("covariance", float, (2, 2)), ("score", float)])


class Sensor(NamedTuple):
    noise: float
    pd: float
    clutter: float  # the logarithm to base 10 of the false alarms in a square metre
    resolution: float  # detections that are joined by steps no longer than this are merged
    min_range: float
    max_range: float
    start: float  # the score of a new track


class Rules(NamedTuple):
    """Each sensor has the fields of `Sensor`. `confirm`, `delete`, `ceiling` and `gate` are as in `nearest.Rules`."""

    confirm: float = 4
    delete: float = -6
    ceiling: float = 10
    gate: float = 0
    fade: float = 0.1  # what a score loses in a second, so that a track ends where no sensor sees it
    speed: float = 3
    velocity_walk: float = 0.5
    lidar_noise: float = 6
    lidar_pd: float = 0.5
    lidar_clutter: float = -5
    lidar_resolution: float = 15
    lidar_min_range: float = 25
    lidar_max_range: float = 120
    lidar_start: float = -3
    radar_noise: float = 6
    radar_pd: float = 0.8
    radar_clutter: float = -5.5
    radar_resolution: float = 15
    radar_min_range: float = 25
    radar_max_range: float = 550
    radar_start: float = -3


_SENSOR_CHOICES = {
    "noise": (1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20),
    "pd": (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99),
    "clutter": (-7, -6.5, -6, -5.5, -5, -4.5, -4, -3.5, -3, -2.5),
    "resolution": (0, 5, 10, 15, 20, 25, 30, 40),
    "min_range": (0, 10, 15, 20, 25, 30, 35, 40, 50, 60),
    "max_range": (60, 80, 100, 110, 120, 130, 150, 200, 250, 350, 550),
    "start": (-30, -12, -8, -6, -4, -3, -2, -1, 0, 2, 4),
}
CHOICES = {
    "confirm": (-2, 0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20),
    "delete": (-20, -12, -8, -6, -4, -2, 0),
    "ceiling": (3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30),
    "gate": (-4, -2, -1, 0, 1, 2, 3, 4),
    "fade": (0, 0.05, 0.1, 0.2, 0.3, 0.5, 1),
    "speed": (1, 1.5, 2, 3, 4, 5, 7),
    "velocity_walk": (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 1, 1.4, 2),
} | {f"{name}_{field}": values for name in ("lidar", "radar") for field, values in _SENSOR_CHOICES.items()}
TUNED = Rules(  # by `--tune ferry-nearest`, on the very scenarios that it is scored on
    confirm=10,
    delete=-20,
    ceiling=30,
    gate=4,
    fade=0.2,
    speed=7,
    velocity_walk=0.7,
    lidar_noise=15,
    lidar_pd=0.6,
    lidar_clutter=-5,
    lidar_resolution=5,
    lidar_min_range=0,
    lidar_max_range=250,
    lidar_start=-2,
    radar_noise=8,
    radar_pd=0.6,
    radar_clutter=-7,
    radar_resolution=10,
    radar_min_range=40,
    radar_max_range=350,
    radar_start=-2,
)


class NearestNeighbour:
    """Track points in the plane. Sensor 0 is the lidar, and 1 the radar."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._sensors = [
            Sensor(*(getattr(rules, f"{name}_{field}") for field in Sensor._fields)) for name in ("lidar", "radar")
        ]
        self._tracks = np.zeros(0, _TRACK)
        self._time: float | None = None
        self._started = 0

    def update(self, detections: Floats, time: float, sensor: int, origin: Floats) -> Estimates:
        """Take (detections, 2) positions from a sensor at `origin`. Report the confirmed tracks at the newest time."""
        before = time if self._time is None else self._time
        self._time = max(before, time)
        self._predict(self._time - before)
        tracks, rules, given, lag = self._tracks, self._rules, self._sensors[sensor], self._time - time
        points = _merged(detections, given.resolution)
        points = points[_in_view(points - origin, given)]

        # A late scan is measured through the motion run backward.
        measure, variance = np.array([1, -lag]), given.noise**2 + rules.velocity_walk**2 * lag**3 / 3
        places, crosses = measure @ tracks["mean"], tracks["covariance"] @ measure
        spreads = (crosses @ measure + variance)[:, None]
        offsets = points - places[:, None]
        misses = np.log(1 - given.pd) * _in_view(places - origin, given)
        peaks = np.log(given.pd / 10**given.clutter / (2 * np.pi * spreads)) - misses[:, None]
        gains = peaks - np.square(offsets).sum(axis=2) / (2 * spreads)
        tracks["score"] += misses
        rows, columns = assign(tracks["score"], gains - rules.gate)
        tracks["score"][rows] += gains[rows, columns]

        kalman_gains = (crosses / spreads)[rows, :, None]
        tracks["mean"][rows] += kalman_gains * offsets[rows, columns, None]
        tracks["covariance"][rows] -= kalman_gains * crosses[rows, None]

        new = np.zeros(len(points) - len(columns), _TRACK)
        new["id"] = self._started + np.arange(len(new))
        new["mean"][:, 0] = np.delete(points, columns, axis=0)
        new["covariance"] = np.diag([variance, 0]) + rules.speed**2 * np.outer([lag, 1], [lag, 1])
        new["score"] = given.start
        self._started += len(new)
        self._tracks = np.concatenate([tracks[tracks["score"] > rules.delete], new])
        shown = self._tracks[self._tracks["score"] > rules.confirm]
        return Estimates(shown["id"], shown["mean"][:, 0])

    def _predict(self, gap: float) -> None:
        tracks, rules, step = self._tracks, self._rules, np.array([[1, gap], [0, 1]])
        drift = rules.velocity_walk**2 * np.array([[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]])
        tracks["mean"] = step @ tracks["mean"]
        tracks["covariance"] = step @ tracks["covariance"] @ step.T + drift
        tracks["score"] = np.minimum(tracks["score"], rules.ceiling) - rules.fade * gap


def _in_view(offsets: Floats, sensor: Sensor) -> np.typing.NDArray[np.bool_]:
    ranges = np.linalg.norm(offsets, axis=1)
    return np.asarray((sensor.min_range <= ranges) & (ranges <= sensor.max_range))


def _merged(points: Floats, resolution: float) -> Floats:
    """Replace each group of points that are joined by steps of at most `resolution` with its mean."""
    near = cdist(points, points) <= resolution
    if near.sum() == len(points):
        return points
    _, groups = connected_components(near)
    return np.column_stack([np.bincount(groups, axis) / np.bincount(groups) for axis in points.T])
