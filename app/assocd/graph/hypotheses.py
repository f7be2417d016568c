"""Lists of hypotheses, made ready for the solvers: repeats merged, weights normalised, and tracks in clusters."""

import math
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Indices, Integers, signed, unsigned
from assocd.core.budget import Budget, Cost
from assocd.core.problem import HypothesisProblem, Problem
from assocd.graph.clusters import TRACKS, Clusters, degree
from assocd.graph.groups import members_of
from assocd.graph.pruning import ROUNDING
from assocd.graph.splitting import split
from assocd.kernels.draws import scramble
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.numbering import clear_table, number_key

_LAYING_OUT, _NODE = Cost(200_000, 30), 50


class HypothesisLists(NamedTuple):
    """The hypotheses of the tracks that are in a cluster, numbered as in `Clusters`, for kernels.

    In a joint cluster they leave out each measurement that may be clutter and that no other track has: it rules
    nothing out.
    """

    firsts: Integers  # (tracks + 1,): track node t has hypotheses firsts[t] up to firsts[t + 1]
    starts: Integers  # hypothesis h has members starts[h] up to starts[h + 1]
    members: Indices  # a member is a pair
    nodes: Indices  # each member's measurement
    logs: Floats  # over the clutter weights that are not 0, and over the track's heaviest


class HypothesisLayout(NamedTuple):
    pairs: tuple[Integers, Integers]  # every track and measurement that some hypothesis joins, in that order
    member_pairs: Integers  # for each member of the problem, its place among those
    clusters: Clusters  # of the pairs that matter; only the graph is of use, not its weights
    is_joint: Flags  # (C,): some hypothesis holds several measurements
    lists: HypothesisLists
    tops: Floats  # (n,): the log weight that each track's `lists.logs` are over
    places: Integers  # for each hypothesis of the problem, that of `lists` which stands for it, or -1
    shares: Floats  # its share of that one's probability; without one, its probability if its track has no pair


class _Given(NamedTuple):
    """The problem's hypotheses, by track."""

    order: Integers
    firsts: Integers  # track t has order[firsts[t]:firsts[t + 1]]
    starts: Integers
    member_pairs: Integers
    logs: Floats  # over the clutter weights that are not 0; minus infinity for one that does not matter
    shares: Floats


@leaf
def members(lists: HypothesisLists, hypothesis: int) -> range:
    """Unsigned, which spares each use as an index the test for wrap-around."""
    return range(unsigned(lists.starts[unsigned(hypothesis)]), unsigned(lists.starts[unsigned(hypothesis + 1)]))


@leaf
def is_private(clusters: Clusters, node: int) -> bool:
    """Whether the lists of a joint cluster leave this measurement out."""
    return bool(clusters.optional[node]) and degree(clusters, node) == 1


def lay_out_hypotheses(problem: HypothesisProblem, budget: Budget, every: bool = False) -> HypothesisLayout:
    """With `every`, each hypothesis of positive weight stays by itself, however faint it is."""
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
    arrays: Any,
    measurements: Integers,
    weights: Floats,
    clutter: Floats,
    faintest: float,
    codes: Integers,
    longest: Indices,
) -> int:
    """Number the pairs as they are met, and fill `logs`. Returns their number.

    A pair's code is track * m + measurement, and `longest` is the size of its largest hypothesis that matters.

    A hypothesis whose measurements may all be clutter can always give way to its track's miss, so their ratio bounds
    its probability. Below `faintest` it does not matter, and keeps that ratio as its share. It is judged against the
    lightest miss, so that a track that can exist and be missed keeps its posterior.
    """
    order, firsts, starts, member_pairs, logs, shares = arrays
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
    arrays: Any,
    sequence: Integers,
    numbers: Indices,
    nodes: Indices,
    every: bool,
    blank: Any,
    tops: Floats,
    places: Integers,
) -> None:
    """Write the lists, with one entry for each set of the pairs that have `numbers`. Tracks in no cluster come last.

    A set is known by a sum of 64-bit hashes. Two of a track's two million agree about once in ten million problems.
    """
    given, lists = _Given(*arrays), HypothesisLists(*blank)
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
