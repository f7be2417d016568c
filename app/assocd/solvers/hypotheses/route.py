"""The way that a sweep takes through a cluster: the order of its tracks, and what it knows of those still to come.

A measurement is *open* from the first track that has it to the last, and for that long it has a bit in each state.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, signed, unsigned
from assocd.core.budget import Budget, Cost
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters, slots_of
from assocd.graph.groups import members_of, owners_of
from assocd.graph.hypotheses import HypothesisLists, is_private, members
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.solvers.exact.ordering import order_tracks

_GREATEST = 2e11  # of values, within the range of wide numbers
_NOTABLE = 0.2  # a change of a summed value that is worth weighing every state again
_WINDOW = 64  # tracks among which the next is chosen
_LEAST_SHARE = 1e-4  # so that every open measurement costs something
_ROUTING, _LOOKING_AHEAD = Cost(20_000, 10), Cost(50_000, 40)


class Route(NamedTuple):
    order: Indices  # in each cluster's range of tracks, its tracks in turn
    bits: Indices  # (N,): a measurement's
    closers: Indices  # (N,): a measurement's last track
    words: Indices  # (C,): of 64 bits, for one state
    values: Floats  # (E,): the log of what the later tracks gain if the pair's measurement is left to them
    ranks: Indices  # (H,): in each track's range, its hypotheses by weight over those gains, best first
    ahead: Floats  # by position: the log of about the most that the later tracks gain, if all is left to them


def narrow_order(clusters: Clusters, chosen: Integers, budget: Budget) -> Indices:
    """One that leaves few measurements open."""
    order = np.zeros(clusters.optional.size, np.int32)
    order_tracks(clusters[:], chosen, order, budget.meter)
    budget.check()
    return order


def decisive_order(clusters: Clusters, chosen: Integers, narrow: Indices, demands: Floats, budget: Budget) -> Indices:
    """One that leaves few measurements open which tracks on both sides want. `demands` are the pairs' shares."""
    order = narrow.copy()
    _reorder(clusters[:], chosen, demands + _LEAST_SHARE, order, budget.meter)
    budget.check()
    return order


def plain_route(
    clusters: Clusters, lists: HypothesisLists, chosen: Integers, order: Indices, budget: Budget, backward: bool = False
) -> Route:
    """For a sweep that cuts nothing, and so need not look ahead."""
    bits, closers = np.empty((2, order.size), np.int32)
    route = Route(
        order.copy(),
        bits,
        closers,
        np.ones(clusters.size, np.int32),
        np.zeros(clusters.weights.size),
        np.arange(lists.logs.size, dtype=np.int32),
        np.zeros(lists.firsts.size),
    )
    budget.pay(_ROUTING, route.values.size)
    _give_bits(clusters[:], chosen, backward, route[:])
    return route


def look_ahead(
    clusters: Clusters,
    lists: HypothesisLists,
    chosen: Integers,
    route: Route,
    tops: Floats,
    gains: Floats,
    summed: bool,
    budget: Budget,
) -> None:
    """Fill the rest of a plain route. A track gains its `tops`, from the balance, and the `gains` of its pairs.

    A measurement's value is the sum of its later pairs' gains, or else the largest. All are logs.
    """
    budget.pay(_LOOKING_AHEAD, gains.size + lists.logs.size)
    costs = np.zeros(lists.logs.size)
    _value(clusters[:], lists[:], chosen, route[:], tops, gains, summed, costs)
    # The low bits hold the hypothesis, which makes the order of ties the same on every processor.
    bits = lists.logs.size.bit_length()
    by_cost = np.sort(costs.view(np.int64) >> bits << bits | route.ranks) & ((1 << bits) - 1)
    tracks = owners_of(np.diff(lists.firsts))[by_cost]
    route.ranks[:] = by_cost[members_of(tracks, lists.firsts.size - 1)[0]]


@kernel
def _reorder(graph: Any, chosen: Integers, demands: Floats, order: Indices, meter: Integers) -> None:
    """Always take next the track that leaves the least sum of sqrt(past demand * future demand) over measurements."""
    clusters = Clusters(*graph)
    past, future, cuts = np.zeros(order.size), np.zeros(order.size), np.zeros(order.size)
    for pair in range(demands.size):
        future[clusters.neighbours[pair]] += demands[pair]
    for cluster in chosen:
        high = clusters.bounds[TRACKS, cluster + 1]
        for position in range(clusters.bounds[TRACKS, cluster], high):
            best, least, cost = position, math.inf, 0
            for place in range(position, min(position + _WINDOW, high)):
                change = 0.0
                for pair in slots_of(clusters, signed(order[place])):
                    node, demand = unsigned(clusters.neighbours[pair]), demands[pair]
                    change += math.sqrt((past[node] + demand) * abs(future[node] - demand)) - cuts[node]
                    cost += 4
                if change < least:
                    best, least = place, change
            if spend(meter, cost):
                return
            for place in range(best, position, -1):
                order[place], order[place - 1] = order[place - 1], order[place]
            for pair in slots_of(clusters, signed(order[position])):
                node = unsigned(clusters.neighbours[pair])
                past[node], future[node] = past[node] + demands[pair], abs(future[node] - demands[pair])
                cuts[node] = math.sqrt(past[node] * future[node])


@kernel
def _give_bits(graph: Any, chosen: Integers, backward: bool, blank: Any) -> None:
    clusters, route = Clusters(*graph), Route(*blank)
    spare = np.empty(route.bits.size, np.int32)
    for cluster in chosen:
        order = route.order[clusters.bounds[TRACKS, cluster] : clusters.bounds[TRACKS, cluster + 1]]
        for place in range(order.size // 2 if backward else 0):
            order[place], order[-1 - place] = order[-1 - place], order[place]
        for track in order:
            for pair in slots_of(clusters, signed(track)):
                route.bits[clusters.neighbours[pair]], route.closers[clusters.neighbours[pair]] = -1, track
        given = spared = 0
        for track in order:
            for pair in slots_of(clusters, signed(track)):
                node = clusters.neighbours[pair]
                if route.bits[node] < 0 and not is_private(clusters, signed(node)):
                    if spared:
                        spared -= 1
                        route.bits[node] = spare[spared]
                    else:
                        route.bits[node], given = given, given + 1
            for pair in slots_of(clusters, signed(track)):
                node = clusters.neighbours[pair]
                if route.closers[node] == track and route.bits[node] >= 0:
                    spare[spared], spared = route.bits[node], spared + 1
        route.words[cluster] = max((given + 63) >> 6, 1)


@kernel
def _value(
    graph: Any,
    listed: Any,
    chosen: Integers,
    blank: Any,
    tops: Floats,
    gains: Floats,
    summed: bool,
    costs: Floats,
) -> None:
    """Write the route's logs, and each hypothesis's log weight over them as a distance below its track's best."""
    clusters, lists, route = Clusters(*graph), HypothesisLists(*listed), Route(*blank)
    later, shown = np.empty(route.bits.size), np.zeros(route.bits.size)
    for cluster in chosen:
        for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
            later[node] = 0.0 if clusters.optional[node] else -_GREATEST
        ahead = 0.0
        for position in range(clusters.bounds[TRACKS, cluster + 1] - 1, clusters.bounds[TRACKS, cluster] - 1, -1):
            track, route.ahead[position] = signed(route.order[position]), ahead
            ahead += tops[track]
            for pair in slots_of(clusters, track):
                node = clusters.neighbours[pair]
                if route.closers[node] != track and abs(later[node] - shown[node]) > _NOTABLE * summed:
                    shown[node] = later[node]
                route.values[pair] = shown[node]
                extra = math.log1p(math.exp(-abs(later[node] - gains[pair]))) if summed else 0.0
                before = 0.0 if route.closers[node] == track else later[node]
                later[node] = max(later[node], gains[pair]) + extra
                ahead += later[node] - before
            top = -math.inf
            for hypothesis in range(lists.firsts[track], lists.firsts[track + 1]):
                costs[hypothesis] = score(lists, route, hypothesis)
                top = max(top, costs[hypothesis])
            for hypothesis in range(lists.firsts[track], lists.firsts[track + 1]):
                costs[hypothesis] = top - costs[hypothesis]


@leaf
def score(lists: HypothesisLists, route: Route, hypothesis: int) -> float:
    """The log of its weight, over what it takes from later tracks."""
    log = lists.logs[unsigned(hypothesis)]
    for member in members(lists, hypothesis):
        log -= route.values[unsigned(lists.members[member])]
    return float(log)
