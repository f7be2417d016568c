"""The update of a track that a sensor with a limited view has missed. The miss suggests that it is out of view."""

from functools import cache

import numpy as np
from scipy.special import ndtri

from assocd.core.arrays import Floats
from assocd.core.views import Pose, View, even_points

_SAMPLES = 256  # fixed points that stand for a Gaussian that lies across an edge of the view
_REACH = 4.0  # standard deviations. A Gaussian that is farther than this from every edge is wholly in view or out of it
# The share of the points' change in covariance that is applied. With all of it, a Gaussian could collapse on the few
# points that are out of view.
_TRUST = 0.9
_AT_ONCE = 500  # Gaussians whose points are held at one time, which bounds the memory


def after_a_miss(
    means: Floats, covariances: Floats, matrix: Floats, chances: Floats, view: View, pose: Pose
) -> tuple[Floats, Floats, Floats]:
    """Multiply each of r Gaussians by the probability of a miss at each place, and match the moments of the product.

    That probability is 1 - chance in the view, and 1 outside it. So only a Gaussian that lies across an edge changes,
    and it moves away from the view. If it did not move, the same tail would count against its track in scan after scan.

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
        # These moments of the position are in units of its deviations. The state follows it by linear regression.
        shifts = weights @ samples
        changes = (samples.T * weights[:, None]) @ samples - shifts[:, :, None] * shifts[:, None] - np.eye(d)
        slopes = crosses[rows] @ (axes / deviations)
        means[rows] += np.vecdot(slopes, shifts[:, None])
        covariances[rows] += _TRUST * slopes @ changes @ slopes.mT
    return in_view, means, covariances


@cache
def _normal_samples(d: int) -> Floats:
    """Return (_SAMPLES, d) points that are spread like a standard normal, and have exactly its mean and covariance."""
    half = ndtri(even_points(_SAMPLES // 2, d) / [2, 1, 1][:d])
    samples = np.vstack([half, -half])
    return np.asarray(samples @ np.linalg.inv(np.linalg.cholesky(samples.T @ samples / _SAMPLES)).T)
