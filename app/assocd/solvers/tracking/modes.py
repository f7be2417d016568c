"""An IMM's modes: how a target switches among k of them, and how their Gaussians are mixed. This imports no Numba."""

from functools import lru_cache

import numpy as np

from assocd.core.arrays import Floats


@lru_cache(64)
def usual_shares(durations: tuple[float, ...]) -> Floats:
    """The (k,) shares of its time that a target spends in each mode."""
    return np.array(durations) / sum(durations)


def switching(durations: tuple[float, ...], gap: float) -> Floats:
    """Entry (i, j) is the probability that a target in mode i is in mode j after a gap in time.

    A target leaves a mode at the rate 1 / duration, for any other alike. This is the exponential of those rates.
    There must be at least two modes.
    """
    rates, left, right = _spectrum(durations)
    matrix = np.maximum(np.eye(len(durations)) + left * np.expm1(rates * min(gap, 50 * max(durations))) @ right, 0)
    return np.asarray(matrix / matrix.sum(axis=1, keepdims=True))


@lru_cache(64)
def _spectrum(durations: tuple[float, ...]) -> tuple[Floats, Floats, Floats]:
    """The eigenvalues of the matrix of rates but for its 0, with their eigenvectors and the inverse of those."""
    k, roots = len(durations), np.sqrt(durations)
    symmetric = (1 - k * np.eye(k)) / (k - 1) / np.outer(roots, roots)  # the rates, under a change of basis
    values, vectors = np.linalg.eigh(symmetric)
    return values[:-1], vectors[:, :-1] / roots[:, None], vectors[:, :-1].T * roots


def switch(weights: Floats, means: Floats, covariances: Floats, matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Mix the modes of n tracks, given as (n, k) weights, (n, k, s) means and (n, k, s, s) covariances.

    `matrix` is (k, j), as from `switching`. Returns the same three for the j modes that the tracks are in afterwards.
    """
    flows = (weights[:, :, None] * matrix).mT
    after = flows.sum(axis=2)
    origins = np.where(after[:, :, None] > 0, flows, weights[:, None])  # any Gaussian will do for a weight of 0
    origins /= origins.sum(axis=2, keepdims=True)
    (n, k, size), j = means.shape, matrix.shape[1]
    offsets = means - means[:, :1]  # so that positions far from 0 lose no precision
    shifts = origins @ offsets
    apart = offsets[:, None] - shifts[:, :, None]
    within = (origins @ covariances.reshape(n, k, size * size)).reshape(n, j, size, size)
    return after, means[:, :1] + shifts, within + (apart * origins[..., None]).mT @ apart


def as_one(weights: Floats, means: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """The (n, s) means and (n, s, s) covariances of mixtures that are given as for `switch`."""
    if weights.shape[1] > 1:
        _, means, covariances = switch(weights, means, covariances, np.ones((weights.shape[1], 1)))
    return means[:, 0], covariances[:, 0]
