"""Lay out a problem of hypotheses for the solvers.

Hypotheses that are lost in rounding beside their track's miss are dropped, and the tracks are split into clusters. A
cluster is *joint* if one of its hypotheses holds several measurements. Hypotheses that differ only in *private*
measurements, which may be clutter and which no other track has, are merged there. Weights are normalised.

A *member* is one measurement of one hypothesis. The problem has n tracks and m measurements. T of the tracks are in the
C clusters, and they keep H hypotheses.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Indices, Integers, Packed, signed, unsigned
from assocd.core.budget import Budget, Cost
from assocd.core.problem import HypothesisProblem, Problem
from assocd.graph.clusters import TRACKS, Clusters, degree
from assocd.graph.groups import members_of
from assocd.graph.pruning import ROUNDING
from assocd.graph.splitting import split
from assocd.kernels.draws import scramble
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.numbering import clear_table, number_key

_LAYING_OUT = Cost(200_000, 30)  # operations: fixed, and for each hypothesis and member
_NODE = 50  # operations for each track and measurement


class HypothesisLists(NamedTuple):
    """The hypotheses of the tracks that are in a cluster, with nodes and pairs numbered as in `Clusters`.

    In a joint cluster the private measurements are left out, since using one rules nothing out.
    """

    firsts: Integers  # (T + 1,): track node t has hypotheses firsts[t] up to firsts[t + 1]
    starts: Integers  # (H + 1,): hypothesis h has members starts[h] up to starts[h + 1]
    members: Indices  # (members,): each member's pair
    nodes: Indices  # (members,): each member's measurement node
    # (H,): the log of the weight, divided by its measurements' clutter weights (those that are not 0), and scaled so
    # that each track's largest is 0.
    logs: Floats


class HypothesisLayout(NamedTuple):
    """A problem's clusters and lists, with what is needed to map an answer back to the problem's own hypotheses."""

    pairs: tuple[Integers, Integers]  # the track and the measurement of each pair in any hypothesis, sorted by both
    member_pairs: Integers  # for each member of the problem, its index in `pairs`
    clusters: Clusters  # of the pairs whose hypotheses were kept; only the graph has a meaning, and not its weights
    is_joint: Flags  # (C,)
    lists: HypothesisLists
    tops: Floats  # (n,): the log weight that was subtracted from each track's `lists.logs`
    # For each hypothesis of the problem, the one in `lists` that stands for it. It is -1 if the hypothesis was dropped,
    # or if its track is in no cluster.
    places: Integers
    # For each hypothesis of the problem, its probability divided by that of the one that stands for it; or, where its
    # place is -1, by the probability that its track is missed.
    shares: Floats


class _Given(NamedTuple):
    """The problem's own hypotheses, grouped by track."""

    order: Integers  # the hypotheses, sorted by track
    firsts: Integers  # (n + 1,): track t has the hypotheses order[firsts[t]:firsts[t + 1]]
    starts: Integers  # hypothesis h has members starts[h] up to starts[h + 1]
    member_pairs: Integers  # each member's pair, as `_find_pairs` numbers them
    logs: Floats  # each log weight, divided by the clutter weights that are not 0; minus infinity if it is dropped
    shares: Floats  # becomes `HypothesisLayout.shares`


@leaf
def members(lists: HypothesisLists, hypothesis: int) -> range:
    """Return the range of a hypothesis's members. It is unsigned, so indexing skips the test for wrap-around."""
    return range(unsigned(lists.starts[unsigned(hypothesis)]), unsigned(lists.starts[unsigned(hypothesis + 1)]))


@leaf
def is_private(clusters: Clusters, node: int) -> bool:
    """Whether this measurement may be clutter and has only one track, so that a joint cluster's lists omit it."""
    return bool(clusters.optional[node]) and degree(clusters, node) == 1


def lay_out_hypotheses(problem: HypothesisProblem, budget: Budget, every: bool = False) -> HypothesisLayout:
    """Drop, merge and normalise the problem's hypotheses, and split its tracks into clusters.

    With `every`, no hypothesis of positive weight is dropped or merged, as a ranking of events needs.
    """
    n, m, count = problem.track_count, problem.clutter_weights.size, problem.weights.size
    budget.spend(_LAYING_OUT.of(count + problem.members.size) + _NODE * (n + m))
    slots = np.empty(problem.members.size, np.int64)
    given = _Given(*members_of(problem.tracks, n), problem.starts, slots, np.empty(count), np.zeros(count))
    codes, longest = np.empty_like(slots), np.zeros(slots.size, np.int32)
    faintest = -math.inf if every else math.log(ROUNDING / max(count, 1))
    pairs = _find_pairs(given[:], problem.members, problem.weights, problem.clutter_weights, faintest, codes, longest)
    if not every:
        budget.claim("max_pairs", pairs, "hypotheses")
    by_code, ranks = codes[:pairs].argsort(), np.empty(pairs, np.int64)
    ranks[by_code], sizes = np.arange(pairs), longest[by_code].astype(np.float64)
    pair_tracks, pair_measurements = np.divmod(codes[by_code], max(m, 1))
    budget.check()

    optional = (problem.clutter_weights > -math.inf).astype(np.float64)
    clusters = split(Problem(pair_tracks, pair_measurements, sizes, np.ones(n), optional, False))[0]
    tracks, sources = int(clusters.bounds[TRACKS, -1]), clusters.pair_sources
    is_joint = np.maximum.reduceat(sizes[sources], clusters.starts[clusters.bounds[TRACKS, :-1]]) > 1
    nodes = clusters.neighbours[: sources.size]
    private = (np.diff(clusters.starts) == 1)[nodes] & clusters.optional[nodes]
    private &= (is_joint | every).repeat(clusters.pair_counts())
    numbers = np.full(pairs, -1, np.int32)
    numbers[by_code[sources]] = np.where(private, -1, np.arange(sources.size))
    budget.check()

    alone = np.ones(n, np.bool_)
    alone[clusters.node_sources[:tracks]] = False
    sequence = np.concatenate([clusters.node_sources[:tracks], np.flatnonzero(alone)])
    lists = HypothesisLists(
        np.zeros(tracks + 1, np.int64),
        np.zeros(count + 1, np.int64),
        np.empty(slots.size, np.int32),
        np.empty(slots.size, np.int32),
        np.empty(count),
    )
    tops, places = np.empty(n), np.full(count, -1)
    _merge(given[:], sequence, numbers, nodes, every, lists[:], tops, places)
    kept = lists.firsts[-1]
    held = lists.starts[kept]
    lists = HypothesisLists(
        lists.firsts, lists.starts[: kept + 1], lists.members[:held], lists.nodes[:held], lists.logs[:kept]
    )
    return HypothesisLayout(
        (pair_tracks, pair_measurements), ranks[slots], clusters, is_joint, lists, tops, places, given.shares
    )


@kernel
def _find_pairs(
    packed_given: Packed,
    measurements: Integers,
    weights: Floats,
    clutter: Floats,
    faintest: float,
    codes: Integers,
    longest: Indices,
) -> int:
    """Number the pairs in the order in which they are met, drop faint hypotheses, and return the number of pairs.

    A hypothesis whose measurements may all be clutter can always give way to its track's miss, so the ratio of their
    weights bounds its probability. If that is negligible, the hypothesis is dropped and keeps the ratio as its share.
    Where a track has several empty hypotheses the lightest is the one compared, so that a track that may exist and be
    missed keeps its posterior.

    Args:
        packed_given: a `_Given`, whose `member_pairs` and `logs` are filled, and `shares` for dropped hypotheses.
        measurements: each member's measurement.
        weights: each hypothesis's log weight.
        clutter: (m,) the log clutter weights.
        faintest: the log of the ratio below which a hypothesis is dropped.
        codes: filled with track * m + measurement, for each pair.
        longest: zeros, filled for each pair with the number of measurements in its largest hypothesis that is kept.
    """
    order, firsts, starts, member_pairs, logs, shares = packed_given
    latest, count = np.full(clutter.size, -1), 0
    for track in range(firsts.size - 1):
        first, lightest, heaviest, misses = count, math.inf, -math.inf, 0.0
        for hypothesis in order[firsts[track] : firsts[track + 1]]:
            log = weights[hypothesis]
            if starts[hypothesis] == starts[hypothesis + 1] and log > -math.inf:
                top = max(heaviest, log)
                misses = misses * math.exp(heaviest - top) + math.exp(log - top)
                lightest, heaviest = min(lightest, log), top
        for hypothesis in order[firsts[track] : firsts[track + 1]]:
            low, high = unsigned(starts[hypothesis]), unsigned(starts[hypothesis + 1])
            divisor, releasable = 0.0, misses > 0 and high > low
            for member in range(low, high):
                measurement = unsigned(measurements[member])
                if latest[measurement] < first:
                    latest[measurement], codes[count] = count, track * clutter.size + measurements[member]
                    count += 1
                member_pairs[member] = latest[measurement]
                if clutter[measurement] > -math.inf:
                    divisor += clutter[measurement]
                else:
                    releasable = False
            log = weights[hypothesis] - divisor
            if releasable and log < lightest + faintest:
                shares[hypothesis], log = math.exp(log - heaviest) / misses, -math.inf
            logs[hypothesis] = log
            for member in range(low, high if log > -math.inf else low):
                pair = unsigned(member_pairs[member])
                longest[pair] = max(longest[pair], signed(high - low))
    return count


@kernel
def _merge(
    packed_given: Packed,
    sequence: Integers,
    numbers: Indices,
    nodes: Indices,
    every: bool,
    packed_lists: Packed,
    tops: Floats,
    places: Integers,
) -> None:
    """Fill the lists, merging those of a track's hypotheses that hold the same pairs apart from private ones.

    A set of pairs is recognised by a sum of 64-bit hashes. Even if a track has two million hypotheses, two of them
    collide only about once in ten million problems.

    Args:
        packed_given: a `_Given`, whose `shares` are filled for the hypotheses that are kept.
        sequence: (n,) the problem's tracks in the order of their nodes, and then those that are in no cluster.
        numbers: for each pair of `_find_pairs`, its number in `Clusters`, or -1 if the lists leave it out.
        nodes: the measurement node of each pair of `Clusters`.
        every: merge nothing.
        packed_lists: the `HypothesisLists` to fill, with room for all the problem's hypotheses.
        tops: filled, as in `HypothesisLayout`.
        places: all -1, and filled as in `HypothesisLayout`.
    """
    given, lists = _Given(*packed_given), HypothesisLists(*packed_lists)
    longest = 0
    for track in sequence:
        longest = max(longest, given.firsts[track + 1] - given.firsts[track])
    table, keys, sums = np.empty(8 * longest + 4, np.int32), np.empty(longest, np.uint64), np.empty(longest)
    for index, track in enumerate(sequence):
        own = given.order[given.firsts[track] : given.firsts[track + 1]]
        first, count, mask = lists.firsts[min(index, lists.firsts.size - 1)], signed(0), clear_table(table, own.size)
        for hypothesis in own:
            log = given.logs[hypothesis]
            if log == -math.inf:
                continue
            key, end = scramble(np.uint64(-1 - hypothesis * every)), lists.starts[first + count]
            for member in range(unsigned(given.starts[hypothesis]), unsigned(given.starts[hypothesis + 1])):
                pair = numbers[unsigned(given.member_pairs[member])]
                if pair >= 0:
                    lists.members[unsigned(end)], lists.nodes[unsigned(end)] = pair, nodes[unsigned(pair)]
                    key, end = key + scramble(np.uint64(pair + 1)), end + 1
            places[hypothesis] = entry = first + number_key(table, mask, keys, key, count)
            if entry == first + count:
                lists.starts[entry + 1], lists.logs[entry], sums[count] = end, log, 0.0
                count += 1
            lists.logs[entry] = max(lists.logs[entry], log)
        for hypothesis in own:
            entry = places[hypothesis]
            if entry >= 0:
                below = given.logs[hypothesis] - lists.logs[entry]
                given.shares[hypothesis] = math.exp(below) if below else 1.0
                sums[entry - first] += given.shares[hypothesis]
        top, clustered = -math.inf, index + 1 < lists.firsts.size
        for entry in range(first, first + count):
            lists.logs[entry] += math.log(sums[entry - first]) if sums[entry - first] > 1 else 0.0
            top = max(top, lists.logs[entry])
        for entry in range(first, first + count):
            lists.logs[entry] -= top
        for hypothesis in own:
            entry = places[hypothesis]
            if entry >= 0:
                given.shares[hypothesis] /= sums[entry - first]
                places[hypothesis] = entry if clustered else -1
        tops[track] = top
        if clustered:
            lists.firsts[index + 1] = first + count
