"""An IMM's modes: how a target switches among k of them, and how their Gaussians are mixed. This imports no Numba."""

from functools import lru_cache

import numpy as np

from assocd.core.arrays import Floats

_SETTLED = 50  # times the longest duration. After such a gap, a target's mode does not depend on its earlier one


@lru_cache(64)
def usual_shares(durations: tuple[float, ...]) -> Floats:
    """The (k,) long-run shares of its time that a target spends in each mode. A new track starts with these weights."""
    return np.array(durations) / sum(durations)


def switching(durations: tuple[float, ...], gap: float) -> Floats:
    """Return the (k, k) matrix whose entry (i, j) is the probability that mode i has become mode j after a gap in time.

    A target leaves a mode at the rate 1 / duration, and is equally likely to enter each of the others. The result is
    exp(gap A), for the matrix A of those rates. There must be at least two modes.
    """
    rates, left, right = _spectrum(durations)
    gap = min(gap, _SETTLED * max(durations))
    matrix = np.maximum(np.eye(len(durations)) + left * np.expm1(rates * gap) @ right, 0)
    return np.asarray(matrix / matrix.sum(axis=1, keepdims=True))


@lru_cache(64)
def _spectrum(durations: tuple[float, ...]) -> tuple[Floats, Floats, Floats]:
    """Decompose the matrix of rates as U diag(values) V, leaving out its eigenvalue 0.

    Returns the (k - 1,) values, the (k, k - 1) matrix U and the (k - 1, k) matrix V.
    """
    k, roots = len(durations), np.sqrt(durations)
    symmetric = (1 - k * np.eye(k)) / (k - 1) / np.outer(roots, roots)  # the rates, under a change of basis
    values, vectors = np.linalg.eigh(symmetric)
    return values[:-1], vectors[:, :-1] / roots[:, None], vectors[:, :-1].T * roots


def switch(weights: Floats, means: Floats, covariances: Floats, matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Mix the modes of n tracks as an IMM does, from (n, k) weights, (n, k, s) means and (n, k, s, s) covariances.

    `matrix` is (k, j), and holds the probability of going from each old mode to each new one. Returns the weights,
    means and covariances of the j new modes.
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
    """Merge each track's modes, given as for `switch`, into (n, s) means and (n, s, s) covariances."""
    if weights.shape[1] > 1:
        _, means, covariances = switch(weights, means, covariances, np.ones((weights.shape[1], 1)))
    return means[:, 0], covariances[:, 0]
