"""`correlation_decay`: the recursion of Oh (2011) over paths that visit no node twice, with a proven error bound.

The probability that node v is left out is Phi(v) = 1 / (1 + the sum of w Phi(u) over its neighbours u, with v removed).
The recursion is cut `decay_depth` steps from its root, where it takes Phi = 1. A pair's probability is w Phi(track)
Phi(measurement, with the track removed and one step fewer). A clutter probability comes from the measurement's own
recursion.

At the cut, the true Phi lies between 1 and 1 / (1 + the node's weights, without the pair that led to it). A second,
*opposite* recursion starts from that lower value. Each step reverses order, so at every level the truth lies between
the two. A branch that runs out of nodes is exact in both. Their distance gives an `error_bound` that covers pairs,
misses, clutter and rounding. It nears 1 when weights are high.

A depth of a cluster's tracks plus its measurements is exact. The work grows exponentially with the depth, and a depth
that would pass the work limit is refused as `too_costly`.
"""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Integers, Wides
from assocd.core.budget import Budget
from assocd.core.options import Options
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Beliefs, Clusters, degree, largest_degree, pair_of
from assocd.graph.layout import Layout
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.kernels.wide import ONE, add, divide, narrow
from assocd.solvers.baselines._paths import SCAN, VISIT, count_operations
from assocd.solvers.baselines._shares import refuse_required, sum_others, write_shares
from assocd.solvers.bp.contraction import ROUNDOFF
from assocd.solvers.protocol import on_whole_layout

_ANSWER, _OPPOSITE = 0, 1  # the rows of a `_Walk`'s arrays


class _Walk(NamedTuple):
    """Working space. Where there are two rows, they belong to the answer and to the opposite recursion."""

    cut: Wides  # (2, 2E): w Phi of a slot's neighbour, if the recursion is cut there. In the answer's row that is w
    terms: Wides  # (2, 2E): w Phi of each neighbour of a root
    others: Wides  # (2, 2E): 1 + the root's other terms
    on_path: Flags  # (N,)
    entries: Integers  # by level: the slot that led down from that level
    sums: Wides  # (2, levels): that level's sum so far


@on_whole_layout
def solve(layout: Layout, options: Options, budget: Budget) -> None:
    clusters, beliefs = layout.clusters, layout.beliefs
    refuse_required(clusters, "correlation_decay")
    depth = min(options.decay_depth, clusters.optional.size)
    operations = count_operations(clusters, depth, float(budget.left("max_operations")), budget.meter)
    budget.check()
    budget.afford(
        operations, "correlation_decay, at the least,", 'lower decay_depth, or use method "auto"', "/decay_depth"
    )
    _recurse(clusters, depth, beliefs, budget.meter)


@kernel
def _recurse(clusters: Clusters, depth: int, beliefs: Beliefs, meter: Integers) -> None:
    starts, twins = clusters.starts, clusters.twins
    walk = _Walk(
        np.empty((2, twins.size), np.complex128),
        np.empty((2, twins.size), np.complex128),
        np.empty((2, twins.size), np.complex128),
        np.zeros(clusters.optional.size, np.bool_),
        np.empty(depth, np.int64),
        np.empty((2, depth), np.complex128),
    )
    weights, others = walk.cut[_ANSWER], walk.others[_ANSWER]
    for node in range(clusters.optional.size):
        if spend(meter, VISIT * degree(clusters, node)):
            return
        for slot in range(starts[node], starts[node + 1]):
            weights[slot] = clusters.weights[pair_of(clusters, slot)]
        sum_others(clusters, node, ONE, weights, others)
        for slot in range(starts[node], starts[node + 1]):
            walk.cut[_OPPOSITE, twins[slot]] = divide(weights[slot], others[slot])

    for cluster in range(beliefs.figures.size):
        error, nodes = 0.0, 0
        for side in (TRACKS, MEASUREMENTS):
            for root in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
                if not _expand(clusters, root, depth, walk, meter):
                    return
                write_shares(clusters, root, walk.terms[_ANSWER], beliefs)
                error = max(error, _error(clusters, root, walk, beliefs))
                nodes += 1
        # Each level adds the rounding of its sum and its weights to the relative error, and amplifies none from below.
        rounding = (min(depth, nodes) + 2) * (largest_degree(clusters, cluster) + 32) * ROUNDOFF
        beliefs.figures[cluster]["error"] = min(error + 4 * rounding, 1.0)


@leaf
def _expand(clusters: Clusters, root: int, depth: int, walk: _Walk, meter: Integers) -> bool:
    """Fill in `walk.terms` at the root's slots, depth first on an explicit stack. False if the meter stopped it."""
    starts, neighbours = clusters.starts, clusters.neighbours
    cut, terms, _, on_path, entries, sums = walk
    if spend(meter, VISIT * degree(clusters, root)):
        return False
    for slot in range(starts[root], starts[root + 1]):
        terms[_ANSWER, slot], terms[_OPPOSITE, slot] = cut[_ANSWER, slot], cut[_OPPOSITE, slot]
    if depth == 1:
        return True

    level, node, slot = 0, root, starts[root]
    answer = opposite = ONE
    on_path[root] = True
    while True:
        if level == depth - 1:
            for last in range(starts[node], starts[node + 1]):
                if not on_path[neighbours[last]]:
                    answer, opposite = add(answer, cut[_ANSWER, last]), add(opposite, cut[_OPPOSITE, last])
        elif slot < starts[node + 1]:
            below = neighbours[slot]
            if on_path[below]:
                slot += 1
                continue
            if spend(meter, VISIT + SCAN * degree(clusters, below)):
                return False
            entries[level], sums[_ANSWER, level], sums[_OPPOSITE, level] = slot, answer, opposite
            level, node, slot, answer, opposite = level + 1, below, starts[below], ONE, ONE
            on_path[node] = True
            continue

        on_path[node] = False
        if level == 0:
            return True
        level -= 1
        slot = entries[level]
        answer, opposite = divide(cut[_ANSWER, slot], answer), divide(cut[_ANSWER, slot], opposite)
        if level == 0:
            terms[_ANSWER, slot], terms[_OPPOSITE, slot] = answer, opposite
        answer, opposite = add(sums[_ANSWER, level], answer), add(sums[_OPPOSITE, level], opposite)
        node = neighbours[clusters.twins[slot]]
        slot += 1


@leaf
def _error(clusters: Clusters, root: int, walk: _Walk, beliefs: Beliefs) -> float:
    """Bound how far the probabilities just written for the root are from the truth, apart from rounding.

    One row of `walk.terms` has an upper bound on every term, and the other a lower bound. A pair's probability is at an
    extreme when its own term is from one row and the root's other terms are from the other.
    """
    error = 0.0
    for row in range(2):
        total = sum_others(clusters, root, ONE, walk.terms[row], walk.others[row])
        error = max(error, abs(narrow(divide(ONE, total)) - beliefs.left_out[root]))
    if root < clusters.bounds[MEASUREMENTS, 0]:
        for pair in range(clusters.starts[root], clusters.starts[root + 1]):
            for row in range(2):
                term = walk.terms[row, pair]
                extreme = narrow(divide(term, add(term, walk.others[1 - row, pair])))
                error = max(error, abs(extreme - beliefs.pairs[pair]))
    return error
