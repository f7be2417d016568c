"""Fit a model to a recording, for `assocd.fit_model` and `assocd track`. The search is in `solvers/fitting/`."""

from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from assocd.core.errors import InvalidProblemError
from assocd.core.scalars import COUNT
from assocd.core.tracking import Model, Scan
from assocd.core.tracks import Tracks
from assocd.core.views import EVERYTHING
from assocd.inputs.numbers import as_doubles
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.models import LARGEST, MOST_SENSORS, NEEDED_BY_A_SENSOR, read_model, shape_model
from assocd.recordings.runner import Runner
from assocd.recordings.work import EVERY_TRACK, Watch, read_scans, unwatched
from assocd.solvers.fitting.polar import estimate_polar_noise
from assocd.solvers.fitting.samples import Sample, take_sample
from assocd.solvers.fitting.search import Search, count_passes
from assocd.solvers.fitting.values import round_values

_AS_READ = "time", "sensor", "scores", "classes", "covariances"  # a scan's fields that need no converting
_ROUNDS = 2  # of estimating the noise of range and bearing: from tracks that ignore its shape, and from better ones


def fit_scans(scans: list[Any], known: Fields, runner: Runner, watch: Watch = unwatched) -> tuple[Fields, list[str]]:
    """Fit the fields that `known` lacks. Return the whole model's fields, and warnings about the fit.

    `runner` tracks the sample under each model that is tried, and `watch` is told the progress.
    """
    if "boxes" in known:  # which has a default for every field
        read_scans(scans, read_model(known), runner)
        return known, []
    known = known | {"sensors": known.get("sensors") or [{}] * _count_sensors(scans)}
    model = _stand_in(known, scans)
    # Only what can start a track is fitted, which bearings alone and detections out of view cannot.
    _, _, checked = read_scans(scans, model, runner)
    placed = (scan for scan in checked if model.sensors[scan.sensor].kind != "bearing")
    sample = take_sample([scan.take(model.sensors[scan.sensor].view.holds(scan.points, scan.pose)) for scan in placed])
    # BP gives a likelihood however crowded a scan is, and the set fit would hardly change it.
    quick, passes = replace(runner, options={"method": "bp"}), count(1)
    expected_passes = count_passes(sample) + 3  # for the progress bar. Widening the noises adds a few passes

    def search(sensors: list[Fields]) -> Search:
        """Set up a search for the model, given the fields that are known of each sensor so far."""
        sensors = list(map(_for_search, sensors))
        part, given = _as_sent(sample, model, sensors)

        def run(fields: Fields) -> tuple[Model, list[Tracks]]:
            fields = fields | {"posterior": "track", "confirm_above": 0.5}
            results = list(quick.follow(fields | EVERY_TRACK, given))
            watch(min(next(passes) / expected_passes, 1))
            return read_model(shape_model(fields)), results

        return Search(part, known | {"sensors": sensors}, run)

    sensors = [dict(sensor) for sensor in known["sensors"]]
    polar = [index for index, sensor in enumerate(sensors) if _lacks_polar_noise(sensor)]
    for _ in range(_ROUNDS if polar else 0):
        seen = search(sensors).find_first_tracks()
        for index in polar:
            if (noise := estimate_polar_noise(seen, sample, index)) is not None:
                sensors[index]["noise"] = round_values(noise)
            elif _lacks_polar_noise(sensors[index]):
                cause = "cannot be fitted, since no track was found with three of this sensor's detections"
                raise InvalidProblemError.at(
                    f"/model/sensors/{index}/noise", f"{cause}; give the range's and the bearing's"
                )
    fields, doubts = search(sensors).find_model()
    pairs = zip(fields["sensors"], sensors)
    fields["sensors"] = [given if given.get("kind") == "bearing" else fitted | given for fitted, given in pairs]
    return fields, doubts


def _stand_in(known: Fields, scans: list[Any]) -> Model:
    """Make a model for reading the scans: it has the known fields, the right number of axes, and fillers elsewhere."""
    sensors = []
    for index, sensor in enumerate(known["sensors"]):
        for name in NEEDED_BY_A_SENSOR if sensor.get("kind") == "bearing" else ():
            if name not in sensor:
                fault = "is missing; a sensor of bearings alone is not fitted, so give its noise and false_alarms"
                raise InvalidProblemError.at(f"/model/sensors/{index}/{name}", fault)
        noise = [LARGEST, 0] if sensor.get("kind") == "range_bearing" else 1  # so that no range is too negative
        sensors.append({"noise": noise, "false_alarms": 1} | sensor)
    fields = {"speed": 1, "lifetime": 1, "birth_rate": 1} | ({} if "modes" in known else {"velocity_walk": 1}) | known
    region = known.get("region") or [[0, 1]] * _count_axes(scans, sensors)
    return read_model(shape_model(fields | {"sensors": sensors, "region": region}))


def _lacks_polar_noise(sensor: Fields) -> bool:
    return sensor.get("kind") == "range_bearing" and "noise" not in sensor


def _for_search(sensor: Fields) -> Fields:
    """Return a sensor's fields as the search takes them.

    The sample's detections are already merged, so `resolution` is left out. A `range_bearing` sensor counts as one of
    position until its noise is known.
    """
    if sensor.get("kind") == "bearing":  # which has no scan in the sample
        return {"noise": 1.0, "false_alarms": 0.0}
    is_polar = sensor.get("kind") == "range_bearing" and "noise" in sensor
    return {name: value for name, value in sensor.items() if name != "resolution" and (name != "kind" or is_polar)}


def _as_sent(sample: Sample, model: Model, sensors: list[Fields]) -> tuple[Sample, list[Fields]]:
    """Convert a sample that was read under `model` for the search's `sensors`, which are from `_for_search`.

    Returns the converted sample, and each of its scans as the arguments of `Tracker.update`.
    """
    scans, fields = list[Scan](), list[Fields]()
    for scan in sample.scans:
        points, sensor = scan.points, model.sensors[scan.sensor]
        if "kind" in sensors[scan.sensor]:
            points = np.column_stack([scan.pose.ranges(points), scan.pose.bearings(points)])
        elif sensor.kind != "position":
            scan = scan._replace(covariances=None)
        pose = scan.pose._asdict() if sensor.kind != "position" or sensor.view != EVERYTHING else {}
        scans.append(scan)
        fields.append({"detections": points} | {name: getattr(scan, name) for name in _AS_READ} | pose)
    return sample._replace(scans=scans), fields


def _count_sensors(scans: list[Any]) -> int:
    return min(max(_sensors_of(scans), default=0) + 1, MOST_SENSORS)


def _sensors_of(scans: list[Any]) -> list[int]:
    given = (scan.get("sensor") for scan in scans)
    return [0 if sensor is None else COUNT(sensor, f"/scans/{index}/sensor") for index, sensor in enumerate(given)]


def _count_axes(scans: list[Any], sensors: list[Fields]) -> int:
    """Count the region's axes: 2 with a `range_bearing` sensor, or else the length of the first row of positions."""
    kinds = {index: sensor.get("kind") for index, sensor in enumerate(sensors)}
    if "range_bearing" in kinds.values():
        return 2
    for index, (scan, sensor) in enumerate(zip(scans, _sensors_of(scans))):
        if scan.get("detections") is None or kinds.get(sensor) == "bearing":
            continue
        points = as_doubles(scan["detections"], 2, pointer := f"/scans/{index}/detections")
        if points.ndim == 2 and points.size:
            if points.shape[1] > 3:
                fix = "give 1 to 3 coordinates in each; for a camera, give boxes, which needs no fit"
                raise InvalidProblemError.at(pointer, f"has rows of length {points.shape[1]}; {fix}")
            return int(points.shape[1])
    raise InvalidProblemError.at(
        "/scans", "has no rows of detections; give each scan's as a list of rows, or give region"
    )
