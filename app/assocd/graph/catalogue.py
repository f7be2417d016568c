"""Lists of hypotheses, made ready for the solvers: repeats merged, weights normalised, and tracks in clusters."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Flags, Floats, Indices, Integers
from assocd.core.budget import Budget
from assocd.core.problem import HypothesisProblem, Problem
from assocd.graph.clusters import TRACKS, Clusters
from assocd.graph.dropping import ROUNDING
from assocd.graph.groups import distinct, largest, log_sums, owners_of, sums
from assocd.graph.splitting import split

Keys = NDArray[np.uint64]


class Lists(NamedTuple):
    """The distinct hypotheses of the tracks that are in a cluster, numbered as in `Clusters`, for kernels."""

    firsts: Integers  # (tracks + 1,): track node t has hypotheses firsts[t] up to firsts[t + 1]
    starts: Integers  # hypothesis h has members starts[h] up to starts[h + 1]
    members: Indices  # a member is a pair
    logs: Floats  # over the clutter weights that are not 0, and over the track's heaviest
    keys: Keys  # the sum of the `tags` of its track and its measurements, which stands for it in a hash table
    tags: Keys  # (N,)


class Catalogue(NamedTuple):
    pairs: tuple[Integers, Integers]  # every track and measurement that some hypothesis joins, in that order
    member_pairs: Integers  # for each member of the problem, its place among those
    clusters: Clusters  # of the pairs that matter; only the graph is of use, not its weights
    lists: Lists
    tops: Floats  # (n,): the log weight that each track's `lists.logs` are over
    places: Integers  # for each hypothesis of the problem, that of `lists` which stands for it, or -1
    shares: Floats  # its share of that one's probability; without one, its probability if its track has no pair


def catalogue(problem: HypothesisProblem, budget: Budget) -> Catalogue:
    n, m, sizes = problem.track_count, problem.clutter_weights.size, np.diff(problem.starts)
    budget.spend(400_000 + 150 * (sizes.size + problem.members.size) + 50 * (n + m))
    owners = owners_of(sizes)
    codes = problem.tracks[owners] * m + problem.members
    firsts, member_pairs = distinct(codes)
    codes = codes[firsts]
    pair_tracks, pair_measurements = np.divmod(codes, max(m, 1))
    budget.claim("max_pairs", codes.size, "hypotheses")
    budget.check()

    optional = problem.clutter_weights > -math.inf
    logs = problem.weights - sums(owners, np.where(optional, problem.clutter_weights, 0)[problem.members], sizes.size)
    live, faint = _sift(problem, logs, sizes, sums(owners, ~optional[problem.members], sizes.size) == 0)
    used = sums(member_pairs, live[owners], codes.size)
    clusters = split(Problem(pair_tracks, pair_measurements, used, np.ones(n), optional.astype(np.float64), False))[0]
    budget.check()

    keys, tags = _keys(problem)
    alive = np.flatnonzero(live)
    chosen, merged = distinct(keys[alive].view(np.int64))
    chosen = alive[chosen]
    totals = log_sums(merged, logs[alive], chosen.size)
    tops = largest(problem.tracks[chosen], totals, n)
    budget.check()

    order, firsts = _by_track_node(clusters, problem.tracks[chosen], chosen, n)
    ranks, places = np.full(chosen.size, -1), np.full(sizes.size, -1)
    ranks[order], chosen = np.arange(order.size), chosen[order]
    places[alive], faint[alive] = ranks[merged], np.exp(logs[alive] - totals[merged])
    numbers = np.zeros(codes.size, np.int32)
    numbers[clusters.pair_sources] = np.arange(clusters.pair_sources.size)
    starts = np.concatenate([[0], np.cumsum(sizes[chosen])])
    positions = np.arange(starts[-1]) + (problem.starts[chosen] - starts[:-1])[owners_of(sizes[chosen])]
    relative = totals[order] - tops[problem.tracks[chosen]]
    lists = Lists(
        firsts, starts, numbers[member_pairs[positions]], relative, keys[chosen], tags[clusters.problem_nodes(n)]
    )
    return Catalogue((pair_tracks, pair_measurements), member_pairs, clusters, lists, tops, places, faint)


def _keys(problem: HypothesisProblem) -> tuple[Keys, Keys]:
    """Each hypothesis's key, and the tags. Two of two million share a key about once in ten million problems."""
    n = problem.track_count
    tags = np.random.default_rng(0).integers(0, 2**64, n + problem.clutter_weights.size, np.uint64)
    held = np.add.reduceat(np.append(tags[n + problem.members], np.uint64(0)), problem.starts[:-1])
    return held * (np.diff(problem.starts) > 0) + tags[problem.tracks], tags


def _by_track_node(clusters: Clusters, tracks: Integers, chosen: Integers, n: int) -> tuple[Integers, Integers]:
    """The order of `Lists` for those chosen hypotheses whose tracks are in a cluster, and its `firsts`."""
    count = int(clusters.bounds[TRACKS, -1])
    nodes = np.full(n, count)
    nodes[clusters.node_sources[:count]] = np.arange(count)
    order = np.lexsort((chosen, nodes[tracks]))
    firsts = np.searchsorted(nodes[tracks[order]], np.arange(count + 1))
    return order[: firsts[-1]], firsts


def _sift(problem: HypothesisProblem, logs: Floats, sizes: Integers, releasable: Flags) -> tuple[Flags, Floats]:
    """Which hypotheses matter, and the weight of the rest against their track's miss.

    That ratio bounds the probability of one whose measurements may all be clutter, since the track can always let go.
    It is judged against the lightest miss, so that a track that can exist and be missed keeps its posterior.
    """
    empty = sizes == 0
    misses = log_sums(problem.tracks[empty], logs[empty], problem.track_count)[problem.tracks]
    possible = empty & (logs > -math.inf)
    lightest = np.minimum(
        -largest(problem.tracks[possible], -logs[possible], problem.track_count)[problem.tracks], misses
    )
    faint = releasable & ~empty & (logs < lightest + math.log(ROUNDING / max(sizes.size, 1)))
    ratios = np.zeros(sizes.size)
    ratios[faint] = np.exp(logs[faint] - misses[faint])
    return (logs > -math.inf) & ~faint, ratios
