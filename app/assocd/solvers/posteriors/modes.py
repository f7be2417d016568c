"""The set fit for tracks that are mixtures of the same k modes, as an IMM's are.

Every track has k rows, and the j-th rows of all tracks are the same mode. `Modes.join` merges each hypothesis's modes
into one Gaussian, which is all that the fit sees. A share of a hypothesis that changes hands takes its modes along, and
`Modes.part` then rebuilds each track's modes from its shares.
"""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget
from assocd.core.scene import Components
from assocd.graph.groups import largest, members_of, sums
from assocd.graph.merging import Merged
from assocd.solvers.posteriors.mixtures import Mixtures, Posteriors, match_moments


class Modes(NamedTuple):
    """Which rows make up each track, and which branches make up each hypothesis."""

    components: Components  # each row's track
    merged: Merged  # each branch's hypothesis
    periods: Floats  # of the state's axes, or NO_PERIODS

    def join(
        self, own: Posteriors, branches: Mixtures, missed: Flags, budget: Budget
    ) -> tuple[Posteriors, Mixtures, Flags]:
        """Merge the modes in `own`, `branches` and `missed`, which are as for `fit_set`.

        Returns them with one Gaussian for each track in `own`, and one entry for each hypothesis in the other two.
        """
        assert own.weights is not None
        rows, firsts = _heaviest(self.components.tracks, own.weights, own.existences.size), self.merged.firsts
        by_track = branches._replace(owners=self.components.tracks[branches.owners])
        moments = match_moments(by_track, own.means[rows], own.covariances[rows], self.periods, budget)
        hypotheses = self._regroup(branches, self.merged.groups, firsts.size, budget)
        return Posteriors(own.existences, *moments), hypotheses._replace(owners=by_track.owners[firsts]), missed[firsts]

    def part(
        self, own: Posteriors, branches: Mixtures, labels: Integers, held: Integers, fitted: Mixtures, budget: Budget
    ) -> Posteriors:
        """Return each row's Gaussian and weight after the fit. A track with no share in `fitted` stays as in `own`.

        Args:
            own, branches: by row, as they were before `join`.
            labels: for each hypothesis from `join`, the hypothesis of the fit that it became part of.
            held: for each share in `fitted`, the hypothesis of the fit that it is a share of.
            fitted: the shares of the tracks that have changed, each with its new track and its weight.
        """
        rows, tracks = self._rows(own), self.components.tracks
        k, modes = rows.shape[1], rows.ravel().argsort() % rows.shape[1]
        groups = labels[self.merged.groups] * k + modes[branches.owners]
        parts = self._regroup(branches, groups, max(len(rows), int(labels.max()) + 1) * k, budget)
        totals = parts.weights.reshape(-1, k).sum(axis=1)[held]
        held = (held[:, None] * k + np.arange(k)).ravel()
        weights = (fitted.weights / np.where(totals > 0, totals, 1)).repeat(k) * parts.weights[held]
        shares = Mixtures(rows[fitted.owners].ravel(), weights, parts.means[held], held, parts.covariances)
        moments = match_moments(shares, own.means, own.covariances, self.periods, budget)
        assert own.weights is not None
        reweighed = Components(tracks, own.weights).reweighed(sums(shares.owners, weights, tracks.size))
        return Posteriors(own.existences, *moments, reweighed)

    def _rows(self, own: Posteriors) -> Integers:
        """The (n, k) rows of each track."""
        return members_of(self.components.tracks, own.existences.size)[0].reshape(own.existences.size, -1)

    def _regroup(self, branches: Mixtures, groups: Integers, count: int, budget: Budget) -> Mixtures:
        """Merge the branches into `count` Gaussians, by their `groups`. Each has its group's moments and weight."""
        members, everyone = _heaviest(groups, branches.weights, count), np.arange(count)
        guesses = branches.means[members], branches.covariances[branches.spreads[members]]
        means, covariances = match_moments(branches._replace(owners=groups), *guesses, self.periods, budget)
        return Mixtures(everyone, sums(groups, branches.weights, count), means, everyone, covariances)


def _heaviest(groups: Integers, weights: Floats, count: int) -> Integers:
    """The index of the heaviest member of each of `count` groups, or 0 for an empty group.

    Moments are summed about that member, since a light one may be so far off that precision would be lost.
    """
    members, tops = np.zeros(count, np.int64), np.flatnonzero(weights == largest(groups, weights, count)[groups])
    members[groups[tops]] = tops
    return members
