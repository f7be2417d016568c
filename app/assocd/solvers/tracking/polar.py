"""Sensors that measure angles, which are in radians.

A range and a bearing are converted to a position with a covariance. A bearing alone is linearised at each track.
"""

import numpy as np

from assocd.core.arrays import Flags, Floats
from assocd.core.views import Pose

# A bearing's error moves a position along an arc, which bends away from any ellipse. At a range r and with a bearing's
# deviation b, the bend adds about _BEND r^2 b^4 to the variance along the line of sight. The true factor is 0.5. But
# the bend is largest where the ellipse is most askew, so ellipses that thin would cross at a point that is known too
# well, and make a far track overconfident.
_BEND = 2.0
_AT_SENSOR = 1e-9  # where range^2 / the range's variance is below this, a position is too near to show its bearing
_CLEAR = 2.0  # the least range, in a track's standard deviations, at which its bearing is nearly linear


def convert(points: Floats, noises: Floats, pose: Pose) -> tuple[Floats, Floats]:
    """Return the (m, 2) means and (m, 2, 2) covariances of a target's position, given each detection alone.

    `points` are the (m, 2) positions at the measured ranges and bearings, and `noises` the (2, 2) or (m, 2, 2)
    covariances of range and bearing. With a bearing's deviation b, the mean lies at exp(-b^2 / 2) times the measured
    range. Nothing is linearised about a track, which would fail beside the sensor, and no bearing is ever subtracted
    from another.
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
    """Return the (n, d) gradients of the bearing at n tracks' positions, and which tracks are clear of the sensor.

    `positions` is (n, d) and `covariances` (n, d, d). A track is clear if its range in the first two axes is over
    `_CLEAR` times the root of their summed variances. Any other could be on any side of the sensor, and has a gradient
    of 0.
    """
    offsets = positions[:, :2] - pose.origin[:2]
    squares = np.vecdot(offsets, offsets)
    is_clear = squares > _CLEAR**2 * (covariances[:, 0, 0] + covariances[:, 1, 1]) + 1e-200
    slopes = np.zeros(positions.shape)
    slopes[is_clear, :2] = offsets[is_clear, ::-1] * [-1, 1] / squares[is_clear, None]
    return slopes, is_clear
