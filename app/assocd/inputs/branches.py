"""Grow each track's hypotheses sensor by sensor, with a Kalman filter along each branch.

A branch's covariance depends only on its track and on the noises of its measurements, so branches share covariances.
"""

import math
from dataclasses import replace

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError, TooLargeError
from assocd.inputs.covariances import are_definite
from assocd.inputs.gating import Geometry, SingularPairError, gate_of, gated_pairs, wrap
from assocd.inputs.hypotheses import MEMBERS_A_HYPOTHESIS
from assocd.inputs.scans import Scan
from assocd.kernels.jit import kernel
from assocd.kernels.wide import MAX_LOG

_RESOLVED = 1e-12  # the least variance beside a magnitude: it then keeps about four digits


class Branches:
    """`tracks`, `logs`, `means` and `spreads` are by branch; the last says which of `covariances` is its own.

    After a sensor, those that it missed come first, and then the rest by parent and measurement.
    """

    def __init__(self, means: Floats, covariances: Floats, existences: Floats, budget: Budget) -> None:
        self._budget = budget
        self._origins = means  # where non-linear sensors are linearised
        # For each covariance, the size of the terms that have cancelled in it, and so of its rounding errors.
        self._magnitudes = _rounded(np.eye(means.shape[1]), covariances)
        self._start(means, covariances, existences)

    def restart(self, means: Floats, covariances: Floats, existences: Floats, shares: Floats) -> None:
        """From one Gaussian for each track, made of the branches with these probabilities."""
        totals = np.bincount(self.tracks, shares, len(means))[self._owners]
        weights = np.bincount(self.spreads, shares, totals.size) / np.where(totals > 0, totals, 1)
        magnitudes = np.zeros(covariances.shape)
        np.add.at(magnitudes, self._owners, weights[:, None, None] * self._magnitudes)
        self._magnitudes = magnitudes
        self._start(means, covariances, existences)

    def _start(self, means: Floats, covariances: Floats, existences: Floats) -> None:
        self.tracks = self.spreads = self._owners = np.arange(len(means))
        self.means, self.covariances, self.existences = means, covariances, existences
        with np.errstate(divide="ignore"):
            self.logs = np.log(existences)
        # What the tracks would be without any measurement.
        self.prior_means, self.prior_covariances = means, covariances
        self._steps: list[tuple[Integers, Integers]] = []  # each branch's parent, and its measurement or -1
        self._measurements = 0

    @property
    def missed(self) -> Flags:
        """The branches without any measurement, which still have their track's first covariance."""
        return np.asarray(self.spreads == self.tracks)

    def grow(self, scan: Scan) -> None:
        if len(self.prior_means):
            with np.errstate(all="ignore"):
                self._grow(scan)

    def measurement_sets(self) -> tuple[Integers, Integers]:
        """The number of measurements of each branch, and all of them in a row."""
        table, branches = np.empty((len(self._steps), self.logs.size), np.int32), np.arange(self.logs.size)
        for row, (parents, seen) in reversed(list(enumerate(self._steps))):
            self._budget.spend(10 * branches.size)
            table[row], branches = seen[branches], parents[branches]
        members = table.T.ravel()
        return (table >= 0).sum(axis=0), members[members >= 0].astype(np.int64)

    def _grow(self, scan: Scan) -> None:
        size, d = self.means.shape[1], scan.periods.size
        self._pay(400_000 + 30 * (len(self.covariances) * (size + d) ** 3 + self.logs.size * (size + d) * d), scan)
        self._predict(scan)
        jacobians = scan.jacobians[self._owners]
        cross = self.covariances @ jacobians.mT
        # With a noise for each measurement, that is added pair by pair.
        innovations = _symmetric(jacobians @ cross + (scan.noises if scan.noises.ndim == 2 else 0))
        expected = self._expect(scan)
        if not (np.isfinite(expected).all() and np.isfinite(innovations).all()):
            raise InvalidProblemError.at(scan.pointer, "its predictions overflow; rescale the units")
        resolved = innovations - _symmetric(_RESOLVED * jacobians @ self._magnitudes @ jacobians.mT)
        typical = resolved if scan.noises.ndim == 2 else resolved + (scan.noises / len(scan.noises)).sum(axis=0)
        if len(scan.points) and not (fine := are_definite(typical) | ~scan.projected[self._owners]).all():
            raise _singular(scan, self._owners[fine.argmin()], 0)

        unseen, points = scan.detection.unseen(), wrap(scan.points, scan.periods)
        missed = np.flatnonzero(unseen[self.tracks] > 0)
        parents, seen, logs = self._gate(scan, expected, innovations, points, missed.size)

        if scan.noises.ndim == 2:
            is_updated = np.bincount(self.spreads[parents], minlength=len(self.covariances)) > 0
            updated, spreads = np.flatnonzero(is_updated), (np.cumsum(is_updated) - 1)[self.spreads[parents]]
            noises, innovations = scan.noises, innovations[updated]
        else:
            self._pay(30 * parents.size * (size + d) ** 3, scan)
            updated, spreads, noises = self.spreads[parents], np.arange(parents.size), scan.noises[seen]
            innovations = innovations[updated] + noises
            if not (fine := are_definite(resolved[updated] + noises)).all():
                raise _singular(scan, self._owners[updated[fine.argmin()]], seen[fine.argmin()])
        gains = np.ascontiguousarray(np.linalg.solve(innovations, cross[updated].mT).mT)
        rest, before = np.eye(size) - gains @ jacobians[updated], self.covariances[updated]
        covariances = _symmetric(rest @ before @ rest.mT + gains @ noises @ gains.mT)
        magnitudes = rest @ self._magnitudes[updated] @ rest.mT + _rounded(rest, before)

        self._budget.spend(parents.size * (50 + 2 * size * d))
        logs += np.log(scan.detection.probabilities)[self.tracks[parents]]
        self.logs = np.concatenate([self.logs[missed] + np.log(unseen[self.tracks[missed]]), self.logs[parents] + logs])
        self.logs[self.logs < -MAX_LOG] = -math.inf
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

    def _pay(self, cost: int, scan: Scan) -> None:
        self._budget.afford(cost, "filtering the hypotheses", self._mend(), scan.pointer)
        self._budget.spend(cost)

    def _mend(self) -> str:
        tighten = "lower gate_probability, give tighter covariances, or send"
        return f'use fusion: "sequential", {tighten} fewer sensors at a time' if self._steps else f"{tighten} less"

    def _predict(self, scan: Scan) -> None:
        if (matrices := scan.transitions) is not None:
            everyone = np.arange(len(self.prior_means))
            self.means = _moved(matrices, self.tracks, self.means)
            self.prior_means = _moved(matrices, everyone, self.prior_means)
            self._origins = _moved(matrices, everyone, self._origins)
            matrices = matrices if matrices.ndim == 2 else matrices[self._owners]
            self._magnitudes = matrices @ self._magnitudes @ matrices.mT + _rounded(matrices, self.covariances)
            self.covariances = _symmetric(matrices @ self.covariances @ matrices.mT)
        if (noises := scan.process_noises) is not None:
            self.covariances = self.covariances + (noises if noises.ndim == 2 else noises[self._owners])
        self.prior_covariances = self.covariances[: len(self.prior_means)]

    def _expect(self, scan: Scan) -> Floats:
        self._budget.spend(self.logs.size * (20 + 2 * scan.jacobians[:1].size))
        if scan.predicted is None:
            expected, means = np.zeros((self.logs.size, scan.periods.size)), self.means
        else:
            expected = scan.predicted.take(self.tracks, axis=0)
            means = self.means - self._origins.take(self.tracks, axis=0)
        _add_products(np.array(scan.jacobians, order="C"), self.tracks, means, expected)
        return wrap(expected, scan.periods)

    def _gate(
        self, scan: Scan, expected: Floats, innovations: Floats, points: Floats, missed: int
    ) -> tuple[Integers, Integers, Floats]:
        """Each new branch's parent, measurement and log likelihood. Stops as soon as there are too many."""
        budget, size, d, each = self._budget, self.means.shape[1], scan.periods.size, scan.noises.ndim == 3
        # Nothing grows from weight 0, but each track lists the pairs in its own gate, as `gaussian` does.
        alive = (self.logs > -math.inf) & (scan.detection.probabilities[self.tracks] > 0)
        growing = np.flatnonzero(alive | (self.missed & scan.projected[self.tracks]))
        geometry = Geometry(
            expected.take(growing, axis=0),
            innovations.take(self.spreads[growing], axis=0),
            points,
            scan.noises if each else np.empty((0, d, d)),
            scan.periods,
            gate_of(scan.detection.gate_probability, d),
            True,
        )
        classes = scan.classes and scan.classes._replace(tracks=scan.classes.tracks[self.tracks[growing]])

        limits, steps = budget.limits, len(self._steps) + 1
        by_count = budget.left("max_hypotheses") * MEMBERS_A_HYPOTHESIS // max(steps, MEMBERS_A_HYPOTHESIS)
        doubles = 2 * size + d + d * d + 2 * steps + each * 8 * (size + d) ** 2
        by_memory = (limits.max_table_bytes - 10 * self.covariances.nbytes) // (8 * doubles)
        allowed = min(by_count, by_memory)
        try:
            if allowed < missed:
                raise TooLargeError("")
            gating = Budget(replace(limits, max_pairs=allowed - missed))
            gating.meter = budget.meter
            parents, seen, logs = gated_pairs(geometry, classes, gating)
        except SingularPairError as pair:
            raise _singular(scan, self.tracks[growing[pair.args[0]]], pair.args[1]) from None
        except TooLargeError:
            setting = "ASSOCD_MAX_HYPOTHESES" if by_count <= by_memory else "ASSOCD_MAX_TABLE_BYTES"
            passed = f"by this sensor there are more than the limit of {max(allowed, 0):,} hypotheses ({setting})"
            raise TooLargeError.at(scan.pointer, f"{passed}; {self._mend()}") from None
        return growing[parents], seen, logs


def _singular(scan: Scan, track: int, measurement: int) -> InvalidProblemError:
    field = "noise_covariance" if scan.noises.ndim == 2 else f"measurement_covariances/{measurement}"
    return InvalidProblemError.at(
        f"{scan.pointer}/{field}",
        f"plus the prediction of track {track} is singular, or lost in rounding; "
        f"give every sensor noise on every axis, of at least {10 * _RESOLVED:g} of the track's prior variance",
    )


def _moved(matrices: Floats, tracks: Integers, states: Floats) -> Floats:
    if matrices.ndim == 2:
        return states @ matrices.T
    moved = np.zeros(states.shape)
    _add_products(matrices, tracks, states, moved)
    return moved


@kernel
def _add_products(matrices: Floats, which: Integers, vectors: Floats, sums: Floats) -> None:
    for index in range(which.size):
        for row in range(sums.shape[1]):
            total = 0.0
            for column in range(vectors.shape[1]):
                total += matrices[which[index], row, column] * vectors[index, column]
            sums[index, row] += total


def _rounded(matrix: Floats, covariances: Floats) -> Floats:
    """Diagonal matrices of the size of the terms in `matrix @ covariances @ matrix.T`."""
    variances = np.abs(covariances.diagonal(axis1=1, axis2=2))[..., None]
    return np.asarray((matrix * matrix) @ variances * np.eye(covariances.shape[1]))


def _symmetric(matrices: Floats) -> Floats:
    return np.ascontiguousarray(matrices / 2 + matrices.mT / 2)
