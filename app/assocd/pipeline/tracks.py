"""A tracker's step, from a state and a scan to the next state and its tracks."""

from typing import Any

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.budget import Budget, Cost
from assocd.core.errors import InvalidProblemError, TooCostlyError, TooLargeError
from assocd.core.options import Options
from assocd.core.result import Result
from assocd.core.scene import Components, Scene, SensorScan
from assocd.core.tracking import Model, Scan, State
from assocd.core.tracks import Tracks
from assocd.core.views import EVERYTHING
from assocd.inputs.covariances import read_covariances
from assocd.inputs.tracking.scans import read_scan, shape_scan
from assocd.pipeline.fusion import fuse
from assocd.solvers.tracking.motion import advance, check_order, report
from assocd.solvers.tracking.renewal import renew
from assocd.solvers.tracking.sensing import add_noises, sense

# The cost of a step apart from association. It counts each mode of a detection, and each pair of modes of a track.
_STEP = Cost(100_000, 700)
_VIEW = Cost(200_000, 15_000)  # for each Gaussian, if it lies across an edge of the view
# In the set fit, two tracks compete if the products of their probabilities for each measurement sum to this. Below it,
# trades between faint tracks cost time and gain nothing.
_LEAST_RIVALRY = 1e-3
_LONG_GAP = 5  # lifetimes between two scans, from which `_check_gap` may warn
_READING = "reading this scan and predicting its tracks"
_IF_CROWDED = "check the model's noise, speed and walks against the units of the detections and of time"


def step(
    state: State, model: Model, given: Any, pointer: str, options: Options, budget: Budget
) -> tuple[State, Tracks, Result | None]:
    """Take the tracker through one scan: `given` is the scan as sent, and `pointer` its JSON pointer in the request.

    Returns the next state, its reported tracks, and the result of the association. That result is None for a scan that
    repeats an earlier one, which leaves the state as it is.
    """
    with budget.deadline.required(_READING):
        fields = shape_scan(given, model, pointer)
        budget.claim("max_measurements", len(fields["detections"]), f"{pointer[1:]}/detections")
        modes = len(model.durations)
        budget.pay(_STEP, (len(fields["detections"]) + state.tracks.ids.size * modes) * modes)
        scan = read_scan(fields, model, state.time, pointer, budget)
        if (scan.sensor, scan.digest) in state.digests:
            return state, _report_again(state, model, scan, budget), None
        check_order(state.time, scan.time, model.max_delay, f"{pointer}/time")
        _allot_tracks(state, model, scan, budget)
        newest = scan.time if state.time is None else max(state.time, scan.time)
        predicted = advance(state, model, newest)
        warnings = scan.warnings + _check_gap(state, model, scan.time)
        if model.sensors[scan.sensor].view != EVERYTHING:
            budget.pay(_VIEW, predicted.tracks.weights.size)
        sensed = sense(predicted, model, scan, _check_noises(add_noises(scan, model), scan, budget))
    result = _associate(predicted, model, sensed.looked, options, budget)
    state = renew(predicted, model, scan, sensed, result)
    if state.tracks.ids.size > budget.limits.max_tracks:
        raise TooLargeError.at(pointer, f"would leave more than {budget.name('max_tracks')}; raise the limit")

    tracks = report(state, model)
    tracks.warnings, tracks.error_estimate = warnings, result.error_estimate
    if not state.tracks.ids.size and all(sensor.kind == "bearing" for sensor in model.sensors):
        tracks.warnings.append("no track can start: bearings only update tracks, and the model has no other sensor")
    tracks.time_limit_reached = budget.deadline.reached
    if result.log_partition is not None:
        tracks.log_likelihood = result.log_partition - sensed.expected
    return state, tracks, result


def _allot_tracks(state: State, model: Model, scan: Scan, budget: Budget) -> None:
    """Count the memory for the state's tracks, and for one more that each detection may start.

    A track has a Gaussian for each mode, before the scan and after it. Mixing the modes takes a mean for each pair.
    """
    n, modes, size = state.tracks.ids.size, len(model.durations), 2 * model.dimensions
    doubles = (n + len(scan.points)) * modes * 2 * (size * size + size + 4) + n * modes * modes * (size + 1)
    budget.allot(8 * doubles, "keeping its tracks", "send fewer detections, or use fewer modes", scan.pointer)


def _check_gap(state: State, model: Model, time: float) -> list[str]:
    """Return a warning if the scans seem too far apart for any track to last, as when time is in the wrong unit.

    One long gap may be just an outage. So it warns only if no track has yet lasted from one scan to a later one.
    """
    if state.time is None or time - state.time < _LONG_GAP * model.lifetime or not state.tracks.ids.size:
        return []
    if state.tracks.covariances[:, :, 0, model.dimensions].any():  # motion correlates a position with its velocity
        return []
    gap = f"{time - state.time:g}, where lifetime is {model.lifetime:g}"
    return [f"scans are too far apart for any track to last: {gap}; check that time is in the model's unit"]


def _report_again(state: State, model: Model, scan: Scan, budget: Budget) -> Tracks:
    """Report the tracks for a scan that was counted before. Its matches are known only if it was the latest scan."""
    tracks = report(state, model, with_matches=(scan.sensor, scan.digest) == state.digests[-1])
    tracks.warnings = [f"a scan that repeats an earlier one of its sensor was counted once: at time {scan.time!r}"]
    tracks.log_likelihood, tracks.time_limit_reached = 0.0, budget.deadline.reached
    return tracks


def _check_noises(noises: Floats, scan: Scan, budget: Budget) -> Floats:
    """Check `noises`, each detection's own covariance plus the sensor's. A fault gives its index as sent."""
    if scan.covariances is None:
        return noises
    pointer = f"{scan.pointer}/covariances"
    try:
        return read_covariances(noises, pointer, budget)
    except InvalidProblemError as error:
        place, message = error.errors[0]
        row = f"/{scan.rows[int(place.rpartition('/')[2])]}" if place != pointer else ""
        raise InvalidProblemError.at(pointer + row, message) from None


def _associate(state: State, model: Model, looked: SensorScan, options: Options, budget: Budget) -> Result:
    """Associate the predicted tracks with the scan `looked`, as a scene with one sensor.

    The limits on pairs and on work apply to each scan alone, so that tracks do not depend on how scans are grouped into
    requests.
    """
    tracks, (n, modes, size) = state.tracks, state.tracks.means.shape
    priors = tracks.means.reshape(-1, size), tracks.covariances.reshape(-1, size, size), tracks.existences
    components = Components(np.arange(n).repeat(modes), tracks.weights.ravel()) if modes > 1 else None
    scene = Scene(
        *priors, True, tracks.classes, [looked], "joint", model.posterior, components, least_rivalry=_LEAST_RIVALRY
    )
    try:
        with budget.counting_afresh():
            return fuse(scene, options, budget)
    except (InvalidProblemError, TooLargeError, TooCostlyError) as error:
        if not error.errors[0].pointer.startswith(("/multisensor", looked.pointer)):
            raise
        # The advice after the cause is about fields of `multisensor`, which a tracker does not have.
        cause = error.errors[0].message.partition("; ")[0]
        raise type(error).at(looked.pointer, f"cannot be associated with the tracks ({cause}); {_IF_CROWDED}") from None
