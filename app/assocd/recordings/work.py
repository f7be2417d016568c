"""Track and smooth a whole recording, for `assocd.track` and `assocd track`."""

from collections.abc import Callable, Iterable, Mapping
from itertools import count
from typing import Any

import numpy as np

from assocd.core.budget import Budget
from assocd.core.errors import AssocdError, InvalidProblemError, TooLargeError
from assocd.core.tracking import Model, Scan
from assocd.core.tracks import Tracks
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.models import read_model
from assocd.inputs.tracking.scans import read_scan, shape_scan
from assocd.recordings.runner import Runner, renumbered
from assocd.solvers.tracking.motion import check_order
from assocd.solvers.tracking.smoothing import smooth

Watch = Callable[[float], object]  # a callback for progress, which takes the share of the work that is done

EVERY_TRACK = {"confirm_above": 0.0}  # so that the filter reports every track from its birth
_BYTES_A_SCAN = 3_000  # the memory of a scan's Python objects, apart from the numbers in their arrays
_TYPICAL = 1_000  # after this many scans, their memory is extrapolated to the whole recording
_FILTERING = 0.7  # the filter's share of the progress bar. Smoothing has the rest


def unwatched(_share: float) -> None:
    pass


def list_scans(given: Any) -> list[Any]:
    """Return a caller's scans as a list of mappings. A bare array is taken as a scan's detections."""
    if isinstance(given, Mapping | str | bytes) or hasattr(given, "columns") or not isinstance(given, Iterable):
        raise InvalidProblemError.at("/scans", 'must be a list of scans, such as [{"detections": [[1, 2]], "time": 0}]')
    return [scan if isinstance(scan, Mapping) else {"detections": scan} for scan in given]


def track_scans(scans: list[Any], fields: Fields, runner: Runner, watch: Watch = unwatched) -> list[Tracks]:
    """Track and smooth the scans under the model `fields`. Return each scan's tracks, in the order of `scans`."""
    model, results, held, ticks = read_model(fields), list[Tracks](), 0, count(1)
    check_length(len(scans), runner)
    order, shaped, checked = read_scans(scans, model, runner)
    try:
        for tracks in runner.follow(fields | EVERY_TRACK, shaped):
            results.append(tracks)
            held += _BYTES_A_SCAN + tracks.covariances.nbytes + 2 * tracks.positions.nbytes + 4 * tracks.ids.nbytes
            _check_memory(held * len(scans) / max(len(results), min(len(scans), _TYPICAL)), runner)
            watch(_FILTERING * len(results) / len(scans))
    except AssocdError as error:
        raise renumbered(error, order) from None
    if results:
        smooth(results, checked, model, lambda: watch(_FILTERING + (1 - _FILTERING) * next(ticks) / len(scans)))
    return [results[place] for place in np.argsort(order)]


def check_length(scans: int, runner: Runner) -> None:
    """Refuse a number of scans that would pass the memory limit of smoothing even if they had no tracks."""
    _check_memory(_BYTES_A_SCAN * scans, runner)


def _check_memory(size: float, runner: Runner) -> None:
    if size > runner.limits.max_table_bytes:
        raise TooLargeError.at(
            "/scans",
            f"smoothing keeps every track of every scan, which would take about {size:,.0f} bytes, more than "
            f"{Budget(runner.limits).name('max_table_bytes')}; split the recording, or raise the limit",
        )


def read_scans(scans: list[Any], model: Model, runner: Runner) -> tuple[list[int], list[Fields], list[Scan]]:
    """Check all scans before any is tracked, and put the late ones in their places.

    Returns, in the order of time: each scan's index as given, its fields with the arrays in their shapes, and the scan
    as the tracker will take it.
    """
    shaped, checked, newest = list[Fields](), list[Scan](), None
    for index, given in enumerate(scans):
        fields = shape_scan(given, model, f"/scans/{index}")
        checked.append(scan := read_scan(fields, model, newest, f"/scans/{index}", Budget(runner.limits)))
        shaped.append(fields | {"time": scan.time})
        check_order(newest, scan.time, model.max_delay, f"/scans/{index}/time")
        newest = scan.time if newest is None else max(newest, scan.time)
    order = sorted(range(len(scans)), key=lambda index: checked[index].time)
    return order, [shaped[index] for index in order], [checked[index] for index in order]
