"""Real lidar, radar and camera detections from a ferry, with two boats' truth, and the score of a tracker on them.

The data is Autoferry/sensor_fusion_dataset: Helgesen and others, "Heterogeneous multi-sensor tracking for an autonomous
surface vehicle in a littoral environment", Ocean Engineering, 2022. Places are metres north and east of where the ferry
starts, and times are seconds. A camera's bearing is from north toward east whichever way the ferry faces, so no scan
has a `heading`.
"""

import gzip
import json
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats
from benchmarks.speed.library import SOLENT
from benchmarks.tracks.scores import pair_up, squared_gospa

SCENARIOS = (2, 4, 13, 17)
_FOLDER = SOLENT.with_name("autoferry")
_LIDAR, _RADAR = 0, 1  # the cameras are sensors 2 and 3
_CUT = 20.0  # GOSPA's c
_NEAR = 200.0  # farther from the ferry, a track of neither boat may be of a vessel that has no truth


class Scan(NamedTuple):
    detections: Floats  # (detections, 2) places, or a camera's (detections, 1) bearings
    time: float
    sensor: int
    origin: Floats  # (2,), the ferry's place
    boats: Floats  # (2, 2), the truth


def load(cameras: bool = False) -> dict[int, list[Scan]]:
    """Read each scenario whose data is present. Its scans are in the recorded order, in which some are late."""
    found = {}
    for scenario in SCENARIOS:
        paths = [_FOLDER / f"scenario{scenario}_{part}.json.gz" for part in ("detections", "groundTruth")]
        if all(path.exists() for path in paths):
            scans = _scans(*(json.loads(gzip.decompress(path.read_bytes())) for path in paths))
            found[scenario] = [scan for scan in scans if cameras or scan.sensor in (_LIDAR, _RADAR)]
        else:
            print(f"the ferry's scenario {scenario} is left out, since its data is absent", file=sys.stderr)
    return found


def _scans(records: list[dict[str, Any]], truth: list[list[dict[str, Any]]]) -> list[Scan]:
    scans, first_time, first_place = [], records[0]["time"], np.array(records[0]["ownshipPosition"])
    for record, boats in zip(records, truth, strict=True):
        sensor, origin = record["sensorID"] - 1, record["ownshipPosition"] - first_place
        values = np.array(record["measurement"], float)
        detections = values.reshape(2, -1).T + origin if sensor in (_LIDAR, _RADAR) else values.reshape(-1, 1)
        places = np.array([boat["position"][:2] for boat in boats]) - first_place
        scans.append(Scan(detections, record["time"] - first_time, sensor, origin, places))
    return scans


def in_sorted_order(scenarios: dict[int, list[Scan]]) -> dict[int, list[Scan]]:
    return {scenario: sorted(scans, key=lambda scan: scan.time) for scenario, scans in scenarios.items()}


def score(make: Callable[[], Any], scenarios: dict[int, list[Scan]]) -> dict[str, float]:
    """Give the RMS GOSPA of a new tracker, `make()`, over the lidar scans of each scenario, and of "all" together."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about detections outside a sensor's view
        squares = {str(scenario): _follow(make(), scans) for scenario, scans in scenarios.items()}
    squares["all"] = [square for each in squares.values() for square in each]
    return {name: float(np.sqrt(np.mean(each))) for name, each in squares.items()}


def _follow(tracker: Any, scans: list[Scan]) -> list[float]:
    """Give the square of GOSPA after each lidar scan, at the newest time so far."""
    squares, newest = [], scans[0]
    for scan in scans:
        places = tracker.update(scan.detections, scan.time, sensor=scan.sensor, origin=scan.origin).positions
        if scan.time >= newest.time:
            newest = scan
        if scan.sensor == _LIDAR:
            counted = np.linalg.norm(places - newest.origin, axis=1) < _NEAR
            partners = pair_up(newest.boats, places, _CUT)
            counted[partners[partners >= 0]] = True
            squares.append(squared_gospa(newest.boats, places[counted], _CUT))
    return squares
