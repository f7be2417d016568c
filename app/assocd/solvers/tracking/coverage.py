"""How likely a track is to be in a sensor's view."""

import math

import numpy as np
from scipy.special import ndtr

from assocd.core.arrays import Floats
from assocd.core.views import Pose, View


def chances_in_view(positions: Floats, covariances: Floats, view: View, pose: Pose) -> Floats:
    """For n Gaussians of shape (n, d) and (n, d, d), with the view's edges taken as straight near each."""
    offsets, ranges = positions - pose.origin, pose.ranges(positions)
    with np.errstate(all="ignore"):
        deviations = _deviations(np.where(ranges[:, None] > 0, offsets / ranges[:, None], 1), covariances)
        chances = ndtr((view.max_range - ranges) / deviations)
        if view.min_range:
            chances -= ndtr((view.min_range - ranges) / deviations)
        if view.field_of_view < math.tau:
            sideways = offsets[:, 1::-1] * [-1, 1] / np.vecdot(offsets[:, :2], offsets[:, :2])[:, None]
            deviations = np.fmin(_deviations(sideways, covariances[:, :2, :2]), math.pi)
            half, angles = view.field_of_view / 2, np.abs(pose.bearings(positions))
            near, far, behind = (ndtr((edge - angles) / deviations) for edge in (half, -half, math.tau - half))
            chances *= near - far + (1 - behind)
    return np.asarray(np.nan_to_num(chances).clip(0, 1))


def _deviations(slopes: Floats, covariances: Floats) -> Floats:
    """Of the linear functions that have these (n, d) slopes."""
    return np.asarray(np.sqrt(np.maximum(np.vecdot(slopes, np.vecdot(covariances, slopes[:, None])), 1e-300)))
