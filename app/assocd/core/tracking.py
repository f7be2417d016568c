"""A tracker's model, a scan and the state between scans, once checked.

A position has d numbers. That of a box has 4: its centre's x and y, its width and its height. A target
moves in one of k modes, where k is 1 unless the model has `modes`.
"""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.views import Pose, View

UNREPORTED = 0  # the id of a track that has never been reported
NO_MATCH = -1
LOWEST_FLOOR = 1e-12  # the lowest existence probability at which a track may be set to be dropped


class Detector(NamedTuple):
    """A `SensorModel` with its defaults filled in."""

    kind: str
    variances: Floats  # of the noise of each number of a detection
    false_alarms: float
    detection_probability: float
    lowest: Floats  # (d,): the least value of each number in a detection of a target in the region
    highest: Floats  # (d,): likewise, the greatest
    view: View
    resolution: float


class Model(NamedTuple):
    """A `TrackingModel` with its defaults filled in. For boxes, lengths are shares of a box's width or height."""

    is_boxes: bool
    region: list[list[float]]  # (d, 2); for boxes the image, (2, 2)
    speed: list[float]  # (d,)
    velocity_walks: list[list[float]]  # (k, d)
    durations: tuple[float, ...]  # (k,)
    position_walk: list[float]  # (d,)
    lifetime: float
    initial_count: float
    birth_rate: float
    hide_rate: float
    return_rate: float
    confirm_above: float
    posterior: str
    max_delay: float
    sensors: list[Detector]

    @property
    def dimensions(self) -> int:
        return len(self.speed)


class Scan(NamedTuple):
    """The m detections of a scan that are used."""

    pointer: str
    time: float
    sensor: int
    digest: int  # a hash of its time and all that it held as sent, by which a repeat is known
    rows: Integers  # (m,): each detection's index as sent
    points: Floats  # (m, d) positions, also for ranges and bearings; or (m, 1) bearings from the heading
    scores: Floats | None  # (m,), above 0
    classes: Integers | None  # (m,)
    covariances: Floats | None  # a matrix for each, of the numbers that the sensor measures
    pose: Pose
    warnings: list[str]

    def take(self, chosen: Flags | Integers) -> "Scan":
        columns = {name: getattr(self, name) for name in ("rows", "points", "scores", "classes", "covariances")}
        return self._replace(**{name: column[chosen] for name, column in columns.items() if column is not None})


class TrackTable(NamedTuple):
    """All n tracks, reported or not."""

    ids: Integers  # or UNREPORTED
    classes: Integers  # or ANY
    matches: Integers  # in the last scan as sent, or NO_MATCH
    match_probabilities: Floats
    existences: Floats
    visibilities: Floats  # that the target is not hidden, if it exists
    floors: Floats  # the existence probability at which the track is dropped
    weights: Floats  # (n, k): the probability of each mode, if the target exists
    means: Floats  # (n, k, 2d): position, and then velocity
    covariances: Floats  # (n, k, 2d, 2d)

    @property
    def mixtures(self) -> tuple[Floats, Floats, Floats]:
        return self.weights, self.means, self.covariances

    def take(self, chosen: Flags | Integers) -> "TrackTable":
        return TrackTable._make([column[chosen] for column in self])


class State(NamedTuple):
    """All that a tracker remembers. A step makes a new one, and changes no array of the old."""

    time: float | None  # the newest scan's; None before the first scan
    undetected: float  # the expected number of targets that were never detected
    next_id: int
    has_classes: bool  # whether any scan has had them
    digests: tuple[tuple[int, int], ...]  # a sensor and a digest for each recent scan, in the order that they came
    tracks: TrackTable


def first_state(model: Model) -> State:
    whole, real, size = np.empty(0, np.int64), np.empty(0), 2 * model.dimensions
    mixtures = [np.empty((0, len(model.durations), *[size] * depth)) for depth in range(3)]
    tracks = TrackTable(whole, whole, whole, real, real, real, real, *mixtures)
    return State(None, model.initial_count, 1, False, (), tracks)
