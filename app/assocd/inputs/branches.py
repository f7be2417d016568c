"""Grow each track's hypotheses sensor by sensor, with a Kalman filter along each branch.

A branch's covariance depends only on its track and on which sensors saw it, so branches share covariances.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError, TooLargeError
from assocd.inputs.covariances import are_definite
from assocd.inputs.gating import Geometry, gate_of, gated_pairs, wrap
from assocd.inputs.hypotheses import MEMBERS_A_HYPOTHESIS
from assocd.kernels.jit import kernel

_TIGHTEN = "lower gate_probability, give tighter covariances, or send fewer sensors or scans at a time"
_RESOLVED = 1e-12  # the least variance beside a magnitude: it then keeps about four digits


class Scan(NamedTuple):
    """A checked sensor."""

    pointer: str
    points: Floats  # (m, d)
    noise: Floats  # (d, d)
    jacobians: Floats  # (n, d, s)
    predicted: Floats | None  # (n, d) at the prior means; None for a linear sensor
    transition: Floats | None
    process_noise: Floats | None
    detection: Floats  # (n,)
    clutter: Floats  # (m,)
    gate_probability: float
    periods: Floats  # (d,)


class Branches:
    """`tracks`, `logs`, `means` and `spreads` are by branch; the last says which of `covariances` is its own."""

    def __init__(self, means: Floats, covariances: Floats, logs: Floats, budget: Budget) -> None:
        self.tracks = self.spreads = self._owners = np.arange(len(means))
        self.logs, self.means, self.covariances = logs, means, covariances
        # For each covariance, the size of the terms that have cancelled in it, and so of its rounding errors.
        self._magnitudes = _rounded(np.eye(means.shape[1]), covariances)
        # What the tracks would be without any measurement.
        self.prior_means, self.prior_covariances = means, covariances
        self._steps: list[tuple[Integers, Integers]] = []  # each branch's parent, and its measurement or -1
        self._measurements = 0
        self._budget = budget

    def grow(self, scan: Scan) -> None:
        size, d = self.means.shape[1], len(scan.noise)
        cost = 400_000 + 30 * (len(self.covariances) * (size + d) ** 3 + self.logs.size * (size + d) * d)
        self._budget.afford(cost, "filtering the hypotheses", _TIGHTEN, scan.pointer)
        self._budget.spend(cost)
        self._predict(scan)
        jacobians = scan.jacobians[self._owners]
        cross = self.covariances @ jacobians.mT
        innovations = _symmetric(jacobians @ cross + scan.noise)
        expected = self._expect(scan)
        if not (np.isfinite(expected).all() and np.isfinite(innovations).all()):
            raise InvalidProblemError.at(scan.pointer, "its predictions overflow; rescale the units")
        unsure = _RESOLVED * jacobians @ self._magnitudes @ jacobians.mT
        if not (definite := are_definite(innovations - _symmetric(unsure))).all():
            raise InvalidProblemError.at(
                f"{scan.pointer}/noise_covariance",
                f"plus the prediction of track {self._owners[definite.argmin()]} is singular, or lost in rounding; "
                f"give every sensor noise on every axis, of at least {10 * _RESOLVED:g} of the track's prior variance",
            )

        miss = (1 - scan.detection) + scan.detection * (1 - scan.gate_probability)
        missed = np.flatnonzero(miss[self.tracks] > 0)
        points = wrap(scan.points, scan.periods)
        # Nothing grows from weight 0, but each track lists the pairs in its own gate, as `gaussian` does.
        alive = (self.logs > -math.inf) & (scan.detection[self.tracks] > 0)
        growing = np.flatnonzero(alive | (self.spreads == self.tracks))
        geometry = Geometry(
            expected.take(growing, axis=0),
            innovations.take(self.spreads[growing], axis=0),
            points,
            np.empty((0, d, d)),
            scan.periods,
            gate_of(scan.gate_probability, d),
            True,
        )
        parents, seen, logs = self._gate(geometry, missed.size, scan.pointer)
        parents = growing[parents]

        spreads = self.spreads[parents]
        is_updated = np.bincount(spreads, minlength=len(self.covariances)) > 0
        updated, spreads = np.flatnonzero(is_updated), (np.cumsum(is_updated) - 1)[spreads]
        gains = np.ascontiguousarray(np.linalg.solve(innovations[updated], cross[updated].mT).mT)
        rest, before = np.eye(size) - gains @ jacobians[updated], self.covariances[updated]
        covariances = _symmetric(rest @ before @ rest.mT + gains @ scan.noise @ gains.mT)
        magnitudes = rest @ self._magnitudes[updated] @ rest.mT + _rounded(rest, before)

        self._budget.spend(parents.size * (50 + 2 * size * d))
        logs += np.log(scan.detection)[self.tracks[parents]]
        self.logs = np.concatenate([self.logs[missed] + np.log(miss[self.tracks[missed]]), self.logs[parents] + logs])
        self.means = self.means.take(np.concatenate([missed, parents]), axis=0)
        offsets = wrap(points.take(seen, axis=0) - expected.take(parents, axis=0), scan.periods)
        _add_products(gains, spreads, offsets, self.means[missed.size :])
        self.spreads = np.concatenate([self.spreads[missed], len(self.covariances) + spreads])
        self.covariances = np.concatenate([self.covariances, covariances])
        self._magnitudes = np.concatenate([self._magnitudes, magnitudes])
        self._owners = np.concatenate([self._owners, self._owners[updated]])
        parents = np.concatenate([missed, parents])
        self.tracks = self.tracks[parents]
        self._steps.append((parents, np.concatenate([np.full(missed.size, -1), self._measurements + seen])))
        self._measurements += len(points)

    def sets(self) -> tuple[Integers, Integers]:
        """The number of measurements of each branch, and all of them in a row."""
        table, branches = np.empty((len(self._steps), self.logs.size), np.int32), np.arange(self.logs.size)
        for row, (parents, seen) in reversed(list(enumerate(self._steps))):
            self._budget.spend(10 * branches.size)
            table[row], branches = seen[branches], parents[branches]
        members = table.T.ravel()
        return (table >= 0).sum(axis=0), members[members >= 0].astype(np.int64)

    def mix(self, shares: Floats) -> tuple[Floats, Floats]:
        """Each track's mean and covariance, with its branches weighed so. The prior where they all weigh 0."""
        means, covariances = self.prior_means.copy(), self.prior_covariances.copy()
        self._budget.spend(shares.size * (10 + means.shape[1] ** 2))
        _match_moments(self.tracks, shares, self.means, self.spreads, self.covariances, means, covariances)
        return means, covariances

    def _predict(self, scan: Scan) -> None:
        if (matrix := scan.transition) is not None:
            self.means, self.prior_means = self.means @ matrix.T, self.prior_means @ matrix.T
            self._magnitudes = matrix @ self._magnitudes @ matrix.T + _rounded(matrix, self.covariances)
            self.covariances = _symmetric(matrix @ self.covariances @ matrix.T)
        if scan.process_noise is not None:
            self.covariances = self.covariances + scan.process_noise
        self.prior_covariances = self.covariances[: len(self.prior_means)]

    def _expect(self, scan: Scan) -> Floats:
        self._budget.spend(self.logs.size * (20 + 2 * scan.jacobians[:1].size))
        if scan.predicted is None:
            expected, means = np.zeros((self.logs.size, len(scan.noise))), self.means
        else:
            expected = scan.predicted.take(self.tracks, axis=0)
            means = self.means - self.prior_means.take(self.tracks, axis=0)
        _add_products(np.array(scan.jacobians, order="C"), self.tracks, means, expected)
        return wrap(expected, scan.periods)

    def _gate(self, geometry: Geometry, missed: int, pointer: str) -> tuple[Integers, Integers, Floats]:
        """Stops as soon as there are more branches than the limit on hypotheses, or the memory, allows."""
        budget, (size, d) = self._budget, (self.means.shape[1], geometry.periods.size)
        limits, steps = budget.limits, len(self._steps) + 1
        by_count = budget.left("max_hypotheses") * MEMBERS_A_HYPOTHESIS // max(steps, MEMBERS_A_HYPOTHESIS)
        by_memory = (limits.max_table_bytes - 10 * self.covariances.nbytes) // (8 * (2 * size + d + d * d + 2 * steps))
        most = min(by_count, by_memory)
        try:
            if most < missed:
                raise TooLargeError("")
            gating = Budget(replace(limits, max_pairs=most - missed))
            gating.meter = budget.meter
            return gated_pairs(geometry, None, gating)
        except TooLargeError:
            setting = "ASSOCD_MAX_HYPOTHESES" if by_count <= by_memory else "ASSOCD_MAX_TABLE_BYTES"
            raise TooLargeError.at(
                pointer,
                f"by this sensor there are more than the limit of {max(most, 0):,} hypotheses ({setting}); {_TIGHTEN}",
            ) from None


@kernel
def _add_products(matrices: Floats, which: Integers, vectors: Floats, sums: Floats) -> None:
    for index in range(which.size):
        for row in range(sums.shape[1]):
            total = 0.0
            for column in range(vectors.shape[1]):
                total += matrices[which[index], row, column] * vectors[index, column]
            sums[index, row] += total


@kernel
def _match_moments(
    tracks: Integers,
    shares: Floats,
    own_means: Floats,
    spreads: Integers,
    own_covariances: Floats,
    means: Floats,
    covariances: Floats,
) -> None:
    """The last two hold the priors. Sums are about the prior mean, so that positions far from 0 lose no precision."""
    n, size = means.shape
    totals, shifts, offset = np.zeros(n), np.zeros((n, size)), np.empty(size)
    for branch, track in enumerate(tracks):
        totals[track] += shares[branch]
    for branch, track in enumerate(tracks):
        for row in range(size if shares[branch] else 0):
            shifts[track, row] += shares[branch] / totals[track] * (own_means[branch, row] - means[track, row])
    for track in range(n):
        for row in range(size if totals[track] else 0):
            for column in range(size):
                covariances[track, row, column] = 0.0
    for branch, track in enumerate(tracks):
        for row in range(size if shares[branch] else 0):
            offset[row] = own_means[branch, row] - means[track, row] - shifts[track, row]
            for column in range(row + 1):
                moment = own_covariances[spreads[branch], row, column] + offset[row] * offset[column]
                covariances[track, row, column] += shares[branch] / totals[track] * moment
                covariances[track, column, row] = covariances[track, row, column]
    for track in range(n):
        for row in range(size):
            means[track, row] += shifts[track, row]


def _rounded(matrix: Floats, covariances: Floats) -> Floats:
    """Diagonal matrices of the size of the terms in `matrix @ covariances @ matrix.T`."""
    variances = np.abs(covariances.diagonal(axis1=1, axis2=2))[..., None]
    return np.asarray((matrix * matrix) @ variances * np.eye(covariances.shape[1]))


def _symmetric(matrices: Floats) -> Floats:
    return np.ascontiguousarray(matrices / 2 + matrices.mT / 2)
