"""A conventional tracker: Kalman filters, global nearest neighbour, and a score that starts and ends tracks.

A track's score is the log of the odds that it is a target and not false alarms. It starts from the odds of a new
target, and each scan adds its log likelihood ratio.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from assocd.core.arrays import Floats, Integers
from benchmarks.tracks.scenarios import DRIFT, STEP

_TRACK = np.dtype([("id", int), ("mean", float, 4), ("covariance", float, (4, 4)), ("score", float)])


class Rules(NamedTuple):
    confirm: float = 0  # a track is reported while its score is over this
    delete: float = -12  # a track is deleted when its score falls to this
    ceiling: float = 5  # the most that a score carries into the next step, so that a few misses can end an old track
    gate: float = 0  # the least that a detection must add to a track's score, over what a miss adds


CHOICES = {
    "confirm": (-2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4),
    "delete": (-20, -16, -14, -12, -10, -8, -6, -5, -4, -3, -2, -1),
    "ceiling": (1, 2, 3, 4, 5, 6, 8, 10),
    "gate": (-6, -4, -2, -1, 0, 1, 2, 3, 4, 6),
}
TUNED = {  # by `--tune nearest`
    "meeting": Rules(confirm=0, delete=-12, ceiling=5, gate=1),
    "meeting in heavy clutter": Rules(confirm=-0.5, delete=-12, ceiling=5, gate=0),
    "meeting of ten": Rules(confirm=-1, delete=-8, ceiling=8, gate=-2),
    "crowd": Rules(confirm=0.5, delete=-2, ceiling=4, gate=0),
    "noisy crowd": Rules(confirm=0, delete=-3, ceiling=2, gate=0),
    "n10_s2": Rules(confirm=3, delete=-12, ceiling=6, gate=0),
    "n20_s2": Rules(confirm=-2, delete=-5, ceiling=4, gate=6),
    "n20_s4": Rules(confirm=0, delete=-12, ceiling=5, gate=2),
    "n50_s8": Rules(confirm=0, delete=-12, ceiling=1, gate=0),
}


class Estimates(NamedTuple):
    """The reported tracks, under the names that `assocd.Tracks` has."""

    ids: Integers  # (tracks,)
    positions: Floats  # (tracks, 2)


class NearestNeighbour:
    """Track points in the plane, at whole times from 0. `model` holds the keywords of `assocd.Tracker`."""

    def __init__(self, model: dict[str, Any], rules: Rules) -> None:
        self._model, self._rules = model, rules
        self._area = np.ptp(model["region"], axis=1).prod()
        self._birth_rate = model.get("birth_rate", model["initial_count"] / model["lifetime"])
        self._undetected = model["initial_count"]  # the expected number of targets that no scan has held
        self._tracks = np.zeros(0, _TRACK)
        self._time = self._started = 0

    def update(self, detections: Floats, time: int, sensor: int = 0) -> Estimates:
        """Take one sensor's (detections, 2) positions, and report the confirmed tracks."""
        while self._time < time:
            self._predict()
        tracks, given = self._tracks, self._model["sensors"][sensor]
        pd, variance, false_alarms = given["detection_probability"], given["noise"] ** 2, given["false_alarms"]

        # The axes are independent and alike, so an innovation's covariance is one number.
        spreads = tracks["covariance"][:, :1, 0] + variance
        offsets = detections - tracks["mean"][:, None, :2]
        peaks = np.log(pd / (1 - pd) * self._area / false_alarms / (2 * np.pi * spreads))
        gains = peaks - np.square(offsets).sum(axis=2) / (2 * spreads)
        tracks["score"] += np.log(1 - pd)
        rows, columns = assign(tracks["score"], gains - self._rules.gate)
        tracks["score"][rows] += gains[rows, columns]

        kalman_gains = tracks["covariance"][rows, :, :2] / spreads[rows, None]
        tracks["mean"][rows] += (kalman_gains @ offsets[rows, columns, :, None])[..., 0]
        tracks["covariance"][rows] -= kalman_gains @ tracks["covariance"][rows, :2]

        new = np.zeros(len(detections) - len(columns), _TRACK)
        new["id"] = self._started + np.arange(len(new))
        new["mean"][:, :2] = np.delete(detections, columns, axis=0)
        new["covariance"] = np.diag([variance] * 2 + [self._model["speed"] ** 2] * 2)
        new["score"] = np.log(pd * self._undetected / false_alarms)
        self._started += len(new)
        self._undetected *= 1 - pd
        self._tracks = np.concatenate([tracks[tracks["score"] > self._rules.delete], new])
        shown = self._tracks[self._tracks["score"] > self._rules.confirm]
        return Estimates(shown["id"], shown["mean"][:, :2])

    def _predict(self) -> None:
        tracks = self._tracks
        tracks["mean"] = tracks["mean"] @ STEP.T
        tracks["covariance"] = STEP @ tracks["covariance"] @ STEP.T + self._model["velocity_walk"] ** 2 * DRIFT
        tracks["score"] = np.minimum(tracks["score"], self._rules.ceiling)
        self._undetected += self._birth_rate
        self._time += 1


def assign(missed_scores: Floats, gains: Floats) -> tuple[Integers, Integers]:
    """Find the tracks and detections of the likeliest assignment, among the pairs whose gain is positive.

    A pair's weight is 1 + r exp(gain), where r is the probability that the track is a target if this scan misses it.
    So a sure track chooses before a doubtful one, unless the doubtful one fits much better.
    """
    log_weights = np.logaddexp(0, gains - np.logaddexp(0, -missed_scores)[:, None]) * (gains > 0)
    rows, columns = linear_sum_assignment(log_weights, maximize=True)
    taken = gains[rows, columns] > 0
    return rows[taken], columns[taken]
