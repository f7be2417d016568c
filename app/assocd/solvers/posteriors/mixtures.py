"""Moment matching: the one Gaussian that has the mean and the covariance of a mixture."""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers, signed
from assocd.core.budget import Budget
from assocd.graph.gating import wrap
from assocd.graph.groups import sums
from assocd.kernels.jit import kernel
from assocd.kernels.meter import spend

_GAUSSIAN = 10  # operations for each Gaussian, besides one for each entry of its covariance
_BETWEEN_LOOKS = 1_000_000  # operations between two looks at the meter
_ANGLE = 50  # further operations for each Gaussian and each axis, if the state has angles


class Mixtures(NamedTuple):
    """H weighted Gaussians, each of which belongs to one mixture. They may share covariances."""

    owners: Integers  # (H,): the mixture that each belongs to
    weights: Floats  # (H,): a mixture's need not sum to 1
    means: Floats  # (H, s)
    spreads: Integers  # (H,): the index of each one's covariance in `covariances`
    covariances: Floats  # (C, s, s)


class Posteriors(NamedTuple):
    """n tracks as r Gaussians, each given that its track exists. r is n unless the tracks are mixtures."""

    existences: Floats  # (n,)
    means: Floats  # (r, s)
    covariances: Floats  # (r, s, s)
    weights: Floats | None = None  # (r,): each Gaussian's weight within its track, where tracks are mixtures


def match_moments(
    mixtures: Mixtures, means: Floats, covariances: Floats, periods: Floats, budget: Budget
) -> tuple[Floats, Floats]:
    """Return the (n, s) means and (n, s, s) covariances of n mixtures.

    With a mixture's weights w scaled to sum to 1, its mean is m = sum(w_i m_i), and its covariance is
    sum(w_i (P_i + (m_i - m) (m_i - m)')). Angles are averaged round the circle.

    Args:
        means, covariances: what a mixture of weight 0 keeps. Sums are taken about these means, so that positions far
            from 0 lose no precision.
        periods: (s,), the period of each axis that is an angle, and 0 for others; or NO_PERIODS.
    """
    budget.spend(mixtures.weights.size * (_GAUSSIAN + means.shape[1] ** 2 + _ANGLE * periods.size))
    if periods.size:
        mixtures = mixtures._replace(means=_unwrapped(mixtures, means, periods, budget))
    means, covariances = means.copy(), covariances.copy()
    if not _match(*mixtures, means, covariances, budget.meter):
        budget.check()
    return means, covariances


def nearest_angles(states: Floats, centres: Floats, periods: Floats) -> Floats:
    """The (H, s) states, with each angle moved by whole periods to within half a period of its centre's."""
    with np.errstate(all="ignore"):
        offsets = states - centres
        return np.where((periods > 0) & (np.abs(offsets) > periods / 2), centres + wrap(offsets, periods), states)


def _unwrapped(mixtures: Mixtures, means: Floats, periods: Floats, budget: Budget) -> Floats:
    """Return the Gaussians' (H, s) means, with each angle moved to within half a period of its mixture's in `means`.

    That would cut in two a mixture that lies mostly on the far side of the circle. The angles of such a mixture are
    moved to near its circular mean instead.
    """
    owners, weights, states = mixtures.owners, mixtures.weights, mixtures.means.copy()
    for axis in np.flatnonzero(periods):
        budget.check()
        with np.errstate(all="ignore"):
            radians = (mixtures.means[:, axis] - means[owners, axis]) / periods[axis] * math.tau
            sines, cosines = (sums(owners, weights * part(radians), len(means)) for part in (np.sin, np.cos))
            centres = means[:, axis] + np.where(cosines < 0, np.arctan2(sines, cosines) / math.tau * periods[axis], 0)
        column = slice(axis, axis + 1)
        states[:, column] = nearest_angles(states[:, column], centres[owners][:, None], periods[column])
    return states


@kernel
def _match(
    owners: Integers,
    weights: Floats,
    own_means: Floats,
    spreads: Integers,
    own_covariances: Floats,
    means: Floats,
    covariances: Floats,
    meter: Integers,
) -> bool:
    """Overwrite `means` and `covariances` with the moments of a `Mixtures`, which is given field by field.

    Returns False if the meter stopped it, in which case those arrays are unfinished.
    """
    n, size = means.shape
    between_looks = 1 + _BETWEEN_LOOKS // (1 + size * size)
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
    next_look = between_looks
    for index, owner in enumerate(owners):
        if index == next_look:
            if spend(meter, signed(0)):
                return False
            next_look += between_looks
        for row in range(size if weights[index] else 0):
            offset[row] = own_means[index, row] - means[owner, row] - shifts[owner, row]
            for column in range(row + 1):
                moment = own_covariances[spreads[index], row, column] + offset[row] * offset[column]
                covariances[owner, row, column] += weights[index] / totals[owner] * moment
                covariances[owner, column, row] = covariances[owner, row, column]
    for owner in range(n):
        for row in range(size):
            means[owner, row] += shifts[owner, row]
    return True
