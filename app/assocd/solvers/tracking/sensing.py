"""What a scan says before association: each detection's noise, and its density as a false alarm or a new target."""

import math
from functools import cache

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.errors import InvalidProblemError
from assocd.core.scene import ANY, UNWEIGHTED, Classes, Detection, SensorScan
from assocd.core.tracking import Model, Scan, State
from assocd.solvers.tracking.motion import BOX_SCALES

# A target that is detected outside its gate is a second target. With no false alarms, that would get an id at once.
# A camera has false alarms, and in four dimensions so wide a gate would hold many more pairs.
_POINT_GATE, _BOX_GATE = 1 - 1e-6, 1 - 1e-3
_FEWEST_FALSE_ALARMS = 1e-12  # in a scan, so that every detection has an explanation
_LOWEST_SCORE = 1e-12
# For boxes, tuned with their other defaults.
_USUAL_SCORE = 0.9  # where a scan has none
_EVEN_SCORE = 0.8  # at which false alarms are as dense as the model says
_STEEPNESS = 3.5  # the power of a score's odds
STARTING_SCORE = 0.55  # a box with a lower one may continue a track, but starts none
_FEWEST_PLACES = 300  # an image counts as at least so many times a box's area, or no large box could ever start a track


def sense(state: State, model: Model, scan: Scan) -> tuple[SensorScan, Floats]:
    """The scan as `fuse` takes it, and the (m, d) variances of the velocities of the tracks that it starts."""
    sensor, tracks, (m, d) = model.sensors[scan.sensor], state.tracks, scan.points.shape
    if m and scan.covariances is None and 0 in sensor.variances.tolist():
        raise InvalidProblemError.at(
            f"/model/sensors/{scan.sensor}/noise", "is 0, and the scan has no covariances; give noise on every axis"
        )
    # The numbers of false alarms and of new targets that the region would hold, if all of it were like each detection.
    false_alarms, births = np.full(m, sensor.false_alarms), np.full(m, sensor.detection_probability * state.undetected)
    log_volumes: Floats | float = sum(math.log(high - low) for low, high in model.region)
    noises, speeds = _identity(d) * sensor.variances, np.full((m, d), model.speed)
    if model.is_boxes:
        scores = np.full(m, _USUAL_SCORE) if scan.scores is None else scan.scores
        sizes = scan.points.take(BOX_SCALES[:d], axis=1)
        odds = (_odds_against(scores) / _odds_against(_EVEN_SCORE)) ** _STEEPNESS
        false_alarms *= odds
        births *= (scores >= STARTING_SCORE) / np.maximum(odds, 1)
        log_areas = np.log(sizes[:, 0] * sizes[:, 1])  # widths and heights are uniform in their logarithms
        log_volumes = np.maximum(log_volumes, log_areas + math.log(_FEWEST_PLACES)) + log_areas
        noises = noises * np.square(sizes * (3 - 2 * scores)[:, None])[:, None]
        speeds *= sizes
    elif scan.scores is not None:
        false_alarms *= _odds_against(scan.scores)

    unexplained = np.maximum(false_alarms, _FEWEST_FALSE_ALARMS) + births
    detection = Detection(
        sensor.detection_probability * tracks.visibilities,
        _BOX_GATE if model.is_boxes else _POINT_GATE,
        np.log(unexplained) - log_volumes,
        births / unexplained,
    )
    looked = SensorScan(
        pointer=scan.pointer,
        points=scan.points,
        noises=noises if scan.covariances is None else noises + scan.covariances,
        jacobians=_positions_of_states(d),
        predicted=None,
        projected=tracks.existences > 0,
        transitions=None,
        process_noises=None,
        detection=detection,
        classes=None if scan.classes is None else _ranked(tracks.classes, scan.classes),
        periods=np.zeros(d),
    )
    return looked, speeds * speeds


def _odds_against(scores: Floats | float) -> Floats:
    return np.asarray((1 - scores) / np.maximum(scores, _LOWEST_SCORE))


def _ranked(tracks: Integers, detections: Integers) -> Classes:
    """Gating takes classes from 0, where a tracker takes any integers."""
    both = np.concatenate([tracks, detections])
    ranks = np.where(both == ANY, ANY, np.sort(both).searchsorted(both))
    return Classes(ranks[: tracks.size], ranks[tracks.size :], UNWEIGHTED)


_identity = cache(np.eye)


@cache
def _positions_of_states(d: int) -> Floats:
    return np.eye(d, 2 * d)[None]
