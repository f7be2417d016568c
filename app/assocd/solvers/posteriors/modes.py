"""The set fit for tracks that are mixtures of the same k modes, as an IMM's are.

The fit sees each hypothesis as one Gaussian. Whatever share of it then changes hands takes its modes along.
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
    """How the Gaussians of r rows, with H branches, belong together."""

    components: Components  # the rows' tracks, each of which has k rows
    merged: Merged  # the branches' hypotheses
    periods: Floats  # of the state's axes

    def join(
        self, own: Posteriors, branches: Mixtures, missed: Flags, budget: Budget
    ) -> tuple[Posteriors, Mixtures, Flags]:
        """The same three arguments of `fit_set`, with one Gaussian for each track and one for each hypothesis."""
        assert own.weights is not None
        rows, firsts = _heaviest(self.components.tracks, own.weights, own.existences.size), self.merged.firsts
        by_track = branches._replace(owners=self.components.tracks[branches.owners])
        moments = match_moments(by_track, own.means[rows], own.covariances[rows], self.periods, budget)
        hypotheses = self._regroup(branches, self.merged.groups, firsts.size, budget)
        return Posteriors(own.existences, *moments), hypotheses._replace(owners=by_track.owners[firsts]), missed[firsts]

    def part(
        self, own: Posteriors, branches: Mixtures, labels: Integers, held: Integers, fitted: Mixtures, budget: Budget
    ) -> Posteriors:
        """Each row's Gaussian and weight after the fit. Rows of tracks that hold no share in `fitted` stay as in `own`.

        Each share is of the fit's hypothesis `held`. `labels` says which of those each of `join`'s went into.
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
        """One Gaussian for each of so many groups of branches, with their moments and their total weight."""
        members, everyone = _heaviest(groups, branches.weights, count), np.arange(count)
        guesses = branches.means[members], branches.covariances[branches.spreads[members]]
        means, covariances = match_moments(branches._replace(owners=groups), *guesses, self.periods, budget)
        return Mixtures(everyone, sums(groups, branches.weights, count), means, everyone, covariances)


def _heaviest(groups: Integers, weights: Floats, count: int) -> Integers:
    """Each group's heaviest member, or 0 if it has none. Moments are summed about it, as a light one may be far off."""
    members, tops = np.zeros(count, np.int64), np.flatnonzero(weights == largest(groups, weights, count)[groups])
    members[groups[tops]] = tops
    return members
