"""Grow each track's hypotheses sensor by sensor, with a Kalman filter along each branch.

A *row* is one Gaussian of the scene: a track, or one component of a track's mixture. A *branch* is a row with at most
one measurement from each sensor so far. Its weight starts as the track's existence probability, times the component's
weight. Each sensor multiplies that by 1 - Pd Pg for a miss. For a measurement z in the branch's gate, it multiplies it
by Pd N(z; the branch's prediction), and by any class weight. Each gate depends on the branch's earlier measurements, so
the order of the sensors can matter a little.

A branch's covariance depends only on its row and on the noises of its measurements, so branches share covariances. A
scene has n tracks in r rows, and a state has s numbers.
"""

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError, TooLargeError
from assocd.core.problem import MEMBERS_A_HYPOTHESIS
from assocd.core.scene import Scene, SensorScan
from assocd.graph.gating import Geometry, SingularPairError, TooManyPairsError, gate_of, gated_pairs, wrap
from assocd.graph.merging import merge
from assocd.solvers.filtering.kalman import NONE, RESOLVED, Gaussians, Projection, Sight, project, update
from assocd.solvers.posteriors.mixtures import Posteriors

_A_SCAN = 100_000  # operations for each sensor, however few its branches
_FILTERING = "filtering the hypotheses"


class Branches:
    """The branches of n tracks. A hypothesis is one branch, or for a mixture one branch for each component.

    After a sensor, the branches that it missed come first in `gaussians`. The rest follow, by parent and then by
    measurement. Hypotheses are ordered in the same way.

    Attributes:
        gaussians: the branches' weights, means and covariances.
        existences: (n,), the tracks' existence probabilities at the start, or at the last `restart`.
        prior_means, prior_covariances: (r, s) and (r, s, s), the rows with the motion since then, but no measurement.
        origins: (r, s), the scene's means after the motion so far, where non-linear sensors are linearised.
        components: each row's track and weight. None unless the tracks are mixtures.
        merged: which branches make one hypothesis. None unless the tracks are mixtures.
    """

    def __init__(self, scene: Scene, budget: Budget) -> None:
        self._budget, self.origins, self.components = budget, scene.means, scene.components
        budget.occupy("max_table_bytes", 8 * scene.means.shape[1] ** 2)  # an empty array can name any size of state
        magnitudes = np.abs(scene.covariances) * np.eye(scene.means.shape[1])
        self._start(scene.means, scene.covariances, scene.existences, magnitudes)

    def restart(self, tracks: Posteriors, shares: Floats) -> None:
        """Start again with one branch for each row, from the posteriors `tracks`, as sequential fusion does.

        `shares` are the probabilities of the present branches, by which their rounding errors are carried over.
        """
        existences, means, covariances, weights = tracks
        if self.components and weights is not None:
            self.components = self.components._replace(weights=weights)
        old = self.gaussians
        totals = np.bincount(old.tracks, shares, len(means))[old.owners]
        parts = np.bincount(old.spreads, shares, totals.size) / np.where(totals > 0, totals, 1)
        magnitudes, used = np.zeros(covariances.shape), parts > 0  # one that is not used may have overflowed
        with np.errstate(all="ignore"):
            np.add.at(magnitudes, old.owners[used], parts[used, None, None] * old.magnitudes[used])
        self._start(means, covariances, existences, magnitudes)

    def _start(self, means: Floats, covariances: Floats, existences: Floats, magnitudes: Floats) -> None:
        everyone = np.arange(len(means))
        with np.errstate(divide="ignore"):
            logs = self._by_row(np.log(existences))
            logs = logs if self.components is None else logs + np.log(self.components.weights)
        self.gaussians = Gaussians(everyone, logs, means, everyone, everyone, covariances, magnitudes)
        self.merged = None if self.components is None else merge(self.components.tracks, logs, self._budget)
        self.existences = existences
        self.prior_means, self.prior_covariances = means, covariances
        # For each sensor: every branch's parent, the measurement of each branch that it detected, and the number of
        # measurements of the sensors before it.
        self._steps: list[tuple[Integers, Integers, int]] = []
        self._measurements = 0

    def _by_row(self, by_track: Floats) -> Floats:
        return by_track if self.components is None else by_track[self.components.tracks]

    def _track_of(self, row: int) -> int:
        return row if self.components is None else int(self.components.tracks[row])

    @property
    def tracks(self) -> Integers:
        """Each branch's track."""
        return self.gaussians.tracks if self.components is None else self.components.tracks[self.gaussians.tracks]

    @property
    def hypotheses(self) -> tuple[Integers, Floats]:
        """Each hypothesis's track, and the logarithm of its weight."""
        if self.merged is None:
            return self.gaussians.tracks, self.gaussians.logs
        return self.tracks[self.merged.firsts], self.merged.logs

    def share_out(self, probabilities: Floats) -> Floats:
        """The probability of each branch, from those of the hypotheses."""
        return probabilities if self.merged is None else self.merged.share_out(probabilities)

    @property
    def missed(self) -> Flags:
        """Which branches have no measurement. They are the ones that still use their row's own covariance."""
        return np.asarray(self.gaussians.spreads == self.gaussians.tracks)

    def measurement_sets(self) -> tuple[Integers, Integers]:
        """Return how many measurements each hypothesis has, and those measurements, hypothesis after hypothesis.

        Measurements are numbered on from one sensor to the next.
        """
        branches = np.arange(self.gaussians.logs.size) if self.merged is None else self.merged.firsts
        table = np.empty((len(self._steps), branches.size), np.int32)
        for row, (parents, seen, earlier) in reversed(list(enumerate(self._steps))):
            self._budget.spend(10 * branches.size)
            table[row] = np.concatenate([np.full(parents.size - seen.size, -1), earlier + seen])[branches]
            branches = parents[branches]
        members = table.T.ravel()
        return (table >= 0).sum(axis=0), members[members >= 0].astype(np.int64)

    def grow(self, scan: SensorScan) -> Integers:
        """Apply one more sensor: predict to its time, gate its measurements, and split each branch by what it may see.

        Returns the index in `scan` of the measurement of each hypothesis that took one. Those hypotheses come last.
        """
        if not len(self.prior_means):
            return np.empty(0, np.int64)
        (count, size), d, has_own_noises = self.gaussians.means.shape, scan.periods.size, scan.noises.ndim == 3
        shared = self.gaussians.owners.size
        self._pay(_A_SCAN + 30 * (shared * (size + d) ** 3 + count * (size + d) * d), scan)
        self._budget.allot(8 * (count + shared) * d * d, _FILTERING, self._hint(), scan.pointer)  # the innovations
        if scan.transitions is not None or scan.process_noises is not None:
            with np.errstate(all="ignore"):
                self._predict(scan)
        sight = Sight(
            wrap(scan.points, scan.periods),
            np.zeros((d, d)) if has_own_noises else scan.noises,
            scan.noises if has_own_noises else np.empty((0, d, d)),
            scan.jacobians,
            np.empty((0, d)) if scan.predicted is None else scan.predicted,
            self.origins,
            scan.projected,
            scan.periods,
            self._by_row(scan.detection.probabilities),
            scan.detection.gate_probability,
        )
        # Numba takes a plain tuple ten times as quickly as a named one.
        projection, is_finite, singular = project(self.gaussians[:], sight[:])
        if not is_finite:
            raise InvalidProblemError.at(scan.pointer, "its predictions overflow; rescale the units")
        if singular != NONE:
            raise _singular(scan, self._track_of(singular), 0)

        _, seen, _ = pairs = self._gate(scan, sight, Projection(*projection))
        if has_own_noises:
            self._pay(30 * seen.size * (size + d) ** 3, scan)
        self._budget.spend(seen.size * (50 + 2 * size * d))
        self._occupy(count + seen.size, shared + (seen.size if has_own_noises else min(seen.size, shared)), d)
        grown, parents, singular = update(self.gaussians[:], sight[:], projection, pairs)
        before, self.gaussians, first = self.gaussians, Gaussians(*grown), parents.size - seen.size
        if (misses := scan.detection.misses) is not None:
            rows = parents[:first]
            self.gaussians.logs[:first] = (before.logs + misses.logs)[rows]
            self.gaussians.means[:first] = misses.means[rows]
            self.gaussians.covariances[:count] = misses.covariances
        if singular != NONE:
            raise _singular(scan, self.tracks[singular - seen.size], seen[singular])
        self._steps.append((parents, seen, self._measurements))
        self._measurements += len(scan.points)
        if self.merged is None:
            return seen
        keys = self.merged.groups[parents]
        keys[first:] = self.merged.firsts.size + keys[first:] * len(scan.points) + seen
        self.merged = merge(keys, self.gaussians.logs, self._budget)
        return np.asarray(seen[self.merged.firsts[self.merged.firsts >= first] - first])

    def _pay(self, cost: int, scan: SensorScan) -> None:
        self._budget.afford(cost, _FILTERING, self._hint(), scan.pointer)
        self._budget.spend(cost)

    def _occupy(self, branches: int, covariances: int, d: int) -> None:
        """Announce the memory for so many branches and covariances, under a sensor that measures d numbers.

        It includes the copies that later steps work on, and each branch's record of every sensor so far.
        """
        size, steps = self.gaussians.means.shape[1], len(self._steps) + 1
        doubles = branches * (2 * size + d * d + 4 * steps + 8) + covariances * (4 * size * size + 2 * d * d)
        self._budget.occupy("max_table_bytes", 8 * doubles)

    def _hint(self) -> str:
        tighten = "lower gate_probability, give tighter covariances, or send"
        return f'use fusion: "sequential", {tighten} fewer sensors at a time' if self._steps else f"{tighten} less"

    def _predict(self, scan: SensorScan) -> None:
        """Apply the scan's motion: x becomes F x, and P becomes F P F' + Q."""
        tracks, _, means, _, owners, covariances, magnitudes = self.gaussians
        if (matrices := scan.transitions) is not None:
            everyone = np.arange(len(self.prior_means))
            means = _moved(matrices, tracks, means)
            self.prior_means = _moved(matrices, everyone, self.prior_means)
            self.origins = _moved(matrices, everyone, self.origins)
            matrices = matrices if matrices.ndim == 2 else matrices[owners]
            rounded = (matrices * matrices) @ np.abs(covariances.diagonal(axis1=1, axis2=2))[..., None]
            magnitudes = matrices @ magnitudes @ matrices.mT + rounded * np.eye(means.shape[1])
            covariances = matrices @ covariances @ matrices.mT
            covariances = np.ascontiguousarray(covariances / 2 + covariances.mT / 2)
        if (noises := scan.process_noises) is not None:
            covariances = covariances + (noises if noises.ndim == 2 else noises[owners])
        self.gaussians = self.gaussians._replace(means=means, covariances=covariances, magnitudes=magnitudes)
        self.prior_covariances = covariances[: len(self.prior_means)]

    def _gate(self, scan: SensorScan, sight: Sight, projection: Projection) -> tuple[Integers, Integers, Floats]:
        """Return each gated pair's place in the projection, its measurement and its log likelihood.

        Raises TooLargeError as soon as the pairs pass the limit on hypotheses or on memory. None is dropped silently.
        """
        budget, old, d = self._budget, self.gaussians, scan.periods.size
        gate = gate_of(sight.gate_probability, d)
        geometry = Geometry(
            projection.expected, projection.innovations, sight.points, sight.own_noises, sight.periods, gate, True
        )
        classes = scan.classes and scan.classes._replace(tracks=scan.classes.tracks[self.tracks[projection.growing]])

        steps, size = len(self._steps) + 1, old.means.shape[1]
        by_count = budget.left("max_hypotheses") * MEMBERS_A_HYPOTHESIS // max(steps, MEMBERS_A_HYPOTHESIS)
        doubles = 2 * size + d + d * d + 2 * steps + (scan.noises.ndim == 3) * 8 * (size + d) ** 2
        by_memory = (budget.limits.max_table_bytes - 10 * old.covariances.nbytes) // (8 * doubles)
        allowed = min(by_count, by_memory)
        try:
            return gated_pairs(geometry, classes, allowed - projection.missed.size, budget)
        except SingularPairError as pair:
            raise _singular(scan, self.tracks[projection.growing[pair.args[0]]], pair.args[1]) from None
        except TooManyPairsError:
            setting = "ASSOCD_MAX_HYPOTHESES" if by_count <= by_memory else "ASSOCD_MAX_TABLE_BYTES"
            passed = f"by this sensor there are more than the limit of {max(allowed, 0):,} hypotheses ({setting})"
            raise TooLargeError.at(scan.pointer, f"{passed}; {self._hint()}") from None


def _singular(scan: SensorScan, track: int, measurement: int) -> InvalidProblemError:
    field = "noise_covariance" if scan.noises.ndim == 2 else f"measurement_covariances/{measurement}"
    return InvalidProblemError.at(
        f"{scan.pointer}/{field}",
        f"plus the prediction of track {track} is singular, or lost in rounding; "
        f"give every sensor noise on every axis, of at least {10 * RESOLVED:g} of the track's prior variance",
    )


def _moved(matrices: Floats, tracks: Integers, states: Floats) -> Floats:
    """Multiply each of the (b, s) states by one (s, s) matrix, or by its track's among (r, s, s) matrices.

    That is done one row of the matrices at a time, so that no matrix is copied for every state.
    """
    if matrices.ndim == 2:
        return states @ matrices.T
    return np.column_stack([np.vecdot(matrices[tracks, row], states) for row in range(states.shape[1])])
