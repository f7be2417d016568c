"""The best joint event by shortest augmenting paths, with the duals that prove it best.

SciPy's solvers give no duals and cannot be stopped, and the sparse one holds the GIL.

This one treats tracks and measurements alike. It keeps `duals[track] + duals[measurement] >= log weight` for every
pair, with equality for those in use, and `duals[node] >= 0` for an optional node. A node is *satisfied* if it has a
pair, or is optional with a dual of 0. Each search satisfies one more node, and the others stay satisfied. Once all are,
no event is heavier.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Indices, Integers, Packed, signed
from assocd.graph.clusters import Clusters, degree, pair_of
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend

FREE = -1  # in place of a slot, for a node that has no pair
IMPOSSIBLE, UNFINISHED = -1, -2  # from `match`: no event exists; or the operations or the time ran out
_UNSEEN, _FINAL = -1, -2  # in place of a position in the heap: the node is not reached yet; or its distance is final
_SCAN, _VISIT = 4, 40  # operations for each pair and each node of a search


class Matching(NamedTuple):
    """An assignment problem on the nodes and pairs of some `Clusters`, and its solution so far."""

    logs: Floats  # (E,): the log weights. Minus infinity forbids a pair
    optional: Flags  # (N,): whether the node may be left out
    mates: Indices  # (N,): the node's slot that is in use, or FREE
    duals: Floats  # (N,)
    costs: Integers  # (C,): the operations of each cluster's last solve, as far as it went
    distances: Floats  # (N,): working space, for each node's distance from the root of a search
    links: Indices  # (4, N): working space, with the rows that are named below


# The rows of `links`: the heap of nodes, each node's position in it, the slot by which each node was reached, and the
# list of the nodes that have entered the heap.
_HEAP, _PLACE, _ARRIVAL, _REACHED = range(4)


def blank_matching(clusters: Clusters, logs: Floats) -> Matching:
    nodes = clusters.optional.size
    links = np.full((4, nodes), _UNSEEN, np.int32)
    mates, costs = np.full(nodes, FREE, np.int32), np.zeros(clusters.size, np.int64)
    return Matching(logs, clusters.optional.copy(), mates, np.zeros(nodes), costs, np.empty(nodes), links)


@kernel
def match(graph: Packed, chosen: Integers, state: Packed, afresh: bool, max_operations: float, meter: Integers) -> int:
    """Find the best event of each chosen cluster. Returns the operations used, or else IMPOSSIBLE or UNFINISHED.

    `state` is a `Matching` as a plain tuple, whose mates, duals and costs are filled in. The search goes on from the
    mates and duals that it holds, unless `afresh` is set.
    """
    clusters, matching = Clusters(*graph), Matching(*state)
    used = 0
    for cluster in chosen:
        matching.costs[cluster] = 0
        if afresh:
            _start(clusters, cluster, matching)
        for side in range(2):
            for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
                if matching.mates[node] != FREE or (matching.optional[node] and matching.duals[node] <= 0):
                    continue
                cost = _search(clusters, signed(node), matching)
                if cost == IMPOSSIBLE:
                    return IMPOSSIBLE
                used += cost
                matching.costs[cluster] += cost
                if spend(meter, cost) or used > max_operations:
                    return UNFINISHED
    return used


@leaf
def _start(clusters: Clusters, cluster: int, matching: Matching) -> None:
    """Free every node of the cluster, and set duals that are feasible: each track's is its best option's log weight."""
    for side in range(2):
        for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
            dual = 0.0 if side or matching.optional[node] else -math.inf
            if not side:
                for pair in range(clusters.starts[node], clusters.starts[node + 1]):
                    dual = max(dual, matching.logs[pair])
            matching.mates[node], matching.duals[node] = FREE, dual if dual > -math.inf else 0.0


@leaf
def _search(clusters: Clusters, root: int, matching: Matching) -> int:
    """Satisfy `root` in the cheapest way, by Dijkstra's search. Returns the operations used, or IMPOSSIBLE.

    The path ends at a free node, or at an optional node that gives up its pair. The duals and the mates are updated.
    """
    logs, optional, mates, duals, _, distances, links = matching
    node, distance = root, 0.0
    best, end, gives_up = math.inf, root, False
    size = reached = cost = 0
    while True:
        if optional[node] and distance + duals[node] < best:
            best, end, gives_up = distance + max(duals[node], 0.0), node, True
        cost += _VISIT + _SCAN * degree(clusters, node)
        for slot in range(clusters.starts[node], clusters.starts[node + 1]):
            other = signed(clusters.neighbours[slot])
            further = distance + max(duals[node] + duals[other] - logs[pair_of(clusters, slot)], 0.0)
            place = links[_PLACE, other]
            if further >= best or place == _FINAL or (place != _UNSEEN and further >= distances[other]):
                continue
            distances[other], links[_ARRIVAL, other] = further, clusters.twins[slot]
            if mates[other] == FREE:
                best, end, gives_up = further, other, False
                continue
            if place == _UNSEEN:
                links[_REACHED, reached], place = other, size
                reached, size = reached + 1, size + 1
            _rise(signed(place), other, matching)
        if size == 0 or distances[links[_HEAP, 0]] >= best:
            break
        size -= 1
        nearest = _pop(size, matching)
        node, distance = signed(clusters.neighbours[mates[nearest]]), distances[nearest]

    for index in range(reached):
        other = links[_REACHED, index]
        if links[_PLACE, other] == _FINAL and best < math.inf:
            duals[other] += best - distances[other]
            duals[clusters.neighbours[mates[other]]] -= best - distances[other]
        links[_PLACE, other] = _UNSEEN
    if best == math.inf:
        return IMPOSSIBLE
    duals[root] -= best
    _shift(clusters, end, gives_up, matching)
    return cost


@leaf
def _shift(clusters: Clusters, end: int, gives_up: bool, matching: Matching) -> None:
    """Move every node on the path from `end` back to the root to its next partner. With `gives_up`, `end` is freed."""
    mates = matching.mates
    if gives_up:
        held, mates[end], matching.duals[end] = mates[end], FREE, 0.0
        if held == FREE:
            return
        end = clusters.neighbours[held]
    while True:
        slot = mates[end] = matching.links[_ARRIVAL, end]
        node = clusters.neighbours[slot]
        held, mates[node] = mates[node], clusters.twins[slot]
        if held == FREE:
            return
        end = clusters.neighbours[held]


@leaf
def _rise(place: int, node: int, matching: Matching) -> None:
    """Put `node` in the heap at `place`, and sift it up."""
    links, distances = matching.links, matching.distances
    while place and distances[links[_HEAP, (place - 1) >> 1]] > distances[node]:
        parent = links[_HEAP, place] = links[_HEAP, (place - 1) >> 1]
        links[_PLACE, parent], place = place, (place - 1) >> 1
    links[_HEAP, place], links[_PLACE, node] = node, place


@leaf
def _pop(size: int, matching: Matching) -> int:
    """Remove the nearest node from the heap, and return it. `size` is the size of the heap without it."""
    links, distances = matching.links, matching.distances
    nearest, place = links[_HEAP, 0], 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        child += child + 1 < size and distances[links[_HEAP, child + 1]] < distances[links[_HEAP, child]]
        links[_HEAP, place] = links[_HEAP, child]
        links[_PLACE, links[_HEAP, place]], place = place, child
    _rise(signed(place), signed(links[_HEAP, size]), matching)
    links[_PLACE, nearest] = _FINAL
    return signed(nearest)
