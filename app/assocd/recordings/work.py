"""Smoothing and fitting as the library and the command both do them, on a `Runner`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import count
from typing import Any

from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError, TooLargeError
from assocd.core.limits import Limits
from assocd.core.scalars import COUNT
from assocd.core.tracking import Model, Scan
from assocd.core.tracks import Tracks
from assocd.inputs.numbers import as_doubles
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.models import MOST_SENSORS, read_model, shape_model
from assocd.inputs.tracking.scans import read_scan, shape_scan
from assocd.recordings.runner import Runner
from assocd.solvers.fitting.samples import take_sample
from assocd.solvers.fitting.search import Search, count_passes
from assocd.solvers.tracking.motion import check_order
from assocd.solvers.tracking.smoothing import smooth

Watch = Callable[[float], object]  # is told the share of the work that is done

_EVERY_TRACK = {"confirm_above": 0.0}  # so that the filter reports each from its birth
_BYTES_A_SCAN = 3_000  # of Python's objects, apart from their numbers
_TYPICAL = 1_000  # scans, which show how much memory all will take
_FILTERING = 0.7  # the share of the time, before smoothing


def _unwatched(_share: float) -> None:
    pass


def list_scans(given: Any) -> list[Any]:
    """A caller's scans as mappings. One that is only an array is its detections."""
    if isinstance(given, Mapping | str | bytes) or hasattr(given, "columns") or not isinstance(given, Iterable):
        raise InvalidProblemError.at("/scans", 'must be a list of scans, such as [{"detections": [[1, 2]], "time": 0}]')
    return [scan if isinstance(scan, Mapping) else {"detections": scan} for scan in given]


def track_scans(scans: list[Any], fields: Fields, runner: Runner, watch: Watch = _unwatched) -> list[Tracks]:
    """The smoothed tracks of each scan, under the model `fields`."""
    model, results, held, ticks = read_model(fields), list[Tracks](), 0, count(1)
    check_length(len(scans), runner)
    shaped, checked = _read_scans(scans, model)
    for tracks in runner.follow(fields | _EVERY_TRACK, shaped):
        results.append(tracks)
        held += _BYTES_A_SCAN + tracks.covariances.nbytes + 2 * tracks.positions.nbytes + 4 * tracks.ids.nbytes
        _check_memory(held * len(scans) / max(len(results), min(len(scans), _TYPICAL)), runner)
        watch(_FILTERING * len(results) / len(scans))
    if results:
        smooth(results, checked, model, lambda: watch(_FILTERING + (1 - _FILTERING) * next(ticks) / len(scans)))
    return results


def check_length(scans: int, runner: Runner) -> None:
    """Refuse so many scans that they could not be smoothed, even without a track."""
    _check_memory(_BYTES_A_SCAN * scans, runner)


def _check_memory(size: float, runner: Runner) -> None:
    if size > runner.limits.max_table_bytes:
        raise TooLargeError.at(
            "/scans",
            f"smoothing keeps every track of every scan, which would take about {size:,.0f} bytes, more than "
            f"{Budget(runner.limits).name('max_table_bytes')}; split the recording, or raise the limit",
        )


def _read_scans(scans: list[Any], model: Model) -> tuple[list[Fields], list[Scan]]:
    """Each scan with its arrays in their shapes, and as the tracker will take it. So faults are found early."""
    shaped, checked, time = list[Fields](), list[Scan](), None
    for index, scan in enumerate(scans):
        shaped.append(shape_scan(scan, model, f"/scans/{index}"))
        checked.append(read_scan(shaped[-1], model, time, f"/scans/{index}", Budget(Limits())))
        check_order(time, checked[-1].time, 0, f"/scans/{index}/time")
        time = checked[-1].time
    return shaped, checked


def fit_scans(scans: list[Any], known: Fields, runner: Runner, watch: Watch = _unwatched) -> tuple[Fields, list[str]]:
    """A model that keeps the fields `known`, and warnings about the fit."""
    if "boxes" in known:  # which has a default for every field
        _read_scans(scans, read_model(known))
        return known, []
    sensors: list[Fields] = known.get("sensors") or [{}] * _count_sensors(scans)
    known = known | {"sensors": sensors}
    # Any model of the right size will do for reading.
    stand_in: Fields = {"speed": 1, "velocity_walk": 1, "lifetime": 1, "birth_rate": 1} | known
    stand_in["sensors"] = [{"noise": 1, "false_alarms": 1} | sensor for sensor in sensors]
    stand_in["region"] = known.get("region") or [[0, 1]] * _count_axes(scans)
    sample = take_sample(_read_scans(scans, read_model(shape_model(stand_in)))[1])

    names = "time", "sensor", "scores", "classes", "covariances"
    parts = [{"detections": scan.points} | {name: getattr(scan, name) for name in names} for scan in sample.scans]
    # BP gives a likelihood however crowded a scan is, and the set fit would hardly change it.
    quick, passes = replace(runner, options={"method": "bp"}), count(1)
    expected_passes = count_passes(sample) + 3  # widening comes after those that are counted

    def run(fields: Fields) -> tuple[Model, list[Tracks]]:
        fields = fields | {"posterior": "track", "confirm_above": 0.5}
        results = list(quick.follow(fields | _EVERY_TRACK, parts))
        watch(min(next(passes) / expected_passes, 1))
        return read_model(shape_model(fields)), results

    return Search(sample, known, run).find_model()


def _count_sensors(scans: list[Any]) -> int:
    given = ((index, scan.get("sensor")) for index, scan in enumerate(scans))
    last = max((COUNT(sensor, f"/scans/{index}/sensor") for index, sensor in given if sensor is not None), default=0)
    return min(int(last) + 1, MOST_SENSORS)


def _count_axes(scans: list[Any]) -> int:
    """From the first scan that has rows of detections."""
    for index, scan in enumerate(scans):
        if scan.get("detections") is None:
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
