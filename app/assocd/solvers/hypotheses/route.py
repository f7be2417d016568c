"""The route of a sweep through a cluster: the order of its tracks, and a forecast for the tracks still to come.

A measurement is *open* from the first track that has it to the last, and for that long it has a bit in each state. A
track's *position* is its place in the order.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, Packed, signed, unsigned
from assocd.core.budget import Budget, Cost
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters, slots_of
from assocd.graph.groups import members_of, owners_of
from assocd.graph.hypotheses import HypothesisLists, is_private, members
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.solvers.exact.ordering import order_tracks

_GREATEST = 2e11  # stands in for an infinite log value, within the range of wide numbers
_NOTABLE = 0.2  # a summed log value is updated only when it has moved by this much, since all states are then reweighed
_WINDOW = 64  # the next tracks of the narrow order, among which `decisive_order` chooses
_LEAST_SHARE = 1e-4  # added to each pair's demand, so that every open measurement costs something
_ROUTING = Cost(20_000, 10)  # operations: fixed, and for each pair
_LOOKING_AHEAD = Cost(50_000, 40)  # operations: fixed, and for each pair and hypothesis


class Route(NamedTuple):
    """How a sweep goes through the chosen clusters. `values`, `ranks` and `ahead` are trivial until `look_ahead`."""

    order: Indices  # (N,): the track at each position; a cluster's positions are the range of its own tracks
    bits: Indices  # (N,): a measurement's bit in a state while it is open, or -1 if `is_private` holds for it
    closers: Indices  # (N,): the last track in the order that has the measurement
    words: Indices  # (C,): the words of 64 bits in one of the cluster's states
    values: Floats  # (E,): the log of the factor that the later tracks gain if the pair's measurement is left to them
    ranks: Indices  # (H,): in each track's range, its hypotheses in falling order of `score`
    ahead: Floats  # (T + 1,), by position: about the most log weight that later tracks add if all is left to them


def narrow_order(clusters: Clusters, chosen: Integers, budget: Budget) -> Indices:
    """Return an order of the tracks, as in `Route.order`, that keeps few measurements open at once."""
    order = np.zeros(clusters.optional.size, np.int32)
    order_tracks(clusters[:], chosen, order, budget.meter)
    budget.check()
    return order


def decisive_order(clusters: Clusters, chosen: Integers, narrow: Indices, demands: Floats, budget: Budget) -> Indices:
    """Return an order for beams, which keeps few measurements open that both earlier and later tracks want.

    It starts from the order `narrow`. `demands` (E,) are the balance's shares, summed for each pair.
    """
    order = narrow.copy()
    _reorder(clusters[:], chosen, demands + _LEAST_SHARE, order, budget.meter)
    budget.check()
    return order


def plain_route(
    clusters: Clusters, lists: HypothesisLists, chosen: Integers, order: Indices, budget: Budget, backward: bool = False
) -> Route:
    """Return the route along `order`, or against it if `backward`, with no forecast. An exact sweep needs none."""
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
    """Fill `values`, `ranks` and `ahead` of a plain route, by which a beam judges its moves.

    Args:
        tops: (T,) as in `Balance`.
        gains: (E,) the log of the factor that each pair's track gains from its measurement.
        summed: whether a measurement's value is the sum of its later pairs' factors, for marginals, or the largest of
            them, for the best events. Being clutter counts as a factor of 1.
    """
    budget.pay(_LOOKING_AHEAD, gains.size + lists.logs.size)
    costs = np.zeros(lists.logs.size)
    _value(clusters[:], lists[:], chosen, route[:], tops, gains, summed, costs)
    # Each sort key ends in the hypothesis's number, so that ties fall the same way on every processor.
    bits = lists.logs.size.bit_length()
    by_cost = np.sort(costs.view(np.int64) >> bits << bits | route.ranks) & ((1 << bits) - 1)
    tracks = owners_of(np.diff(lists.firsts))[by_cost]
    route.ranks[:] = by_cost[members_of(tracks, lists.firsts.size - 1)[0]]


@kernel
def _reorder(packed_clusters: Packed, chosen: Integers, demands: Floats, order: Indices, meter: Integers) -> None:
    """Reorder `order` in place, greedily.

    The next track is always the one that leaves the least sum, over the measurements, of sqrt(demand of the earlier
    tracks * demand of the later tracks).
    """
    clusters = Clusters(*packed_clusters)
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
def _give_bits(packed_clusters: Packed, chosen: Integers, backward: bool, packed_route: Packed) -> None:
    """Fill a route's `bits`, `closers` and `words`, reusing closed bits. If `backward`, first reverse its order."""
    clusters, route = Clusters(*packed_clusters), Route(*packed_route)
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
    packed_clusters: Packed,
    packed_lists: Packed,
    chosen: Integers,
    packed_route: Packed,
    tops: Floats,
    gains: Floats,
    summed: bool,
    costs: Floats,
) -> None:
    """Fill a route's `values` and `ahead`, from the last track to the first. The arguments are as in `look_ahead`.

    It also fills `costs` (H,) with how far each hypothesis's `score` is below the best of its track.
    """
    clusters, lists, route = Clusters(*packed_clusters), HypothesisLists(*packed_lists), Route(*packed_route)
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
    """Return the hypothesis's log weight, less the log values of the measurements that it takes from later tracks."""
    log = lists.logs[unsigned(hypothesis)]
    for member in members(lists, hypothesis):
        log -= route.values[unsigned(lists.members[member])]
    return float(log)
