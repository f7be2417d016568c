"""Set up the chains on some clusters of hypotheses."""

from functools import partial

import numpy as np
from scipy.special import gammaln

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget
from assocd.graph.catalogue import Lists
from assocd.graph.clusters import TRACKS, Clusters
from assocd.graph.groups import owners_of
from assocd.solvers.hypotheses import walking
from assocd.solvers.hypotheses.shifts import make_offers
from assocd.solvers.hypotheses.slots import Slots
from assocd.solvers.hypotheses.starts import find_start
from assocd.solvers.hypotheses.swaps import fill_table
from assocd.solvers.sample.chains import CHAINS, Chains, seeds

# A slot takes this many of the worm's steps for a track to settle: its proposals are blind.
_STEPS_A_SLOT = 2
_PRICES = 0.0, 1e3
_ALWAYS = 0.998


class Sampling:
    """`sensors` has one for each measurement of the problem. `started` says where a joint event was found at all."""

    def __init__(
        self, clusters: Clusters, lists: Lists, chosen: Integers, sensors: Integers | None, seed: int, budget: Budget
    ) -> None:
        budget.spend(500_000 + 100 * (lists.members.size + lists.logs.size))
        self._clusters, self._lists, self._budget = clusters, lists, budget
        self._seeds = seeds(seed).reshape(-1, 1)
        self._choices = np.zeros((CHAINS, clusters.bounds[TRACKS, -1]), np.int32)
        found = np.zeros((CHAINS, chosen.size), np.bool_)
        start = partial(find_start, clusters[:], lists[:], chosen)
        own = zip(np.resize(_PRICES, CHAINS).tolist(), self._choices, self._seeds, found)
        budget.run([partial(start, *each, budget.meter) for each in own])
        self.started: Flags = found.sum(axis=0) > 0
        self._apart: Flags = found.sum(axis=0)[self.started] >= CHAINS // 2
        for chain, index in zip(*np.nonzero(~found & self.started)):
            tracks = slice(*clusters.bounds[TRACKS, chosen[index] : chosen[index] + 2])
            self._choices[chain, tracks] = self._choices[found[:, index].argmax(), tracks]

        self._chosen = chosen[self.started]
        self._slots = _slots(clusters, lists, sensors, budget)
        make_offers(clusters[:], lists[:], self._chosen, self._slots.offers, budget.meter)
        budget.check()
        self._longest = max(np.diff(lists.firsts).max(), np.diff(clusters.bounds[TRACKS]).max()) + 1
        self._visits = np.zeros((CHAINS, lists.logs.size), np.uint32)
        self._counts, self._taken = np.zeros((2, CHAINS, self._chosen.size), np.int64)
        self.sizes = float(_STEPS_A_SLOT * self._slots.width) * np.diff(clusters.bounds[TRACKS])[self._chosen]

    def chains(self, probabilities: Floats) -> Chains:
        """Each measure of their spread also writes the hypotheses' `probabilities`."""
        return Chains(self._advance, partial(self._measure, probabilities), self._taken, self.sizes, self._budget)

    def are_locked(self, probabilities: Floats) -> Flags:
        """The clusters in which some track never let go of a contested measurement, and has no hypothesis that would.

        Truncated lists do that. Several tracks must then change at once, which no step does, and all chains can agree
        on an answer that is wrong.
        """
        clusters, lists = self._clusters, self._lists
        self._budget.spend(200_000 + 100 * lists.members.size)
        pairs, owners = clusters.weights.size, owners_of(np.diff(lists.starts))
        seen = np.flatnonzero(probabilities[owners])
        members, shares = lists.members[seen], probabilities[owners[seen]]
        nodes = clusters.neighbours[members]
        keys, without = np.sort(lists.keys), lists.keys[owners[seen]] - lists.tags[nodes]
        can_let_go = (keys.take(keys.searchsorted(without), mode="clip") == without) & clusters.optional[nodes]
        held, free = (np.bincount(members, each, pairs) for each in (shares, shares * can_let_go))
        locked = (held > _ALWAYS) & (free < 0.5) & (np.diff(clusters.starts)[clusters.neighbours[:pairs]] > 1)
        tracks = clusters.bounds[TRACKS]
        found = np.logical_or.reduceat(locked, clusters.starts[tracks[:-1]]) & (np.diff(tracks) > 2)
        return np.asarray(found[self._chosen])

    def _advance(self, chain: int, steps: Integers, counted: bool) -> None:
        nodes, choices = self._clusters.optional.size, self._choices[chain]
        own = (
            choices,
            np.empty(choices.size * self._slots.width, np.int32),
            np.full(nodes, -1, np.int32),
            np.empty((2, self._longest), np.int32),
            np.zeros(nodes, np.int32),
        )
        shared = self._clusters[:], self._lists[:], self._slots[:], self._chosen
        counts = self._seeds[chain], self._visits[chain], self._counts[chain], self._taken[chain]
        walking.advance(*shared, steps, counted, own, *counts, self._budget.meter)

    def _measure(self, probabilities: Floats) -> Floats:
        self._budget.spend(5 * self._visits.size)
        shared = self._clusters[:], self._lists[:], self._chosen
        return np.where(self._apart, walking.summarise(*shared, self._visits, self._counts, probabilities), 1.0)


def _slots(clusters: Clusters, lists: Lists, sensors: Integers | None, budget: Budget) -> Slots:
    tracks, pairs, sizes = int(clusters.bounds[TRACKS, -1]), clusters.weights.size, np.diff(lists.starts)
    table = np.full(4 << lists.keys.size.bit_length(), -1, np.int32)
    fill_table(lists.keys, table)
    measurements, offers = clusters.neighbours[:pairs], np.empty((2, lists.logs.size))
    if sensors is not None:
        present, numbers = np.unique(sensors[clusters.node_sources[tracks:]], return_inverse=True)
        by_node = np.concatenate([np.zeros(tracks, np.int64), numbers])
        held = np.sort(owners_of(sizes) * present.size + by_node[measurements[lists.members]])
        if np.diff(held).all():  # no hypothesis has two of one sensor
            rows = clusters.neighbours[clusters.twins[:pairs]].astype(np.int64) * present.size + by_node[measurements]
            order = np.argsort(rows, kind="stable")
            firsts = np.searchsorted(rows[order], np.arange(tracks * present.size + 1))
            return Slots(present.size, by_node.astype(np.int32), firsts, measurements[order], lists.logs, table, offers)
    width = int(sizes.max())
    budget.afford(100.0 * tracks * width, "sampling hypotheses of so many measurements", "split the problem")
    logs = lists.logs + gammaln(width - sizes + 1)
    return Slots(width, np.empty(0, np.int32), clusters.starts.astype(np.int64), measurements, logs, table, offers)
