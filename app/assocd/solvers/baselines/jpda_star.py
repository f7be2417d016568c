"""`jpda_star`: JPDA* (Blom and Bloem, 2000), which keeps close tracks from merging.

Joint events are of one *kind* if they detect the same set of tracks and use the same set of measurements. Only the
heaviest of each kind counts, and a tie goes to one of them. Any part of such an event is the heaviest of its own kind,
so events can be grown track by track and thinned at each step. All clusters take their steps together.

The work grows with the number of kinds. A dense 10 x 10 is about the most at `effort` 1, and a long chain of tracks
costs as much as a clump. Past that the answer is `too_costly`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Floats, Indices, Integers
from assocd.core.budget import Budget
from assocd.core.errors import TooCostlyError
from assocd.core.options import Options
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Beliefs, Clusters
from assocd.graph.groups import log_sums, owners_of
from assocd.graph.layout import Layout
from assocd.solvers.protocol import on_whole_layout

_ALLOWANCE = 1e9  # operations for one cluster at effort 1
_EVENT, _CHOICE = 250, 10  # operations for each event that is tried, and more for each track that it holds
_HINT = 'use prune_below or a tighter gate to break it up, or method "auto"'
_STEP = 100_000  # operations for the Python overhead of one step


class _Events(NamedTuple):
    """The partial events of all clusters, with a row for each."""

    clusters: Integers  # the event's cluster
    logs: Floats  # its log weight
    kinds: NDArray[np.uint64]  # a hash of its kind: the sum of a random tag for the cluster and for each node in use
    pairs: Indices  # (events, tracks so far): each track's pair, or -1 for a miss

    def only(self, which: NDArray[np.bool_] | Integers) -> "_Events":
        return _Events._make(each[which] for each in self)


@on_whole_layout
def solve(layout: Layout, options: Options, budget: Budget) -> None:
    clusters, beliefs = layout.clusters, layout.beliefs
    count, tracks = clusters.size, np.diff(clusters.bounds[TRACKS])
    tags = np.random.default_rng(0).integers(0, 2**64, clusters.optional.size + count, np.uint64)
    events = _Events(np.arange(count), np.zeros(count), tags[clusters.optional.size :], np.empty((count, 0), np.int32))
    logs, spent = clusters.log_weights(), np.zeros(count)
    beliefs.pairs[:] = 0
    beliefs.left_out[:] = np.arange(clusters.optional.size) >= clusters.bounds[MEASUREMENTS, 0]
    while events.logs.size:
        step = events.pairs.shape[1]
        track = clusters.bounds[TRACKS, events.clusters] + step
        choices = np.diff(clusters.starts)[track] + clusters.optional[track]
        costs = np.bincount(events.clusters, choices, count) * (_EVENT + _CHOICE * step)
        spent += costs
        _afford(clusters, spent, float(costs.sum()), options, budget)
        events = _grow(clusters, events, track, choices, logs, tags, budget)
        done = tracks[events.clusters] == step + 1
        _add_marginals(clusters, events.only(done), beliefs)
        events = events.only(~done)


def _afford(clusters: Clusters, spent: Floats, cost: float, options: Options, budget: Budget) -> None:
    """Pay the `cost` of the next step, or refuse it. `spent` is each cluster's operations, with that step included."""
    if spent.max() > _ALLOWANCE * options.effort or cost / 2 > budget.limits.max_table_bytes:
        low, high = clusters.bounds[TRACKS, spent.argmax() :][:2]
        raise TooCostlyError.at(
            "/method",
            f"the cluster of track {clusters.node_sources[low]} ({high - low:,} tracks) has more kinds of joint event "
            f"than jpda_star can list within effort {options.effort:g} and ASSOCD_MAX_TABLE_BYTES; {_HINT}",
        )
    budget.afford(cost + _STEP, "jpda_star", _HINT)
    budget.spend(cost + _STEP)
    budget.occupy("max_table_bytes", cost)  # events of many tracks take about a byte for each operation


def _grow(
    clusters: Clusters,
    events: _Events,
    track: Indices,
    choices: Indices,
    logs: Floats,
    tags: NDArray[np.uint64],
    budget: Budget,
) -> _Events:
    """Extend each event by each choice of its cluster's next track, and keep the heaviest of each kind.

    For each event, `track` is that track and `choices` is the number of its options. `logs` are the pairs' log weights,
    and `tags` the nodes' random tags.
    """
    parents = owners_of(choices)
    grown, track = events.only(parents), track[parents]
    pair = clusters.starts[track] + np.arange(parents.size) - (np.cumsum(choices) - choices)[parents]
    paired = pair < clusters.starts[track + 1]
    pair = np.where(paired, pair, -1).astype(np.int32)
    measurement = clusters.neighbours[pair]
    taken = ((clusters.neighbours[grown.pairs] == measurement[:, None]) & (grown.pairs >= 0)).any(axis=1)
    grown = _Events(
        grown.clusters,
        grown.logs + np.where(paired, logs[pair], 0),
        grown.kinds + (tags[track] + tags[measurement]) * paired,
        np.column_stack([grown.pairs, pair]),
    ).only(~(paired & taken))
    budget.check()
    order = np.lexsort((-grown.logs, grown.kinds))
    kinds = grown.kinds[order]
    return grown.only(order[np.append(True, kinds[1:] != kinds[:-1])])


def _add_marginals(clusters: Clusters, events: _Events, beliefs: Beliefs) -> None:
    """Add the complete `events` of some clusters to `beliefs`, but for any that leave out a required measurement."""
    required = ~clusters.optional
    needed = np.add.reduceat(required, clusters.bounds[MEASUREMENTS, :-1], dtype=np.int64)[events.clusters]
    events = events.only((required[clusters.neighbours[events.pairs]] & (events.pairs >= 0)).sum(axis=1) == needed)
    shares = np.exp(events.logs - log_sums(events.clusters, events.logs, clusters.size)[events.clusters])
    rows, columns = np.nonzero(events.pairs >= 0)
    beliefs.pairs[:] += np.bincount(events.pairs[rows, columns], shares[rows], beliefs.pairs.size)
    _add_clutter(clusters, events.clusters, shares, rows, clusters.neighbours[events.pairs[rows, columns]], beliefs)
    rows, columns = np.nonzero(events.pairs < 0)
    np.add.at(beliefs.left_out, clusters.bounds[TRACKS, events.clusters[rows]] + columns, shares[rows])


def _add_clutter(
    clusters: Clusters, owners: Integers, shares: Floats, rows: Integers, used: Indices, beliefs: Beliefs
) -> None:
    """Lower the clutter probabilities from 1, by the probabilities of the events that use each measurement.

    Event e belongs to cluster `owners[e]`, and has the probability `shares[e]`. For each k, event `rows[k]` uses
    measurement `used[k]`.

    Subtraction would lose a tiny clutter probability. So for a measurement that is more likely used than not, the
    events that leave it free are summed instead. There are at most two such measurements for each track.
    """
    np.subtract.at(beliefs.left_out, used, shares[rows])
    is_busy = beliefs.left_out[used] < 0.5
    rows, (busy, places) = rows[is_busy], np.unique(used[is_busy], return_inverse=True)
    firsts, ends = (np.searchsorted(busy, clusters.bounds[MEASUREMENTS, owners + step]) for step in (0, 1))
    is_free = np.arange((ends - firsts).max(initial=0)) < (ends - firsts)[:, None]
    is_free[rows, places - firsts[rows]] = False
    rows, columns = np.nonzero(is_free)
    beliefs.left_out[busy] = np.bincount(firsts[rows] + columns, shares[rows], busy.size)
