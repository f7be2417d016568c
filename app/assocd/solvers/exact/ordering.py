"""Choose the side and the order of the exact sweep, and predict its cost before any table exists.

The problem is symmetric, so both the tracks and the measurements are tried as the side that is swept: one fast ship can
gate dozens of reports. That side's nodes are *rows*, and the other side's are *columns*. A column is *open* between its
first row and its last, and the *width* is the number of open columns. A sweep costs about the sum of 2^width over the
pairs. The order is greedy (open few columns, close many), and the best from a few starting rows is kept.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Floats, Indices, Integers, Packed, Records, signed, unsigned
from assocd.core.budget import Budget
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters, degree, node_count, pair_range, slots_of
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend

# The plan for one cluster.
_PLANNED = np.dtype(
    [
        ("side", np.int64),  # TRACKS or MEASUREMENTS: whose nodes are the rows
        ("cost", np.float64),  # operations; infinite where the search gave up
        ("cells", np.float64),  # table entries held at once
        ("width", np.float64),  # the most columns open at once
        ("cell_bytes", np.int64),  # 8 to sweep in doubles, 16 in wide numbers; 0 if it is not to be swept
    ]
)

MAX_WIDTH = 40  # the most open columns in any sweep
_STARTS = 6  # the starting rows that are tried on each side
_FEW_ROWS = 8  # with more rows than this, each side's first two orders start from the cluster's rim
_NEAR = 30  # the factor by which a better order might lower the cost of a first one
_MAX_CANDIDATES = 128  # the next row is chosen among at most this many, from the end of the list of candidates
# What a row earns for an open column that has 1, 2, ... rows to go, against the 1 that opening a column costs.
_CREDIT = np.array([0.0, 1.0, 0.5, 0.33, 0.25, 0.2, 0.16, 0.14, 0.12, 0.1])
_UNSEEN, _CANDIDATE, _DONE = range(3)  # the states of a row in a search
_NO_CEILINGS = np.empty(0)
_ORDERING = 30  # operations for each pair, to find one order
_CLOSING = 4  # operations for each entry of a table, at a row that closes columns
_LARGEST_LOG = 550  # the natural logarithm of the largest entry that is trusted to doubles, which overflow at 709


class Allowance(NamedTuple):
    """The operations that sweeps may take, and how hard to search for their orders."""

    cluster: float  # for each cluster
    pair: float  # added to that for each of the cluster's pairs
    total: float  # for all clusters together
    hasty: bool = False  # give up on a cluster if the first order of each side costs over `_NEAR` times its allowance
    saving: float = 40.0  # the search ends once the best order costs less than this for each pair and each attempt


class Plan(NamedTuple):
    """How to sweep each cluster, and which clusters are affordable."""

    order: Indices  # (N,): each cluster's rows in the order of its sweep, at the places of its swept side's nodes
    figures: Records  # (C,) of _PLANNED
    cells: int  # the table entries that the largest affordable sweep in doubles needs
    wide_cells: int  # the same, in wide numbers
    left: int  # the number of clusters that are not affordable
    operations: float  # the cost of all the affordable ones

    def unaffordable(self) -> Integers:
        """Return the numbers of the clusters that are not to be swept."""
        return np.flatnonzero(self.figures["cell_bytes"] == 0)


class _Work(NamedTuple):
    """The working arrays of the search for an order. Each has N entries."""

    order: Indices  # the latest order, laid out as in `Plan`
    pending: Indices  # the rows that could come next, or the queue of a breadth-first search
    states: Indices  # for a row, `_UNSEEN`, `_CANDIDATE` or `_DONE`; for a column, how many of its rows are still to go
    scores: Floats  # for a row, the columns that it would open, less its credit for those that are open


def plan_sweeps(clusters: Clusters, allowance: Allowance, budget: Budget, ceilings: Floats = _NO_CEILINGS) -> Plan:
    """Find an order for each cluster, and decide which fit the `allowance` and the limit on memory.

    `ceilings` (C,), if given, are the operations that each cluster may take, in place of `allowance.cluster` and
    `allowance.pair`. A cluster for which there is no time to find an order counts as unaffordable.
    """
    order, figures = np.empty(clusters.optional.size, np.int32), np.zeros(clusters.size, _PLANNED)
    memory = float(budget.limits.max_table_bytes)
    with budget.deadline.attempt(time_shares.PLANNING):
        sums = _plan(clusters[:], allowance[:], ceilings, memory, order, figures, budget.meter)
    budget.check()
    return Plan(order, figures, *sums)


@leaf
def needs_wide(max_weights: Floats, cluster: int, width: float) -> bool:
    """Whether a cluster's tables of this `width` could overflow doubles.

    Let W be the larger of its `max_weights`. With the empty subset's entry scaled to 1, no entry exceeds (1 + W)^width,
    and one that underflows cannot matter.
    """
    heaviest = max(max_weights[0, cluster], max_weights[1, cluster])
    return bool((width + 2) * math.log1p(heaviest) > _LARGEST_LOG)


@leaf
def is_too_dense(pairs: int, nodes: int, operations: float) -> bool:
    """Whether no order can fit the `operations`: with k pairs for each node, some table has at least 2^k entries."""
    return pairs > nodes * math.log2(2 + operations)


@kernel
def _plan(
    packed_clusters: Packed,
    packed_allowance: Packed,
    ceilings: Floats,
    memory: float,
    order: Indices,
    figures: Records,
    meter: Integers,
) -> tuple[int, int, int, float]:
    """Fill the `order` and `figures` of a `Plan`, and return its `cells`, `wide_cells`, `left` and `operations`.

    `memory` is the most bytes that one cluster's tables may take.
    """
    clusters, allowance, nodes = Clusters(*packed_clusters), Allowance(*packed_allowance), order.size
    work = _Work(np.empty(nodes, np.int32), np.empty(nodes, np.int32), np.empty(nodes, np.int32), np.empty(nodes))
    cells = wide_cells = left = 0
    spent = 0.0
    for cluster in range(figures.size):
        first, last = pair_range(clusters, cluster)
        best = figures[cluster]
        ceiling = ceilings[cluster] if ceilings.size else allowance.cluster + allowance.pair * (last - first)
        promising = ceiling * (_NEAR if allowance.hasty else 1)
        _search_orders(clusters, cluster, promising, allowance, work, order, figures, meter)
        size = 16 if needs_wide(clusters.max_weights, cluster, best["width"]) else 8
        if best["cost"] > min(allowance.total - spent, ceiling, 1e300) or size * best["cells"] > memory:
            left += 1
            continue
        spent += best["cost"]
        best["cell_bytes"] = size
        if size == 16:
            wide_cells = max(wide_cells, int(best["cells"]))
        else:
            cells = max(cells, int(best["cells"]))
    return cells, wide_cells, left, spent


@leaf
def _search_orders(
    clusters: Clusters,
    cluster: int,
    ceiling: float,
    allowance: Allowance,
    work: _Work,
    order: Indices,
    figures: Records,
    meter: Integers,
) -> None:
    """Try greedy orders on each side in turn, and write the cheapest into `order` and `figures[cluster]`.

    An order is abandoned once it costs more than `ceiling` operations. If all are, the cluster's cost stays infinite.
    """
    first, last = pair_range(clusters, cluster)
    pairs, best = last - first, figures[cluster]
    best["side"], best["cost"], best["cells"], best["width"] = TRACKS, math.inf, math.inf, math.inf
    tracks, measurements = node_count(clusters, cluster, TRACKS), node_count(clusters, cluster, MEASUREMENTS)
    if ceiling <= 0 or is_too_dense(pairs, tracks + measurements, ceiling):
        return
    longer = int(measurements > tracks)
    for attempt in range(2 * _STARTS):
        # Stop once another attempt would cost about as much as it could save.
        if best["cost"] < allowance.saving * pairs * (attempt + 1) or spend(meter, _ORDERING * pairs):
            break
        if allowance.hasty and attempt == 2 and best["cost"] == math.inf:
            break
        side = (longer + attempt) & 1
        low, rows = signed(clusters.bounds[side, cluster]), node_count(clusters, cluster, side)
        start = low + (attempt >> 1) * rows // _STARTS
        if attempt < 4 and rows > _FEW_ROWS:
            start = _farthest(clusters, cluster, side, start if attempt < 2 else signed(work.order[low]), work)
        cost, cells, width = _greedy(
            clusters, cluster, side, start, min(ceiling, best["cost"]), signed(MAX_WIDTH), work
        )
        if cost < best["cost"]:
            best["side"], best["cost"], best["cells"], best["width"] = side, cost, cells, width
            for position in range(low, low + rows):
                order[position] = work.order[position]


@kernel
def order_tracks(packed_clusters: Packed, chosen: Integers, order: Indices, meter: Integers) -> None:
    """Fill `order` (N,) with a good order of each chosen cluster's tracks, however many measurements it leaves open."""
    clusters, nodes = Clusters(*packed_clusters), order.size
    work = _Work(np.empty(nodes, np.int32), np.empty(nodes, np.int32), np.empty(nodes, np.int32), np.empty(nodes))
    for cluster in chosen:
        _order_cluster(clusters, cluster, work, order, meter)


@leaf
def _order_cluster(clusters: Clusters, cluster: int, work: _Work, order: Indices, meter: Integers) -> None:
    first, last = pair_range(clusters, cluster)
    low, side = signed(clusters.bounds[TRACKS, cluster]), signed(TRACKS)
    rows, best = node_count(clusters, cluster, side), math.inf
    for attempt in range(min(rows, _STARTS)):
        if spend(meter, _ORDERING * (last - first)):
            return
        start = low + attempt * rows // min(rows, _STARTS)
        if attempt < 2:
            start = _farthest(clusters, cluster, side, signed(work.order[low]) if attempt else low, work)
        cost = _greedy(clusters, cluster, side, start, best, order.size, work)[0]
        if cost < best:
            best = cost
            for position in range(low, low + rows):
                order[position] = work.order[position]


@leaf
def _farthest(clusters: Clusters, cluster: int, side: int, start: int, work: _Work) -> int:
    """Return the row that a breadth-first search from `start` reaches last, which lies at the cluster's rim."""
    for each in range(2):
        for node in range(clusters.bounds[each, cluster], clusters.bounds[each, cluster + 1]):
            work.states[node] = _UNSEEN
    work.pending[0], work.states[start] = start, _DONE
    head, size = 0, 1
    while head < size:
        node = work.pending[head]
        head += 1
        if clusters.bounds[side, cluster] <= node < clusters.bounds[side, cluster + 1]:
            start = node
        for slot in slots_of(clusters, signed(node)):
            other = unsigned(clusters.neighbours[slot])
            if work.states[other] == _UNSEEN:
                work.pending[size], work.states[other] = other, _DONE
                size += 1
    return start


@leaf
def _entries(width: int) -> float:
    """Return the number of entries in a table of this width, capped at 2^62."""
    return float(1 << min(width, 62))


@leaf
def _credit(rows_to_go: int) -> float:
    return float(_CREDIT[unsigned(min(rows_to_go, _CREDIT.size - 1))])


@leaf
def _greedy(
    clusters: Clusters, cluster: int, side: int, start: int, limit: float, max_open: int, work: _Work
) -> tuple[float, float, float]:
    """Order the rows of one `side` into `work.order`, beginning with the row `start`.

    The next row is always the one that opens the fewest columns and comes nearest to closing the most. Returns the
    sweep's operations, the table entries that it holds, and its largest width. All three are infinite if the operations
    pass `limit`, or the width passes `max_open`.
    """
    neighbours = clusters.neighbours
    order, candidates, states, scores = work
    low, high = clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]
    for column in range(clusters.bounds[1 - side, cluster], clusters.bounds[1 - side, cluster + 1]):
        states[column] = degree(clusters, signed(column))
    for row in range(low, high):
        states[row], scores[row] = _UNSEEN, 0.0
        for slot in slots_of(clusters, signed(row)):
            scores[row] += states[unsigned(neighbours[slot])] > 1
    candidates[0], states[start], order[low] = start, _CANDIDATE, start
    size, width, widest = 1, 0, 0
    cost = cells = 0.0
    for position in range(low, high):
        choice, least = size - 1, scores[candidates[size - 1]]
        for index in range(max(0, size - _MAX_CANDIDATES), size - 1):
            score = scores[unsigned(candidates[unsigned(index)])]
            choice, least = (index, score) if score < least else (choice, least)
        row = order[position] = candidates[choice]
        size -= 1
        candidates[choice], states[row] = candidates[size], _DONE

        shared = opened = closed = 0
        for slot in slots_of(clusters, signed(row)):
            column = unsigned(neighbours[slot])
            rows, before = degree(clusters, signed(column)), states[column]
            if rows == 1:
                continue
            states[column] = before - 1
            opened, shared, closed = opened + (before == rows), shared + (before < rows), closed + (before == 1)
            change = (-1.0 if before == rows else _credit(before)) - _credit(before - 1)
            if change == 0 or before == 1:
                continue
            for twin in slots_of(clusters, signed(column)):
                other = unsigned(neighbours[twin])
                scores[other] += change
                if states[other] == _UNSEEN:
                    candidates[size], states[other] = other, _CANDIDATE
                    size += 1

        table = _entries(width)
        width += opened - closed
        widest = max(widest, width)
        if width > max_open:
            return math.inf, math.inf, math.inf
        cost += table * (shared + 1 + (_CLOSING if closed else 0)) + _entries(width)
        cells += 2 * table if closed else table
        if cost > limit:
            return math.inf, math.inf, math.inf
    return cost, cells + 1 + 3 * _entries(widest), float(widest)
