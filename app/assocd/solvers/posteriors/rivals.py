"""Which tracks compete for measurements, and so may trade in the set fit."""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers, Packed, unsigned
from assocd.core.budget import Budget
from assocd.core.result import EdgeProbabilities
from assocd.graph.groups import members_of, sums
from assocd.kernels.jit import kernel
from assocd.kernels.meter import spend

# What an error says if the fit is too large or too costly: the name of the work, the advice, and the field.
SET_FIT = "the set fit", "gate more tightly, or leave posterior out", "/multisensor/posterior"
_MANY = 32  # two rivals are in a crowd if each has more rivals than this
_NOBODY = np.empty(0, np.int64)
_BYTES_A_PAIR = 200  # that the fit holds for each pair of rivals
_MEETING = 1  # operations for two tracks that share a measurement, in each order


class Rivals(NamedTuple):
    """The pairs of tracks that compete.

    A pair is in a *crowd* if both its tracks have over `_MANY` rivals. Only some of those pairs get to trade.
    """

    pairs: Integers  # (p, 2): the pairs that are in no crowd, in the order in which they trade
    crowded: Integers  # the tracks with over `_MANY` rivals, in the order in which they choose one
    starts: Integers  # (n + 1,), or empty if no track is crowded
    others: Integers  # track i's rivals in a crowd are others[starts[i] : starts[i + 1]]


class _Edges(NamedTuple):
    """e pairs of a track and a measurement, sorted by track, and an index of them by measurement."""

    tracks: Integers  # (e,)
    measurements: Integers  # (e,)
    probabilities: Floats  # (e,)
    order: Integers  # (e,): the edges of measurement j are order[starts[j] : starts[j + 1]]
    starts: Integers


def find_rivals(edges: EdgeProbabilities, classes: Integers, least_rivalry: float, budget: Budget) -> Rivals | None:
    """Find the pairs of tracks that compete for measurements, or return None if there are none.

    Tracks a and b compete if they have the same entry in the (n,) `classes`, and the sum over measurements j of
    p(a, j) p(b, j) is at least `least_rivalry`. The marginals p are `edges`, which must be sorted by track. Those below
    `least_rivalry` are left out of the sum.
    """
    likely = edges.probabilities >= least_rivalry
    tracks, measurements, probabilities = edges.tracks[likely], edges.measurements[likely], edges.probabilities[likely]
    order, starts = members_of(measurements, int(measurements.max(initial=-1)) + 1)
    arguments = _Edges(tracks, measurements, probabilities, order, starts)[:], classes, least_rivalry
    claimants = starts[1:] - starts[:-1]
    budget.afford(_MEETING * float(claimants.dot(claimants)), *SET_FIT)
    pairs = np.empty((4 * tracks.size, 2), np.int64)
    count = _find_pairs(*arguments, pairs, budget.meter)
    budget.check()
    if not count:
        return None
    budget.allot(count * _BYTES_A_PAIR, f"the set fit, in which {count:,} pairs of tracks compete,", *SET_FIT[1:])
    if count > len(pairs):
        _find_pairs(*arguments, pairs := np.empty((count, 2), np.int64), budget.meter)
        budget.check()
    # The order of the trades decides which local minimum is found, so it should not depend on how tracks are numbered.
    # They are ranked by the sum of their squared probabilities, from the least certain.
    n = classes.size
    ranked = sums(tracks, probabilities**2, n).astype(np.float32).argsort(kind="stable")
    ones, others = ranked.argsort()[pairs[:count].T]
    keys = np.sort(np.minimum(ones, others) * n + np.maximum(ones, others))
    pairs = ranked.take(np.column_stack(np.divmod(keys, n)))
    has_many = np.bincount(pairs.ravel(), minlength=n) > _MANY
    if not has_many.any():
        return Rivals(_in_local_order(pairs, n), _NOBODY, _NOBODY, _NOBODY)
    in_crowd = has_many[pairs[:, 0]] & has_many[pairs[:, 1]]
    ends = pairs[in_crowd].ravel()
    places, starts = members_of(ends, n)
    return Rivals(_in_local_order(pairs[~in_crowd], n), ranked[has_many[ranked]], starts, ends[places ^ 1])


def _in_local_order(pairs: Integers, n: int) -> Integers:
    return pairs.take(_local_order(pairs, *members_of(pairs.ravel(), n)), axis=0)


@kernel
def _local_order(pairs: Integers, entries: Integers, starts: Integers) -> Integers:
    """Return a permutation of the (p, 2) pairs that keeps neighbouring tracks together in the processor's cache.

    Each track still meets its rivals in the same order, and trades that share no track commute, so the fit is the same.
    Track i's places in `pairs.ravel()` are entries[starts[i] : starts[i + 1]].
    """
    n = starts.size - 1
    order, turns, waiting, count = np.empty(len(pairs), np.int64), starts.copy(), np.empty(n, np.int64), 0
    for root in range(n):
        while turns[root] < starts[root + 1]:
            waiting[0], depth = root, 1
            while depth:
                track = waiting[depth - 1]
                pair, side = divmod(entries[turns[track]], 2)
                other = pairs[pair, 1 - side]
                if entries[turns[other]] // 2 != pair:  # it has an earlier trade to make first
                    waiting[depth], depth = other, depth + 1
                    continue
                order[count], count = pair, count + 1
                turns[track] += 1
                turns[other] += 1
                depth -= 1
    return order


@kernel
def _find_pairs(given: Packed, classes: Integers, least_rivalry: float, pairs: Integers, meter: Integers) -> int:
    """Write as many pairs of rivals as fit into the rows of `pairs`, and return the number of all of them.

    `given` is an `_Edges` as a plain tuple. Returns 0 if the meter stops it.
    """
    tracks, measurements, probabilities, order, starts = given
    rivalries, met = np.zeros(classes.size), np.empty(classes.size + 1, np.int64)
    claimants, claims, nexts = np.empty(order.size, np.int64), np.empty(order.size), starts.copy()
    for index, edge in enumerate(order):
        claimants[index], claims[index] = tracks[edge], probabilities[edge]
    count = meetings = 0
    for edge, track in enumerate(tracks):
        # A measurement's claimants are sorted by track. Only the later ones are met, so that each pair is found once.
        nexts[measurements[edge]] += 1
        first, last, probability = nexts[measurements[edge]], starts[measurements[edge] + 1], probabilities[edge]
        if spend(meter, 2 * _MEETING * (last - first)):
            return 0
        for index in range(first, last):
            other = unsigned(claimants[unsigned(index)])
            met[unsigned(meetings)] = other
            meetings += rivalries[other] == 0
            rivalries[other] += probability * claims[unsigned(index)]
        if edge + 1 == tracks.size or tracks[edge + 1] != track:
            for index in range(meetings):
                if rivalries[met[index]] >= least_rivalry and classes[met[index]] == classes[track]:
                    if count < len(pairs):
                        pairs[count, 0], pairs[count, 1] = track, met[index]
                    count += 1
                rivalries[met[index]] = 0.0
            meetings = 0
    return count
