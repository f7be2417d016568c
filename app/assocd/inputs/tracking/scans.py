"""Check a tracker's scan: `shape_scan` checks the arrays' shapes, and `read_scan` their values."""

import struct
from functools import cache
from hashlib import blake2b
from typing import Any

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.scalars import snap_probabilities
from assocd.core.tracking import Detector, Model, Scan
from assocd.core.views import EVERYTHING, Pose, signed_angles
from assocd.inputs.arguments import present, require
from assocd.inputs.numbers import as_doubles, read_list, refuse_where
from assocd.inputs.reading import Fields
from assocd.inputs.shapes import read_matrices, read_points, unflatten
from assocd.inputs.tracking.arguments import SCAN
from assocd.inputs.tracking.geometry import check_angles, check_heading, near_view, read_origin
from assocd.inputs.tracking.models import LARGEST

OUTSIDE_REGION = "most detections lie outside region"
OUTSIDE_IMAGE = "most detections lie outside the image that boxes gives"
_ARRAYS = "detections", "scores", "classes", "covariances"
# From a box's left, top, right and bottom, to its centre's x and y, its width and its height.
_CENTRED = np.array([[0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [-1, 0, 1, 0], [0, -1, 0, 1]])
_THINNEST = 1e-9  # a box has no area if a side is at most this share of the image's
_FAINTEST = 0.25  # a box with a lower score is ignored. Detectors give many such, so there is no warning
_OUT_OF_VIEW = "a detection outside the sensor's view was passed over (check its ranges, origin and heading)"
_DETECTIONS = {"range_bearing": "a detection is a range and a bearing", "bearing": "a detection is one bearing"}


def shape_scan(given: Any, model: Model, within: str) -> Fields:
    """Return a scan's fields, with its time, sensor and pose checked, and each array in its declared shape.

    `within` is the scan's JSON pointer, for errors.
    """
    scan = present(given, SCAN.fields, within)
    require(scan, SCAN, within)
    if "time" in scan:
        scan["time"] = read_time(scan["time"], f"{within}/time")
    for name in filter(scan.__contains__, ("sensor", "heading")):
        scan[name] = SCAN.read(scan, within, name)
    if "origin" in scan:
        scan["origin"] = read_origin(scan["origin"], model.dimensions, f"{within}/origin")
    if scan.get("sensor", 0) >= len(model.sensors):
        raise InvalidProblemError.at(
            f"{within}/sensor",
            f"is {scan['sensor']}, but sensors count from 0, and the model has {len(model.sensors)}",
        )
    sensor = model.sensors[scan.get("sensor", 0)]
    points = scan["detections"] = _shape_detections(scan["detections"], model, sensor, f"{within}/detections")
    for name in filter(scan.__contains__, _ARRAYS[1:]):
        pointer, shape = f"{within}/{name}", SCAN.fields[name].shape_for({"m": len(points), "d": points.shape[1]})
        if name == "covariances":
            array: Any = read_matrices(unflatten(as_doubles(scan[name], 3, pointer), points, pointer), pointer)
        else:
            array = _read_classes(scan[name], pointer) if name == "classes" else read_list(scan[name], pointer)
        if array.shape != shape and (array.size or len(points)):
            found, wanted = (" x ".join(map(str, each)) for each in (array.shape, shape))
            fix = "one for each detection" + ", along the first index" * (len(shape) > 1)
            raise InvalidProblemError.at(pointer, f"has size {found}, but must have {wanted}: {fix}")
        scan[name] = array.reshape(shape)
    return scan


def read_time(given: Any, pointer: str) -> float:
    try:
        return float(SCAN.fields["time"].read(given, pointer))
    except InvalidProblemError as error:
        fix = "give seconds since some moment, a frame's number or the like, in the model's unit of time"
        raise InvalidProblemError.at(pointer, f"{error.errors[0].message}; {fix}") from None


def _shape_detections(given: Any, model: Model, sensor: Detector, pointer: str) -> Floats:
    points = read_points(given, d := sensor.variances.size, pointer)
    if points.shape[1] == d or not len(points):
        return points.reshape(len(points), d)
    wanted = "a box is left, top, right and bottom" if model.is_boxes else f"the model's region is {d}-D"
    wanted = _DETECTIONS.get(sensor.kind, wanted)
    fix = f"give {d} in each row" + ", and any scores or classes in their own fields" * (points.shape[1] > d)
    fix += "; if its detections are columns, transpose it" * (len(points) == d)
    raise InvalidProblemError.at(pointer, f"has rows of length {points.shape[1]}, but {wanted}; {fix}")


def _read_classes(given: Any, pointer: str) -> Integers:
    """Read classes as integers that keep all their 64 bits, where a double would round them."""
    try:
        numbers = read_list(given, pointer)
    except InvalidProblemError as error:
        place, message = error.errors[0]
        raise InvalidProblemError.at(place, f"{message}; give each class an integer") from None
    exact = np.asarray(given if np.abs(numbers).max(initial=0) >= 2**53 else numbers).reshape(-1)
    if exact.dtype.kind == "i":
        return exact.astype(np.int64)
    is_class = exact < 2**63 if exact.dtype.kind == "u" else (np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))
    refuse_where(~is_class, numbers, pointer, "is not a class; give integers from -2^63 to 2^63 - 1, with -1 for any")
    return exact.astype(np.int64)


def read_scan(fields: Fields, model: Model, last_time: float | None, within: str, budget: Budget) -> Scan:
    """Check the values in the fields from `shape_scan`, and return the scan as a tracker takes it.

    Boxes become centres and sizes, and ranges and bearings become positions. Unusable detections are left out, and
    close ones are merged. `last_time` is the newest scan's time, or None at first. The covariances are not yet checked
    for being positive definite, since the sensor's noise is still to be added.
    """
    time = fields.get("time", 0.0 if last_time is None else last_time + 1)
    points, scores, classes, covariances = arrays = [fields.get(name) for name in _ARRAYS]
    assert points is not None
    for name in ("detections", "covariances"):
        if name in fields and np.count_nonzero(modest := np.abs(fields[name]) <= LARGEST) < modest.size:
            rule = f"is not a finite number within {LARGEST:g}; leave that detection out"
            refuse_where(~modest, fields[name], f"{within}/{name}", rule)
    if covariances is not None:
        is_negative = (covariances < 0) & np.eye(points.shape[1], dtype=np.bool_)
        refuse_where(is_negative, covariances, f"{within}/covariances", "is a variance, so cannot be negative")
    if scores is not None:
        scores = snap_probabilities(scores)
        rule = "is not a score from 0 to 1; divide percentages by 100, and put logits through a sigmoid"
        refuse_where(~((scores >= 0) & (scores <= 1)), scores, f"{within}/scores", rule)
    pose = Pose(fields.get("origin", _nowhere(model.dimensions)), fields.get("heading", 0.0))
    digest = _digest(time, [*arrays, np.append(*pose)] if "origin" in fields or "heading" in fields else arrays)

    index, rows, warnings = fields.get("sensor", 0), np.arange(len(points)), check_heading(pose.heading)
    sensor = model.sensors[index]
    if model.is_boxes:
        points = points @ _CENTRED.T
        covariances = None if covariances is None else _CENTRED @ covariances @ _CENTRED.T
    elif sensor.kind != "position":
        warnings += check_angles(points, covariances, sensor, f"{within}/detections")
        points = signed_angles(points) if sensor.kind == "bearing" else pose.places(points)
    scan = Scan(within, time, index, digest, rows, points, scores, classes, covariances, pose, warnings)
    scan = _keep_usable(scan, model)
    if sensor.resolution and scan.rows.size > 1:
        from assocd.inputs.tracking.resolution import merge_close  # only now, since a client imports no SciPy

        scan = merge_close(scan, sensor, budget)
    if sensor.kind != "bearing":
        scan.warnings.extend(_check_region(scan.points, sensor, model.is_boxes))
    return scan


_nowhere = cache(np.zeros)  # the default origin, for a number of axes


def _digest(time: float, arrays: list[Any]) -> int:
    """Hash a scan's time and arrays to 64 bits, by which a repeat is known.

    Saved states hold digests, so a change here would let one repeated scan through after an upgrade.
    """
    content = b"".join([struct.pack("<d", time), *(array.tobytes() for array in arrays if array is not None)])
    return int.from_bytes(blake2b(content, digest_size=8).digest())


def _keep_usable(scan: Scan, model: Model) -> Scan:
    """Leave out the detections that cannot be used, with a warning for each reason that may surprise."""
    points, scores, sensor, reasons = scan.points, scan.scores, model.sensors[scan.sensor], dict[str, Flags]()
    is_kept = scores >= _FAINTEST if model.is_boxes and scores is not None else None
    if model.is_boxes:
        (_, width), (_, height) = model.region
        is_thin = (points[:, 2] <= _THINNEST * width) | (points[:, 3] <= _THINNEST * height)
        reasons["a box with no area was passed over (a box is left, top, right, bottom, and not x, y, w, h)"] = is_thin
    elif sensor.view != EVERYTHING:
        reasons[_OUT_OF_VIEW] = ~near_view(scan, sensor)
    if scores is not None:
        reasons["a detection with a score of 0 was passed over"] = scores == 0
    if len(set(points[:, 0].tolist())) < len(points):
        reasons["a detection that is given twice was counted once"] = _are_copies(points, scores, scan.classes)
    for reason, is_unusable in reasons.items():
        if count := np.count_nonzero(is_unusable):
            is_kept = ~is_unusable if is_kept is None else is_kept & ~is_unusable
            more = f", and {count - 1:,} more" * bool(count > 1)
            scan.warnings.append(f"{reason}: row {is_unusable.argmax()}{more}")
    return scan if is_kept is None or np.count_nonzero(is_kept) == is_kept.size else scan.take(is_kept)


def _are_copies(points: Floats, scores: Floats | None, classes: Integers | None) -> Flags:
    """Flag the duplicates. Of detections with one position and class, the first with the highest score is kept."""
    keys = list(zip(*points.T.tolist(), *(() if classes is None else [classes.tolist()])))
    order = range(len(keys)) if scores is None else (-scores).argsort(kind="stable").tolist()
    are_copies = np.ones(len(keys), np.bool_)
    are_copies[list({keys[row]: row for row in reversed(order)}.values())] = False
    return are_copies


def _check_region(points: Floats, sensor: Detector, is_boxes: bool) -> list[str]:
    """Return a warning if most detections are outside the region, whose size or unit is then probably wrong."""
    beyond = (points < sensor.lowest) | (points > sensor.highest)
    if 2 * np.count_nonzero(beyond) <= len(points) or 2 * (count := beyond.any(axis=1).sum()) <= len(points):
        return []
    fix = "check its size and its unit" + ", and the scan's origin and heading" * (sensor.kind == "range_bearing")
    return [f"{OUTSIDE_IMAGE if is_boxes else OUTSIDE_REGION}: {count:,} of {len(points):,}; {fix}"]
