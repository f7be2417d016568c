"""Sensors that measure angles. Ranges and bearings become positions with errors of their own, and bearings slopes."""

import numpy as np

from assocd.core.arrays import Flags, Floats
from assocd.core.views import Pose

# The arc of a bearing's error bends away from any ellipse, and 0.5 would give the variance of that. But the bend is
# largest where the ellipse is most askew, so ellipses that thin would cross at a point that is known too well.
_BEND = 2.0
_AT_SENSOR = 1e-9  # a squared range, over the variance of its error, below which a position has lost its bearing
_CLEAR = 2.0  # the least range, in a track's standard deviations, at which its bearing is nearly linear


def convert(points: Floats, noises: Floats, pose: Pose) -> tuple[Floats, Floats]:
    """The mean and the covariance of a target's position, given each of m detections of range and bearing.

    `points` are the (m, 2) places of the detections, and `noises` the (2, 2) or (m, 2, 2) covariances of range and
    bearing. No track is involved, so the moments hold however near to the sensor one is, and no bearing is ever
    subtracted from another.
    """
    offsets, ranges = points - pose.origin, pose.ranges(points)
    angles, squares = np.arctan2(offsets[:, 1], offsets[:, 0]), ranges * ranges
    of_range, of_bearing = noises[..., 0, 0], noises[..., 1, 1]
    across = -np.expm1(-2 * of_bearing) / 2  # the mean squared sine of a bearing's error

    local = noises * (ranges * np.exp(-of_bearing))[:, None, None]  # along the line of sight, and across it
    local[:, 0, 0] = of_range * (1 - across) + _BEND * squares * np.expm1(-of_bearing) ** 2
    local[:, 1, 1] = np.where(squares > _AT_SENSOR * of_range, (squares + of_range) * across, of_range)
    cos, sin = np.cos(angles), np.sin(angles)
    turns = np.column_stack([cos, -sin, sin, cos]).reshape(-1, 2, 2)
    covariances = turns @ local @ turns.mT
    return points + offsets * np.expm1(-of_bearing / 2)[..., None], covariances * (1 + 1e-12 * np.eye(2))


def linearise_bearings(positions: Floats, covariances: Floats, pose: Pose) -> tuple[Floats, Flags]:
    """The (n, d) slopes of the bearing at n tracks' positions, and which tracks are clear of the sensor.

    One that is not could be on any side of it, and has slopes of 0.
    """
    offsets = positions[:, :2] - pose.origin[:2]
    squares = np.vecdot(offsets, offsets)
    is_clear = squares > _CLEAR**2 * (covariances[:, 0, 0] + covariances[:, 1, 1]) + 1e-200
    slopes = np.zeros(positions.shape)
    slopes[is_clear, :2] = offsets[is_clear, ::-1] * [-1, 1] / squares[is_clear, None]
    return slopes, is_clear
