"""What it says about a track that a sensor with a limited view has missed it: that it may be out of that view."""

from functools import cache

import numpy as np
from scipy.special import ndtri

from assocd.core.arrays import Floats
from assocd.core.views import Pose, View, even_points

_SAMPLES = 256  # of each Gaussian that lies across an edge of the view
_REACH = 4.0  # standard deviations, within which they all lie
_TRUST = 0.9  # in their covariance. The rest keeps a Gaussian from collapsing on the few samples that are out of view
_AT_ONCE = 500  # Gaussians, which bounds the memory


def after_a_miss(
    means: Floats, covariances: Floats, matrix: Floats, chances: Floats, view: View, pose: Pose
) -> tuple[Floats, Floats, Floats]:
    """Multiply each of r Gaussians by the probability of a miss at each place, and match the moments of that.

    Args:
        means, covariances: of the states, of shape (r, s) and (r, s, s).
        matrix: (d, s), which gives a state's position.
        chances: the (r,) probabilities of a detection for a target in view. Each is below 1.

    Returns:
        The (r,) probabilities that the targets are in view, and the states' means and covariances after a miss.
    """
    places, crosses, means, covariances = means @ matrix.T, covariances @ matrix.T, means.copy(), covariances.copy()
    spreads = matrix @ crosses
    reaches = _REACH * np.sqrt(np.abs(spreads.trace(axis1=1, axis2=2)))
    flat_ranges = np.hypot.reduce(places[:, :2] - pose.origin[:2], axis=1)
    angles = np.where(reaches < flat_ranges, np.arcsin(reaches / np.maximum(flat_ranges, reaches + 1e-300)), np.inf)
    is_inside = view.holds(places, pose, -reaches, -angles)
    (at_edge,) = (view.holds(places, pose, reaches, angles) & ~is_inside).nonzero()
    in_view, samples = is_inside.astype(np.float64), _normal_samples(d := places.shape[1])

    for first in range(0, at_edge.size, _AT_ONCE):
        rows = at_edge[first : first + _AT_ONCE]
        variances, axes = np.linalg.eigh(spreads[rows])
        deviations = np.sqrt(np.maximum(variances, 1e-12 * variances[:, -1:] + 1e-300))[:, None]
        points = places[rows, None] + samples @ (axes * deviations).mT
        is_seen = view.holds(points.reshape(-1, d), pose).reshape(-1, _SAMPLES)
        in_view[rows] = is_seen.mean(axis=1)
        weights = 1 - chances[rows, None] * is_seen
        weights /= weights.sum(axis=1, keepdims=True)
        # These moments are in units of the deviations. The state follows its place by regression.
        shifts = weights @ samples
        changes = (samples.T * weights[:, None]) @ samples - shifts[:, :, None] * shifts[:, None] - np.eye(d)
        slopes = crosses[rows] @ (axes / deviations)
        means[rows] += np.vecdot(slopes, shifts[:, None])
        covariances[rows] += _TRUST * slopes @ changes @ slopes.mT
    return in_view, means, covariances


@cache
def _normal_samples(d: int) -> Floats:
    """Points of d numbers that are spread like a standard normal, with exactly its mean and covariance."""
    half = ndtri(even_points(_SAMPLES // 2, d) / [2, 1, 1][:d])
    samples = np.vstack([half, -half])
    return np.asarray(samples @ np.linalg.inv(np.linalg.cholesky(samples.T @ samples / _SAMPLES)).T)
