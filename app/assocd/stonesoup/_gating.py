"""`PDAHypothesiser`'s gate and likelihood, for all tracks against the detections of one sensor at one time.

This is NumPy and no kernel, since an associator that calls a server has no Numba. It also lets the gate be Stone
Soup's own to the letter: through a pseudo-inverse, and with each class of angle folding a difference in its own way.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2
from stonesoup.types.angle import Angle
from stonesoup.types.prediction import GaussianMeasurementPrediction

from assocd.core.arrays import Floats, Integers
from assocd.stonesoup._understood import Angles, NotUnderstoodError, angles_of

_BLOCK = 1 << 14  # pairs at a time, which bounds the memory and stays in the processor's cache


class Pairs(NamedTuple):
    """The gated pairs as parallel lists. The indices are into the arguments of `gate`."""

    tracks: Integers
    detections: Integers
    log_likelihoods: Floats


def gate(expected: list[Any], detections: list[Any], angles: Angles, hypothesiser: Any) -> Pairs:
    """Return the pairs that get a hypothesis, with their log likelihoods.

    `expected` has each track's measurement prediction, and `angles` the detections' classes of angle. If the
    hypothesiser has no clutter density, each likelihood is multiplied by the volume of its gate, from which the density
    is estimated.
    """
    size, angles = len(angles), _angles_of_differences(expected, angles)
    means, points = (np.array([each.state_vector for each in side], float)[..., 0] for side in (expected, detections))
    covariances = np.array([each.covar for each in expected], float)
    if not all(np.isfinite(each).all() for each in (means, points, covariances)):
        raise NotUnderstoodError("a detection or a predicted measurement is not finite")
    try:
        roots = np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        raise NotUnderstoodError("the covariance of a predicted measurement is not positive definite") from None

    threshold = _threshold(float(hypothesiser.prob_gate), size)
    if hypothesiser.include_all:
        tracks, columns = np.divmod(np.arange(len(means) * len(points)), len(points))
    else:
        tracks, columns = _inside(means, np.linalg.pinv(covariances), points, angles, threshold)
    whitened = np.linalg.solve(roots[tracks], _folded((points[columns] - means[tracks])[..., None], angles))
    log_roots = np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)[tracks]
    logs = -(np.square(whitened).sum(axis=(1, 2)) + size * math.log(2 * math.pi)) / 2 - log_roots
    if hypothesiser.clutter_spatial_density is None:
        log_ball = size / 2 * np.log(math.pi * threshold) - math.lgamma(size / 2 + 1)
        logs += log_ball + np.linalg.slogdet(covariances).logabsdet[tracks] / 2
    return Pairs(tracks, columns, logs)


@lru_cache
def _threshold(probability: float, size: int) -> float:
    return float(chi2.ppf(probability, size))


def _angles_of_differences(expected: list[Any], angles: Angles) -> Angles:
    """Each axis's class of angle in a detection minus a prediction: the detection's, or else the prediction's."""
    for each in expected:
        if type(each) is not GaussianMeasurementPrediction:
            raise NotUnderstoodError(f"a predicted measurement is of class {type(each).__name__}")
    theirs, *others = {angles_of(each.state_vector) for each in expected}
    if others or len(theirs) != len(angles):
        raise NotUnderstoodError("the predicted measurements differ in form from each other, or from a detection")
    return tuple(own or other for own, other in zip(angles, theirs))


def _folded(differences: Floats, angles: Angles) -> Floats:
    """Wrap the angles among `differences` in place, and return it. Its second axis is that of the coordinates."""
    for axis, angle in enumerate(angles):
        if angle is not None and angle is not Angle:  # a bare Angle does not wrap
            differences[:, axis] = angle.mod_angle(differences[:, axis])
    return differences


def _inside(means: Floats, precisions: Floats, points: Floats, angles: Angles, threshold: float) -> Any:
    """Return the track and detection indices of pairs whose squared Mahalanobis distance is at most `threshold`."""
    step, across, found = max(1, _BLOCK // len(points)), np.ascontiguousarray(points.T), []
    for first in range(0, len(means), step):
        differences = _folded(across - means[first : first + step, :, None], angles)
        squares = np.einsum("tap,tap->tp", precisions[first : first + step] @ differences, differences)
        found.append(first * len(points) + np.flatnonzero(squares <= threshold))
    return np.divmod(np.concatenate(found), len(points))
