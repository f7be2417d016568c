"""The fast path: make the hypotheses that `PDAHypothesiser` would, without visiting every pair in Python."""

import math
from collections import defaultdict
from datetime import datetime
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from stonesoup.types.detection import MissedDetection
from stonesoup.types.hypothesis import SingleProbabilityHypothesis
from stonesoup.types.numeric import Probability

from assocd.stonesoup._gating import gate
from assocd.stonesoup._predicting import predict
from assocd.stonesoup._rows import MISSED, Row, Scan
from assocd.stonesoup._understood import Angles, NotUnderstoodError, detection_angles


class _Candidate(NamedTuple):
    """A detection in a track's gate: its index, and the track's predicted state and `expected` measurement for it."""

    column: int
    log_likelihood: float
    prediction: Any
    expected: Any


def hypothesise(
    hypothesiser: Any, tracks: list[Any], detections: list[Any], timestamp: datetime, kwargs: dict[str, Any]
) -> Scan:
    """Make each track's hypotheses and log weights. The hypotheses have no probabilities yet.

    `hypothesiser` must have passed `check_components`.
    """
    scan = Scan({}, {}, len(detections))
    if not tracks:
        return scan
    groups = _groups(detections)
    coasting = predict(hypothesiser.predictor, tracks, timestamp, kwargs)
    found: list[list[_Candidate]] = [[] for _ in tracks]
    for time, sensors in groups.items():
        predictions = coasting if time == timestamp else predict(hypothesiser.predictor, tracks, time, kwargs)
        for (model, angles), columns in sensors.items():
            expected = [hypothesiser.updater.predict_measurement(each, model, **kwargs) for each in predictions]
            with np.errstate(all="ignore"):  # what is not finite is caught below
                pairs = gate(expected, [detections[column] for column in columns], angles, hypothesiser)
            for index, within, log in zip(*(each.tolist() for each in pairs)):
                found[index].append(_Candidate(columns[within], log, predictions[index], expected[index]))

    for candidates in found:
        candidates.sort(key=attrgetter("column"))
    for track, prediction, candidates, row in zip(tracks, coasting, found, _rows(hypothesiser, found)):
        scan.rows[track] = row
        scan.hypotheses[track] = [SingleProbabilityHypothesis(prediction, MissedDetection(timestamp=timestamp), None)]
        scan.hypotheses[track] += [
            SingleProbabilityHypothesis(each.prediction, detections[each.column], None, each.expected)
            for each in candidates
        ]
    return scan


def _groups(detections: list[Any]) -> dict[datetime, dict[tuple[Any, Angles], list[int]]]:
    """Group the detections' indices by timestamp, and then by measurement model and classes of angle.

    Detections with one timestamp share a track's prediction, and those in one group also its measurement prediction.
    """
    groups: dict[datetime, dict[tuple[Any, Angles], list[int]]] = defaultdict(lambda: defaultdict(list))
    for column, detection in enumerate(detections):
        angles = detection_angles(detection)
        groups[detection.timestamp][detection.measurement_model, angles].append(column)
    return groups


def _rows(hypothesiser: Any, found: list[list[_Candidate]]) -> list[Row]:
    """Return each track's log weights, scaled as the hypothesiser would scale them so that `log_partition` agrees."""
    density = hypothesiser.clutter_spatial_density
    log_miss = _log(1 - hypothesiser.prob_detect * hypothesiser.prob_gate)
    log_detect, log_density = _log(hypothesiser.prob_detect), None if density is None else _log(density)
    rows = []
    for candidates in found:
        # An estimated density is the count in the gate over its volume, and `gate` has put in the volume.
        shift = log_detect - (math.log(len(candidates) or 1) if log_density is None else log_density)
        row = [(MISSED, log_miss), *((each.column, each.log_likelihood + shift) for each in candidates)]
        top = max(log for _, log in row)
        total = top + math.log(math.fsum(math.exp(log - top) for _, log in row))
        if not math.isfinite(total):
            raise NotUnderstoodError("a track's weights are all 0, or one is not finite")
        rows.append([(column, log - total) for column, log in row] if hypothesiser.normalise else row)
    return rows


def _log(value: Any) -> float:
    return float(Probability(value).log_value)
