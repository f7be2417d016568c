"""A local search for joint events from which the chains can start.

It is needed where no beam reached an event, as can happen where miss or clutter weights are 0.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Flags, Floats, Indices, Integers, Packed, signed
from assocd.core.budget import Budget
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.graph.hypotheses import HypothesisLists
from assocd.kernels.draws import draw, draw_below
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.solvers.sample.chains import CHAINS, seeds

NO_START = -1  # in place of a hypothesis, where a chain has no event
_PASSES = 400  # over a cluster's tracks, after which a search is given up
_PRICES = 0.0, 1e3  # the first prices, in log weight; alternate chains take each
_HYPOTHESIS = 20  # operations to score one
_MOST_LUCK = 8  # in log weight: a hypothesis that is this far behind the best so far is not given a draw


def complete_starts(
    clusters: Clusters, lists: HypothesisLists, chosen: Integers, starts: Indices, seed: int, budget: Budget
) -> Flags:
    """Give every chain an event in `starts` (CHAINS, T), in each chosen cluster where any event is found.

    Where fewer than half of the chains have one, each searches for its own. A chain that still has none copies
    another's. It returns a flag for each cluster (K,): whether at least half of the chains have an event of their own.
    """
    firsts = clusters.bounds[TRACKS, chosen]
    found = starts[:, firsts] != NO_START
    lacking = found.sum(axis=0) < CHAINS // 2
    if lacking.any():
        events, reached = starts.copy(), np.zeros((CHAINS, lacking.sum()), np.bool_)
        search = partial(_find_start, clusters[:], lists[:], chosen[lacking])
        own = zip(np.resize(_PRICES, CHAINS).tolist(), events, seeds(seed).reshape(-1, 1), reached)
        budget.run([partial(search, *each, budget.meter) for each in own])
        found[:, lacking] = reached
    else:
        events = starts
    for chain, index in zip(*np.nonzero((~found | lacking) & found.any(axis=0))):
        tracks = slice(*clusters.bounds[TRACKS, chosen[index] : chosen[index] + 2])
        starts[chain, tracks] = events[chain if found[chain, index] else found[:, index].argmax(), tracks]
    return np.asarray(found.sum(axis=0) >= CHAINS // 2)


@kernel
def _find_start(
    packed_clusters: Packed,
    packed_lists: Packed,
    chosen: Integers,
    price: float,
    choices: Indices,
    seed: NDArray[np.uint64],
    found: Flags,
    meter: Integers,
) -> None:
    """Search for one chain's event in each chosen cluster, write it to `choices` (T,), and flag it in `found` (K,).

    Tracks choose by weight, less a price for each measurement that they would share with another track, or leave unused
    though it cannot be clutter. A price rises in each pass in which its measurement is at fault. From a low first
    `price` the search ends in a likely event, and from a high one in whatever the first tracks left for the rest.
    """
    clusters, lists = Clusters(*packed_clusters), HypothesisLists(*packed_lists)
    users, prices = np.zeros(clusters.optional.size, np.int32), np.full(clusters.optional.size, price)
    turns, state = np.empty(choices.size, np.int32), seed[0]
    for index, cluster in enumerate(chosen):
        low, high = signed(clusters.bounds[TRACKS, cluster]), signed(clusters.bounds[TRACKS, cluster + 1])
        for track in range(low, high):
            state, other, _ = draw_below(state, track - low + 1)
            turns[track], choices[track] = track, -1
            turns[track], turns[low + other] = turns[low + other], track
        for _ in range(_PASSES):
            for track in turns[low:high]:
                if choices[track] < 0 or _is_at_fault(clusters, lists, signed(track), choices, users):
                    if spend(meter, _HYPOTHESIS * (lists.firsts[track + 1] - lists.firsts[track])):
                        return
                    state = _choose(clusters, lists, signed(track), choices, users, prices, state)
            found[index] = True
            for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
                if users[node] > 1 or (users[node] == 0 and not clusters.optional[node]):
                    state, uniform = draw(state)
                    found[index], prices[node] = False, min((1 + uniform) * prices[node] + 1, 1e15)
            if found[index]:
                break
    seed[0] = state


@leaf
def _is_at_fault(clusters: Clusters, lists: HypothesisLists, track: int, choices: Indices, users: Indices) -> bool:
    """Whether the track shares a measurement, or has a required one in its gate that no track uses."""
    wrong = False
    for member in range(lists.starts[choices[track]], lists.starts[choices[track] + 1]):
        wrong |= users[lists.nodes[member]] > 1
    for pair in range(clusters.starts[track], clusters.starts[track + 1]):
        wrong |= users[clusters.neighbours[pair]] == 0 and not clusters.optional[clusters.neighbours[pair]]
    return wrong


@leaf
def _choose(
    clusters: Clusters,
    lists: HypothesisLists,
    track: int,
    choices: Indices,
    users: Indices,
    prices: Floats,
    state: np.uint64,
) -> np.uint64:
    """Draw a new hypothesis for the track by its priced weight, and return the generator's next `state`.

    It updates `choices`, and `users` (N,), which counts the tracks that hold each measurement.
    """
    if choices[track] >= 0:
        for member in range(lists.starts[choices[track]], lists.starts[choices[track] + 1]):
            users[lists.nodes[member]] -= 1
    best = -math.inf
    for hypothesis in range(lists.firsts[track], lists.firsts[track + 1]):
        score = lists.logs[hypothesis]
        for member in range(lists.starts[hypothesis], lists.starts[hypothesis + 1]):
            node = lists.nodes[member]
            score += -prices[node] if users[node] else 0.0 if clusters.optional[node] else prices[node]
        if score + _MOST_LUCK > best:
            state, uniform = draw(state)
            score -= math.log(-math.log(uniform))  # with this Gumbel noise, the largest score is a draw by weight
            if score > best:
                best, choices[track] = score, hypothesis
    for member in range(lists.starts[choices[track]], lists.starts[choices[track] + 1]):
        users[lists.nodes[member]] += 1
    return state
