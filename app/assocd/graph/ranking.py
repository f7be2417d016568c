"""The k best joint events of a problem of pairs, for `best_assignments`.

Murty's method (1968) ranks each cluster's events, on the shortest augmenting paths of `assignment`. The clusters' lists
are extended and merged only as far as they are needed. Fewer than k events come back where fewer exist.

Each further event costs one assignment for each track of its cluster, so a large k on a cluster of hundreds of tracks
is refused as `too_costly`.
"""

import heapq
import math
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget, Cost
from assocd.graph.assignment import FREE, Matching, blank_matching, match
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.graph.layout import Layout

_REASSIGNING = Cost(20_000, 5)  # of completing one assignment, by the number of its cluster's nodes and pairs
_STARTING = 100_000  # operations to start ranking one cluster


def _assignment_costs(clusters: Clusters) -> Floats:
    """The predicted operations of completing one assignment after a pair is forbidden, for each cluster."""
    sizes = np.diff(clusters.bounds).sum(axis=0) + clusters.pair_counts()
    return np.asarray(_REASSIGNING.fixed + _REASSIGNING.each * sizes, np.float64)


def afford_ranking(clusters: Clusters, wanted: int, budget: Budget) -> None:
    """Refuse to rank `wanted` events if that is predicted to pass the limit on operations."""
    if wanted > 1:
        rounds = _assignment_costs(clusters) * np.diff(clusters.bounds[TRACKS]) / 2
        operations = rounds.sum() + (wanted - 2) * rounds.max(initial=0)
        budget.afford(operations, f"ranking {wanted} events", "ask for fewer, or use prune_below", "/best_assignments")


def rank(layout: Layout, wanted: int, budget: Budget) -> Iterator[tuple[Integers, float]]:
    """Yield at most `wanted` events, best first: each track node's pair or -1, and the normalised log weight."""
    clusters, best = layout.clusters, layout.best.mates(budget).astype(np.int64)
    log_weights, tracks = layout.best.matching.logs, clusters.bounds[TRACKS]
    best_log = float(log_weights[best[best >= 0]].sum())
    yield best, best_log
    if wanted == 1 or not clusters.size:
        return

    # Every cluster has a second event. Only the `wanted - 1` clusters whose second loses least need ranking.
    costs, scratch = _assignment_costs(clusters), blank_matching(clusters, log_weights.copy())
    rankings = heapq.nsmallest(
        wanted - 1,
        (
            _Ranking(_Murty(clusters, cluster, log_weights, scratch, costs[cluster], budget), best, wanted)
            for cluster in range(clusters.size)
        ),
        key=lambda ranking: ranking.losses[1],
    )

    # An event is stored as its changes from the best: a list of (index in `rankings`, place in that ranking), by index.
    # Its successors take the last change one place further, add the next cluster's second event, or, if the last change
    # is to a second event, put the next cluster's in its stead. That reaches every event once.
    heap = [(rankings[0].losses[1], [(0, 1)])]
    for _ in range(wanted - 1):
        if not heap:
            return
        loss, changes = heapq.heappop(heap)
        event = best.copy()
        for index, place in changes:
            cluster = rankings[index].cluster
            event[tracks[cluster] : tracks[cluster + 1]] = rankings[index].events[place]
        yield event, best_log - loss

        *earlier, (index, place) = changes
        successors = [[*earlier, (index, place + 1)]] if rankings[index].has(place + 1) else []
        if index + 1 < len(rankings):
            successors += [[*changes, (index + 1, 1)]] + [[*earlier, (index + 1, 1)]] * (place == 1)
        for successor in successors:
            heapq.heappush(heap, (sum(rankings[index].losses[place] for index, place in successor), successor))


class _Murty:
    """Murty's partition of one cluster's events into parts, each of which is an assignment problem.

    An event is each track's pair, or FREE. A part is given by `fixed` and `barred`: the first `fixed` tracks keep their
    choices, and the next track may take none of the choices in `barred`.

    All clusters share the `scratch` matching, and each touches only its own entries. `logs` are the pairs' log weights,
    and `cost` is the operations of one assignment.
    """

    def __init__(
        self, clusters: Clusters, cluster: int, logs: Floats, scratch: Matching, cost: float, budget: Budget
    ) -> None:
        budget.spend(_STARTING)
        self.cluster = cluster
        self.tracks, self._measurements = (
            slice(*clusters.bounds[side, cluster : cluster + 2].tolist()) for side in (TRACKS, MEASUREMENTS)
        )
        self._clusters, self._logs, self._scratch, self._cost, self._budget = clusters, logs, scratch, cost, budget
        self._chosen = np.array([cluster])

    def events_after(self, best: Integers, max_events: int) -> Iterator[tuple[Integers, float]]:
        """Yield the events other than `best`, heaviest first, each with its loss in log weight against `best`."""
        heap: list[tuple[Any, ...]] = []
        event, fixed, barred, ties = best, 0, list[int](), count()
        while True:
            for row, others, found in self._split(event, fixed, barred):
                loss = float(np.sum(self._weigh(best) - self._weigh(found)))
                heapq.heappush(heap, (loss, next(ties), found, row, others))
                if len(heap) > 2 * max_events:
                    heap = heapq.nsmallest(max_events, heap)
            if not heap:
                return
            loss, _, event, fixed, barred = heapq.heappop(heap)
            yield event, loss

    def _split(self, event: Integers, fixed: int, barred: list[int]) -> Iterator[tuple[int, list[int], Integers]]:
        """Split a part, without its best `event`, into new parts. Yields each as (fixed, barred, best event)."""
        clusters, scratch, low = self._clusters, self._scratch, self.tracks.start
        pairs = slice(clusters.starts[low], clusters.starts[self.tracks.stop])
        scratch.logs[pairs], scratch.optional[self.tracks] = self._logs[pairs], clusters.optional[self.tracks]
        for row in range(fixed):
            self._keep(low + row, event[row])
        for choice in barred:
            self._bar(low + fixed, choice)
        self._solve(afresh=True)
        for row in range(fixed, event.size):
            track, choice = low + row, int(event[row])
            parts = [
                array[side] for array in (scratch.mates, scratch.duals) for side in (self.tracks, self._measurements)
            ]
            saved = [part.copy() for part in parts]
            self._bar(track, choice)
            if self._solve(afresh=False):
                yield row, [*(barred if row == fixed else []), choice], scratch.mates[self.tracks].astype(np.int64)
            for part, before in zip(parts, saved):
                part[:] = before
            self._keep(track, choice)
            if scratch.mates[track] != choice:  # another event of the same weight was found
                self._release(track)
                self._solve(afresh=False)

    def _solve(self, afresh: bool) -> bool:
        self._budget.spend(self._cost)
        used = match(self._clusters[:], self._chosen, self._scratch[:], afresh, math.inf, self._budget.meter)
        self._budget.check()
        return used >= 0

    def _keep(self, track: int, choice: int) -> None:
        logs = self._scratch.logs
        logs[self._clusters.starts[track] : self._clusters.starts[track + 1]] = -math.inf
        self._scratch.optional[track] = choice == FREE
        if choice != FREE:
            logs[choice] = self._logs[choice]

    def _bar(self, track: int, choice: int) -> None:
        if choice == FREE:
            self._scratch.optional[track] = False
            return
        self._scratch.logs[choice] = -math.inf
        if self._scratch.mates[track] == choice:
            self._release(track)

    def _release(self, track: int) -> None:
        mates = self._scratch.mates
        if mates[track] != FREE:
            mates[self._clusters.neighbours[mates[track]]] = FREE
            mates[track] = FREE

    def _weigh(self, event: Integers) -> Floats:
        return np.where(event == FREE, 0.0, self._logs[event])


class _Ranking:
    """One cluster's events, best first, found as they are needed. `losses` are in log weight against the best."""

    def __init__(self, murty: _Murty, best: Integers, max_events: int) -> None:
        self.cluster = murty.cluster
        self.events, self.losses = [best[murty.tracks]], [0.0]
        self._max_events = max_events
        self._search = murty.events_after(self.events[0], max_events)
        self.has(1)

    def has(self, place: int) -> bool:
        """Whether there is an event at `place`, counted from 0. If that is the next to be found, it is found now."""
        if place == len(self.events) < self._max_events and (found := next(self._search, None)):
            self.events.append(found[0])
            self.losses.append(max(found[1], self.losses[-1]))
        return place < len(self.events)
