"""Checks of where a scan's sensor is, of the angles that it measures, and of what it can have seen."""

import math
from typing import Any

import numpy as np

from assocd.core.arrays import Flags, Floats
from assocd.core.errors import InvalidProblemError
from assocd.core.tracking import Detector, Scan
from assocd.inputs.numbers import read_list, refuse_where
from assocd.inputs.tracking.models import LARGEST, MARGIN

_VAGUE = 0.25  # radians. A bearing's noise of this much or more was probably meant as degrees


def read_origin(given: Any, d: int, pointer: str) -> Floats:
    """Check a scan's `origin`, and return it with shape (d,), where d is the model's number of axes."""
    origin = read_list(given, pointer)
    refuse_where(~(np.abs(origin) <= LARGEST), origin, pointer, f"is not a finite number within {LARGEST:g}")
    if origin.size == d:
        return origin
    if origin.size > 1 or origin.any():
        raise InvalidProblemError.at(pointer, f"has {origin.size:,} numbers; give one for each of the {d} axes")
    return np.zeros(d)  # from a bare 0, or from MATLAB's empty field


def check_heading(heading: float) -> list[str]:
    """Return a warning if a heading looks like degrees: a multiple of 5 that is beyond two full turns in radians.

    Its size alone proves nothing, since a rotating beam may have gone round many times.
    """
    is_odd = abs(heading) > 2 * math.tau and not heading % 5
    return [f"a heading seems to be in degrees: it is {heading:g}; give radians"] if is_odd else []


def check_angles(points: Floats, covariances: Floats | None, sensor: Detector, pointer: str) -> list[str]:
    """Refuse ranges that noise cannot have made negative, and return a warning if angles look like degrees.

    `points` are as sent: (m, 2) ranges and bearings, or (m, 1) bearings.
    """
    variances = sensor.variances + (0 if covariances is None else covariances.diagonal(axis1=1, axis2=2))
    if sensor.kind == "range_bearing":
        is_wrong = (points < -2 * MARGIN * np.sqrt(variances)) & np.array([True, False])
        refuse_where(is_wrong, points, pointer, "is no range; give the range first, and then the bearing")
    if 2 * np.count_nonzero((bearings := np.abs(points[:, -1])) > 1.5 * math.tau) > len(points):
        if sensor.kind == "range_bearing" and bearings.max() > 360:
            return [f"bearings seem to be lengths: one is {bearings.max():g}; give the range, and then the bearing"]
        return [f"bearings seem to be in degrees: one is {bearings.max():g}; give radians"]
    if (noise := math.sqrt(variances[..., -1].max(initial=0))) >= _VAGUE:
        return [f"a bearing's noise seems to be in degrees: it is {noise:g}; give radians"]
    return []


def near_view(scan: Scan, sensor: Detector) -> Flags:
    """Flag the detections that are in the sensor's view, or at most `MARGIN` standard deviations outside it."""
    own = 0 if scan.covariances is None else scan.covariances.diagonal(axis1=1, axis2=2).max(axis=0, initial=0)
    margins = MARGIN * np.sqrt(sensor.variances + own)
    if sensor.kind == "bearing":
        return np.asarray(np.abs(scan.points[:, 0]) <= sensor.view.field_of_view / 2 + margins[0])
    if sensor.kind == "range_bearing":
        return sensor.view.holds(scan.points, scan.pose, *margins)
    angles = np.arctan2(margins.max(), scan.pose.ranges(scan.points))
    return sensor.view.holds(scan.points, scan.pose, margins.max(), angles)
