"""Gaussian mixtures, and the Gaussians that have their moments."""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget
from assocd.kernels.jit import kernel

_GAUSSIAN = 10  # operations, and one more for each entry of its covariance


class Mixtures(NamedTuple):
    """H weighted Gaussians, each in one mixture. They may share covariances."""

    owners: Integers  # (H,)
    weights: Floats  # (H,)
    means: Floats  # (H, s)
    spreads: Integers  # (H,): which of `covariances` is its own
    covariances: Floats


def match_moments(mixtures: Mixtures, means: Floats, covariances: Floats, budget: Budget) -> tuple[Floats, Floats]:
    """Each mixture's mean and covariance, or the given ones where it weighs 0.

    Sums are about the given means, so that positions far from 0 lose no precision.
    """
    budget.spend(mixtures.weights.size * (_GAUSSIAN + means.shape[1] ** 2))
    means, covariances = means.copy(), covariances.copy()
    _match(*mixtures, means, covariances)
    return means, covariances


@kernel
def _match(
    owners: Integers,
    weights: Floats,
    own_means: Floats,
    spreads: Integers,
    own_covariances: Floats,
    means: Floats,
    covariances: Floats,
) -> None:
    n, size = means.shape
    totals, shifts, offset = np.zeros(n), np.zeros((n, size)), np.empty(size)
    for index, owner in enumerate(owners):
        totals[owner] += weights[index]
    for index, owner in enumerate(owners):
        for row in range(size if weights[index] else 0):
            shifts[owner, row] += weights[index] / totals[owner] * (own_means[index, row] - means[owner, row])
    for owner in range(n):
        for row in range(size if totals[owner] else 0):
            for column in range(size):
                covariances[owner, row, column] = 0.0
    for index, owner in enumerate(owners):
        for row in range(size if weights[index] else 0):
            offset[row] = own_means[index, row] - means[owner, row] - shifts[owner, row]
            for column in range(row + 1):
                moment = own_covariances[spreads[index], row, column] + offset[row] * offset[column]
                covariances[owner, row, column] += weights[index] / totals[owner] * moment
                covariances[owner, column, row] = covariances[owner, row, column]
    for owner in range(n):
        for row in range(size):
            means[owner, row] += shifts[owner, row]
