"""What a sensor can see from where it is, in a space of d axes. Angles are radians from the first toward the second."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats

_PROBES = 1_024  # points, by which the part of a region that is in view is measured


class Pose(NamedTuple):
    """Where a sensor is during one scan, and where it faces."""

    origin: Floats  # (d,)
    heading: float

    def ranges(self, points: Floats) -> Floats:
        """The distances of (n, d) points."""
        offsets = points - self.origin
        return np.asarray(np.sqrt(np.vecdot(offsets, offsets)))

    def bearings(self, points: Floats) -> Floats:
        """The angles of (n, d) points from the heading, from -pi to pi."""
        offsets = points - self.origin
        return signed_angles(np.arctan2(offsets[:, 1], offsets[:, 0]) - self.heading)

    def places(self, polar: Floats) -> Floats:
        """The (n, 2) points that have these ranges and bearings."""
        angles = polar[:, 1] + self.heading
        return np.asarray(self.origin + polar[:, :1] * np.column_stack([np.cos(angles), np.sin(angles)]))


class View(NamedTuple):
    """A sector about a sensor's heading. With three axes, it is seen at any elevation."""

    min_range: float = 0.0
    max_range: float = math.inf
    field_of_view: float = math.tau

    def holds(
        self, points: Floats, pose: Pose, range_margin: Floats | float = 0, angle_margin: Floats | float = 0
    ) -> Flags:
        """Which of (n, d) points are in it, once the margins are added at its edges."""
        ranges = pose.ranges(points)
        inside = ranges <= self.max_range + range_margin
        if self.min_range:
            inside &= ranges >= self.min_range - range_margin
        if self.field_of_view < math.tau:
            inside &= np.abs(pose.bearings(points)) <= self.field_of_view / 2 + angle_margin
        return inside

    def share_of(self, region: list[list[float]], pose: Pose) -> float:
        """The share of a (d, 2) region that it holds, to about 0.01. It is at least 0.001."""
        if self == EVERYTHING:
            return 1.0
        return max(int(self.holds(_probes(region), pose).sum()), 1) / _PROBES

    def mean_range(self, region: list[list[float]], pose: Pose) -> float:
        """The harmonic mean of the range over its area, or without a max_range over its part of a (2, 2) region."""
        if self.max_range < math.inf:
            return (self.min_range + self.max_range) / 2
        probes = _probes(region)
        seen = probes[is_seen] if (is_seen := self.holds(probes, pose)).any() else probes
        cell = math.sqrt(math.prod(high - low for low, high in region) / _PROBES)
        return float(1 / (1 / np.maximum(pose.ranges(seen), cell / 3)).mean())

    def log_volume(self, d: int) -> float:
        """The log of the length, area or volume that it sees in a space of `d` axes. Infinite without a max_range."""
        unit = (2, self.field_of_view / 2, self.field_of_view * 2 / 3)[d - 1]
        return math.log(unit) + d * math.log(self.max_range) + math.log1p(-((self.min_range / self.max_range) ** d))


EVERYTHING = View()


def signed_angles(angles: Floats) -> Floats:
    """The same directions, from -pi to pi."""
    return np.asarray((angles + math.pi) % math.tau - math.pi)


def _probes(region: list[list[float]]) -> Floats:
    low, high = np.transpose(region)
    return np.asarray(low + (high - low) * even_points(_PROBES, len(region)))


@cache
def even_points(count: int, d: int) -> Floats:
    """Points that fill a unit cube evenly, and of which no two share a coordinate."""
    steps = np.array([1 / count, (math.sqrt(5) - 1) / 2, math.sqrt(2)])
    return np.asarray((np.arange(count)[:, None] + 0.5) * steps[:d] % 1)
