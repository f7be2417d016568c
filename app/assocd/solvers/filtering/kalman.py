"""The two halves of a Kalman update, for all branches at once: `project` before gating, and `update` after it.

There are b branches of n tracks, which share c covariances. A state has s numbers, and each of m measurements has d.
Each component of a mixture counts as a track here. H is the sensor's Jacobian, R its noise, P a covariance, and
S = H P H' + R the *innovation* covariance.

An update subtracts large terms from P, so a sharp sensor can leave little of it but rounding error. Each covariance
therefore carries a *magnitude* M, the size of the terms that went into it. S counts as singular unless
S - RESOLVED H M H' is positive definite. That refuses a prior variance of over about 10^12 times a sensor's, where
rounding would spoil a later sensor's weights.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers, Packed
from assocd.graph.gating import unseen, wrapped
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.products import add_transformed, divide, multiply
from assocd.kernels.triangles import factor
from assocd.kernels.wide import MAX_LOG

RESOLVED = 1e-12  # the least ratio of a variance to its magnitude, at which about four of its digits are right
NONE = -1


class Gaussians(NamedTuple):
    """The branches. The first n covariances are the tracks' own, which no measurement has updated."""

    tracks: Integers  # (b,)
    logs: Floats  # (b,): the logarithm of each branch's weight
    means: Floats  # (b, s)
    spreads: Integers  # (b,): the index of each branch's covariance in `covariances`
    owners: Integers  # (c,): each covariance's track
    covariances: Floats  # (c, s, s)
    magnitudes: Floats  # (c, s, s): each covariance's M, to which its rounding errors are proportional


class Sight(NamedTuple):
    """A `SensorScan` with nothing optional, as kernels need it."""

    points: Floats  # (m, d), within half a period of 0
    shared_noise: Floats  # (d, d): 0 where each measurement has its own
    own_noises: Floats  # (m, d, d), or (0, d, d) where they share one
    jacobians: Floats  # (n, d, s), or (1, d, s) for all tracks
    predicted: Floats  # (n, d) at `origins`, or (0, d) for a linear sensor
    origins: Floats  # (n, s)
    projected: Flags  # (n,): false for a track for which the caller gave no prediction or Jacobian
    periods: Floats  # (d,)
    detection_probabilities: Floats  # (n,)
    gate_probability: float


class Projection(NamedTuple):
    """What the sensor is expected to measure, for the g branches that may take a measurement."""

    growing: Integers  # (g,): those branches
    expected: Floats  # (g, d): their predicted measurements
    innovations: Floats  # (g, d, d): their S, without any noise that a measurement has of its own
    resolved: Floats  # (c, d, d): for each covariance, that S less RESOLVED H M H'
    missed: Integers  # the branches that the sensor may miss


@kernel
def project(given: Packed, seen_by: Packed) -> Any:
    """Predict each branch's measurement and S. `given` is a `Gaussians` and `seen_by` a `Sight`, as plain tuples.

    Returns a `Projection` as a tuple, whether it is finite, and the first track whose S is singular, or NONE.
    """
    branches, sight = Gaussians(*given), Sight(*seen_by)
    (count, size), d, shared = branches.means.shape, sight.periods.size, branches.owners.size
    innovations, resolved = np.empty((shared, d, d)), np.empty((shared, d, d))
    singular = _innovate(branches, sight, innovations, resolved, np.empty((d, size)), np.empty((2, d, d)))

    growing, missed = np.empty(count, np.int64), np.empty(count, np.int64)
    expected, gates = np.empty((count, d)), np.empty((count, d, d))
    grown = misses = 0
    zero = 0.0  # which turns NaN if anything is not finite
    for branch in range(count):
        track, spread = branches.tracks[branch], branches.spreads[branch]
        _expect(branches.means[branch], track, sight, expected[grown])
        for row in range(d):
            zero += 0.0 * expected[grown, row]
            for column in range(d):
                gates[grown, row, column] = innovations[spread, row, column]
                zero += 0.0 * gates[grown, row, column]
        # Nothing grows from weight 0, but each track lists the pairs in its own gate, as `gaussian` does.
        is_alive = branches.logs[branch] > -math.inf and sight.detection_probabilities[track] > 0
        growing[grown] = missed[misses] = branch
        grown += is_alive or (spread == track and sight.projected[track])
        misses += unseen(sight.detection_probabilities[track], sight.gate_probability) > 0
    return (growing[:grown], expected[:grown], gates[:grown], resolved, missed[:misses]), zero == 0, singular


@leaf
def _innovate(
    branches: Gaussians, sight: Sight, innovations: Floats, resolved: Floats, work: Floats, squares: Floats
) -> int:
    """Fill the (c, d, d) `innovations` and `resolved`, which are as in `Projection`, for every covariance.

    Returns the first track whose S is singular even with the mean of the measurements' own noises, or NONE. `work`, of
    shape (d, s), and `squares`, of shape (2, d, d), are working space.
    """
    d, own_noises, mean_noise, trial, singular = sight.periods.size, sight.own_noises, squares[0], squares[1], NONE
    for row in range(d):
        for column in range(d):
            mean_noise[row, column] = 0.0
            for point in range(len(own_noises)):
                mean_noise[row, column] += own_noises[point, row, column] / len(own_noises)
    for spread in range(branches.owners.size):
        track = branches.owners[spread]
        jacobian = sight.jacobians[min(track, len(sight.jacobians) - 1)]
        for row in range(d):
            for column in range(d):
                innovations[spread, row, column], trial[row, column] = sight.shared_noise[row, column], 0.0
        add_transformed(jacobian, branches.covariances[spread], innovations[spread], work)
        add_transformed(jacobian, branches.magnitudes[spread], trial, work)
        for row in range(d):
            for column in range(d):
                resolved[spread, row, column] = innovations[spread, row, column] - RESOLVED * trial[row, column]
                trial[row, column] = resolved[spread, row, column] + mean_noise[row, column]
        if singular == NONE and len(sight.points) and sight.projected[track] and not factor(trial):
            singular = track
    return singular


@leaf
def _expect(mean: Floats, track: int, sight: Sight, expected: Floats) -> None:
    """Fill the (d,) `expected` with H mean, or for a non-linear sensor with predicted + H (mean - origin)."""
    jacobian, is_linear = sight.jacobians[min(track, len(sight.jacobians) - 1)], not len(sight.predicted)
    for row in range(expected.size):
        total = 0.0
        for column in range(mean.size):
            total += jacobian[row, column] * (mean[column] - (0.0 if is_linear else sight.origins[track, column]))
        expected[row] = wrapped(total if is_linear else sight.predicted[track, row] + total, sight.periods[row])


@kernel
def update(given: Packed, seen_by: Packed, projected: Packed, pairs: Packed) -> Any:
    """Make the branches after the scan: those that it missed, and then one for each pair in a gate.

    `given`, `seen_by` and `projected` are a `Gaussians`, a `Sight` and a `Projection`, as plain tuples. `pairs` is
    three arrays: each pair's place in the projection, its measurement and its log likelihood.

    Returns the new `Gaussians` as a tuple, each new branch's parent, and the first pair whose S is singular, or NONE.
    """
    old, sight, projection = Gaussians(*given), Sight(*seen_by), Projection(*projected)
    places, measurements, likelihoods = pairs
    size, d, kept, first = old.means.shape[1], sight.periods.size, old.owners.size, projection.missed.size
    count = first + places.size

    # An updated covariance depends on the noise, but not on where the measurement is.
    parents, spreads, latest = np.empty(count, np.int64), np.empty(count, np.int64), np.full(kept, NONE)
    shared = kept
    for branch in range(count):
        parents[branch] = projection.missed[branch] if branch < first else projection.growing[places[branch - first]]
        spread = spreads[branch] = old.spreads[parents[branch]]
        if branch >= first:
            if latest[spread] == NONE or len(sight.own_noises):
                latest[spread], shared = shared, shared + 1
            spreads[branch] = latest[spread]
    new = Gaussians(
        np.empty(count, np.int64),
        np.empty(count),
        np.empty((count, size)),
        spreads,
        np.empty(shared, np.int64),
        np.empty((shared, size, size)),
        np.empty((shared, size, size)),
    )
    gains, work = np.empty((shared - kept, size, d)), np.empty((max(size, d), max(size, d)))
    rest, innovation = np.empty((size, size)), np.empty((d, d))
    _inherit(old, new, parents)

    done, singular = kept, NONE
    for branch in range(count):
        track, pair = new.tracks[branch], branch - first
        detection = sight.detection_probabilities[track]
        if pair < 0:
            new.logs[branch] += math.log(unseen(detection, sight.gate_probability))
        else:
            place, point, spread = places[pair], measurements[pair], old.spreads[parents[branch]]
            gain = gains[spreads[branch] - kept]
            if spreads[branch] == done:
                noise = sight.own_noises[point] if len(sight.own_noises) else sight.shared_noise
                _add_own_noise(projection.resolved[spread], sight, point, innovation)
                if singular == NONE and not factor(innovation):
                    singular = pair
                _add_own_noise(projection.innovations[place], sight, point, innovation)
                jacobian = sight.jacobians[min(track, len(sight.jacobians) - 1)]
                multiply(jacobian, old.covariances[spread], work)
                divide(innovation, work, gain)
                multiply(gain, jacobian, rest)
                _joseph(new, spread, done, gain, noise, rest, work)
                done += 1
            for column in range(d):
                offset = sight.points[point, column] - projection.expected[place, column]
                for row in range(size):
                    new.means[branch, row] += gain[row, column] * wrapped(offset, sight.periods[column])
            new.logs[branch] += likelihoods[pair] + math.log(detection)
        if new.logs[branch] < -MAX_LOG:
            new.logs[branch] = -math.inf
    return (new.tracks, new.logs, new.means, spreads, new.owners, new.covariances, new.magnitudes), parents, singular


@leaf
def _inherit(old: Gaussians, new: Gaussians, parents: Integers) -> None:
    """Copy each new branch's track, weight and mean from its parent, and the old covariances to the same places."""
    size = old.means.shape[1]
    for branch in range(parents.size):
        new.tracks[branch], new.logs[branch] = old.tracks[parents[branch]], old.logs[parents[branch]]
        for row in range(size):
            new.means[branch, row] = old.means[parents[branch], row]
    for spread in range(old.owners.size):
        new.owners[spread] = old.owners[spread]
        for row in range(size):
            for column in range(size):
                new.covariances[spread, row, column] = old.covariances[spread, row, column]
                new.magnitudes[spread, row, column] = old.magnitudes[spread, row, column]


@leaf
def _add_own_noise(matrix: Floats, sight: Sight, point: int, total: Floats) -> None:
    """Fill `total` with the (d, d) `matrix`, plus the own noise of the measurement `point` if it has one."""
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            own = sight.own_noises[point, row, column] if len(sight.own_noises) else 0.0
            total[row, column] = matrix[row, column] + own


@leaf
def _joseph(
    branches: Gaussians, source: int, target: int, gain: Floats, noise: Floats, rest: Floats, work: Floats
) -> None:
    """Update the covariance at index `source` in Joseph's form, and write it and its magnitude at index `target`.

    That is (I - K H) P (I - K H)' + K R K', for the (s, d) `gain` K and the (d, d) `noise` R. `rest` must hold K H, and
    is overwritten by I - K H. `work` is working space.
    """
    before, covariance, magnitude = (
        branches.covariances[source],
        branches.covariances[target],
        branches.magnitudes[target],
    )
    branches.owners[target] = branches.owners[source]
    for row in range(len(rest)):
        rounded = 0.0
        for column in range(len(rest)):
            rest[row, column] = (row == column) - rest[row, column]
            rounded += rest[row, column] * rest[row, column] * abs(before[column, column])
            covariance[row, column] = magnitude[row, column] = 0.0
        magnitude[row, row] = rounded
    add_transformed(rest, before, covariance, work)
    add_transformed(gain, noise, covariance, work)
    add_transformed(rest, branches.magnitudes[source], magnitude, work)
