"""What the fast path understands of Stone Soup. Anything else raises `NotUnderstoodError`, and takes the slow path."""

import math
from numbers import Real
from typing import Any

from stonesoup.dataassociator.base import DataAssociator
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.predictor import kalman as predictors
from stonesoup.types.angle import Angle, Azimuth, Bearing, Elevation, Latitude, Longitude
from stonesoup.types.detection import Detection
from stonesoup.updater import kalman as updaters

Angles = tuple[Any, ...]  # for each axis of a vector, its class of angle, or None

# Stone Soup caches the predictions of all these by their arguments, so one call can stand for many.
_PREDICTORS = {
    predictors.KalmanPredictor,
    predictors.ExtendedKalmanPredictor,
    predictors.UnscentedKalmanPredictor,
    predictors.CubatureKalmanPredictor,
    predictors.SqrtKalmanPredictor,
}
_UPDATERS = {
    updaters.KalmanUpdater,
    updaters.ExtendedKalmanUpdater,
    updaters.UnscentedKalmanUpdater,
    updaters.CubatureKalmanUpdater,
    updaters.SqrtKalmanUpdater,
    updaters.IteratedKalmanUpdater,
}
# The properties of the `PDAHypothesiser` that the fast path imitates.
_SETTINGS = {"predictor", "updater", "clutter_spatial_density", "prob_detect", "prob_gate", "include_all", "normalise"}
_ANGLES = {Angle, Azimuth, Bearing, Elevation, Latitude, Longitude}


class NotUnderstoodError(Exception):
    """The fast path cannot serve this scan. The text becomes `last_slow_reason`."""


def check_components(associator: Any) -> None:
    """Raise `NotUnderstoodError` unless the hypothesiser, predictor and updater are known and unchanged."""
    if getattr(associator.generate_hypotheses, "__func__", None) is not DataAssociator.generate_hypotheses:
        raise NotUnderstoodError(f"{type(associator).__name__} has its own generate_hypotheses")
    hypothesiser = associator.hypothesiser
    _check_plain("hypothesiser", hypothesiser, {PDAHypothesiser})
    _check_plain("predictor", hypothesiser.predictor, _PREDICTORS)
    _check_plain("updater", hypothesiser.updater, _UPDATERS)
    if getattr(PDAHypothesiser.hypothesise, "__globals__", {}).get("__name__") != PDAHypothesiser.__module__:
        raise NotUnderstoodError("PDAHypothesiser.hypothesise has been replaced")
    if changed := PDAHypothesiser.properties.keys() ^ _SETTINGS:
        raise NotUnderstoodError(f"this version of PDAHypothesiser differs in {', '.join(sorted(changed))}")
    for name in ("prob_detect", "prob_gate"):
        value = getattr(hypothesiser, name)
        if not (isinstance(value, Real) and 0 <= float(value) <= 1):
            raise NotUnderstoodError(f"{name} is not a number from 0 to 1")
    density = hypothesiser.clutter_spatial_density
    estimated = density is None and not hypothesiser.include_all
    if not (estimated or (isinstance(density, Real) and 0 < float(density) < math.inf)):
        raise NotUnderstoodError("clutter_spatial_density is not a positive, finite number")


def _check_plain(role: str, component: Any, kinds: set[Any]) -> None:
    kind = type(component)
    if kind not in kinds:
        known = ", ".join(sorted(each.__name__ for each in kinds))
        raise NotUnderstoodError(f"the {role} is of class {kind.__name__}, and the fast path knows only {known}")
    if names := replaced_methods(component):
        raise NotUnderstoodError(f"the {role}'s {names[0]} has been replaced")


def replaced_methods(component: Any) -> list[str]:
    """List the methods of the component's class that an attribute of the instance hides."""
    return [name for name in vars(component) if callable(getattr(type(component), name, None))]


def detection_angles(detection: Any) -> Angles:
    """Return `angles_of` a plain detection, and raise `NotUnderstoodError` for anything else."""
    if not (isinstance(detection, Detection) and detection):
        raise NotUnderstoodError(f"a {type(detection).__name__} is among the detections")
    if getattr(detection, "mean", detection.state_vector) is not detection.state_vector:
        raise NotUnderstoodError(f"a {type(detection).__name__} has a mean apart from its state_vector")
    return angles_of(detection.state_vector)


def angles_of(vector: Any) -> Angles:
    """Return the class of angle of each entry in a state vector, or None for a plain number."""
    if vector.shape[1] != 1:
        raise NotUnderstoodError("a state_vector has several columns")
    if vector.dtype.kind in "fi":
        return (None,) * len(vector)
    for value in vector.flat:
        if type(value) not in _ANGLES and not isinstance(value, float | int):
            raise NotUnderstoodError(f"a measurement holds a value of class {type(value).__name__}")
    return tuple(type(value) if type(value) in _ANGLES else None for value in vector.flat)
