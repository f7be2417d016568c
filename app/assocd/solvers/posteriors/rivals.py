"""Which tracks compete for measurements, and so may trade in the set fit."""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers, unsigned
from assocd.core.budget import Budget
from assocd.core.result import EdgeProbabilities
from assocd.graph.groups import members_of, sums
from assocd.kernels.jit import kernel
from assocd.kernels.meter import spend

# For a refusal: the work, the advice and the pointer.
SET_FIT = "the set fit", "gate more tightly, or leave posterior out", "/multisensor/posterior"
_MANY = 32  # rivals
_NOBODY = np.empty(0, np.int64)
_BYTES_A_PAIR = 200
_MEETING = 1  # operation for two tracks that share a measurement


class Rivals(NamedTuple):
    """Pairs of tracks that compete. They are in a *crowd* if both have many rivals, and then only a few can trade."""

    pairs: Integers  # (p, 2): those that are in no crowd, in the order of their turns
    crowded: Integers  # the tracks that are in a crowd, likewise
    starts: Integers  # (n + 1,): where each track's rivals in a crowd start in `others`
    others: Integers


def find_rivals(edges: EdgeProbabilities, classes: Integers, least_rivalry: float, budget: Budget) -> Rivals | None:
    """The tracks, of one class, whose probabilities for each measurement have products that sum to `least_rivalry`.

    `edges` are in the order of their tracks. None if no tracks compete.
    """
    likely = edges.probabilities >= least_rivalry
    tracks, measurements, probabilities = edges.tracks[likely], edges.measurements[likely], edges.probabilities[likely]
    order, starts = members_of(measurements, int(measurements.max(initial=-1)) + 1)
    arguments = tracks, measurements, probabilities, order, starts, classes, least_rivalry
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
    # The order decides which local minimum is found, so it follows the tracks' certainty and not their numbers.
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
    """An order in which each track meets the same rivals in the same turns, but which keeps near tracks in the cache.

    Trades that share no track commute, so the fit is the same. `entries` lists each track's places in the flat `pairs`.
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
def _find_pairs(
    tracks: Integers,
    measurements: Integers,
    probabilities: Floats,
    order: Integers,
    starts: Integers,
    classes: Integers,
    least_rivalry: float,
    pairs: Integers,
    meter: Integers,
) -> int:
    """Counts them all, and stores those that fit. `order` and `starts` list the edges of each measurement."""
    rivalries, met = np.zeros(classes.size), np.empty(classes.size + 1, np.int64)
    claimants, claims, nexts = np.empty(order.size, np.int64), np.empty(order.size), starts.copy()
    for index, edge in enumerate(order):
        claimants[index], claims[index] = tracks[edge], probabilities[edge]
    count = meetings = 0
    for edge, track in enumerate(tracks):
        # A measurement's claimants are in order, so those after this track are the ones that have not had their turn.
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
