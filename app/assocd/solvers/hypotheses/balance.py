"""The balance: a price for each measurement, at which tracks that choose independently want it about once in all.

A track's *share* of a hypothesis is the weight times exp(-sum of its measurements' prices), normalised over the track's
hypotheses. A measurement's *demand* is the sum of the shares that hold it. Each pass raises the price where demand is
above 1, and lowers it where it is below. The prices minimise a convex function, so unlike BP's messages they have one
solution. They steer the beams and the worm, which are unbiased under any prices, and quick under these.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, Packed, signed, unsigned
from assocd.core.budget import STOP, Budget
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.graph.hypotheses import HypothesisLists, members
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend

_MILD = 60.0  # a cluster whose log weights span more than this many temperatures is first balanced at a higher one
_COOLING = 4.0  # the factor from one temperature to the next
_NEGLIGIBLE = -12.0  # a hypothesis whose log share is this far below its track's best is inactive: the passes skip it
_DRIFT = 3.0  # all shares are computed afresh when a price has moved by this much, or less if its hypotheses are large
# The prices have settled when |demand - 1|, summed over the cluster, is below this. A line of tracks that is shifted by
# one place spreads an excess of 1 over all its measurements, so a test of each measurement alone would pass it.
_SETTLED = 0.3
_LEAST = 3  # the passes after the first that are made at each temperature even if the time is up
_PASSES = 300  # the usual limit on the passes at each temperature
# Prices spread slowly along a long line of tracks. So up to 3 more passes for each track are allowed, until the passes
# at this temperature have taken this many operations.
_LONG = 3e8
_MOMENTUM = 0.9  # the share of a price's last step that is added to its next, if both go the same way
_DEAREST = 1e11  # the largest magnitude of a price


class _Work(NamedTuple):
    """The kernel's scratch memory. Changes of price are divided by the temperature."""

    moved: Floats  # (N,): a price's change since the shares were last computed afresh
    factors: Floats  # (N,): exp(-steps), by which the next pass multiplies the shares that hold the measurement
    steps: Floats  # (N,): a price's change in the last pass
    demands: Floats  # (N,)
    sizes: Indices  # (N,): the number of measurements in the largest active hypothesis that holds this one
    active: Indices  # (H,): a track's active hypotheses, from the start of its own range
    ends: Integers  # for each track, where those end in `active`


class Balance(NamedTuple):
    """The prices, and what the tracks would choose under them. All are 0 outside the chosen clusters."""

    prices: Floats  # (N,): in log weight; never negative for a measurement that may be clutter
    shares: Floats  # (H,): each track's sum to 1
    tops: Floats  # (T,): the largest, over a track's hypotheses, of the log weight less its measurements' prices


def balance(
    clusters: Clusters, lists: HypothesisLists, chosen: Integers, time: float, budget: Budget, temperature: float = 1.0
) -> Balance:
    """Find the prices and the shares for the chosen clusters.

    Args:
        time: the share of the remaining time that it may take. If that runs out, the prices are rough.
        temperature: divides the log weights and the prices. Near 0, the prices are those of the best event.
    """
    found = Balance(np.zeros(clusters.optional.size), np.zeros(lists.logs.size), np.zeros(lists.firsts.size - 1))
    with budget.deadline.attempt(time):
        _balance(clusters[:], lists[:], chosen, temperature, *found, budget.meter)
    budget.check()
    return found


@kernel
def _balance(
    packed_clusters: Packed,
    packed_lists: Packed,
    chosen: Integers,
    final: float,
    prices: Floats,
    shares: Floats,
    tops: Floats,
    meter: Integers,
) -> None:
    """Fill the three arrays of a `Balance`, cooling each cluster step by step to the temperature `final`."""
    clusters, lists, nodes = Clusters(*packed_clusters), HypothesisLists(*packed_lists), prices.size
    work = _Work(
        np.empty(nodes),
        np.empty(nodes),
        np.empty(nodes),
        np.empty(nodes),
        np.empty(nodes, np.int32),
        np.empty(shares.size, np.int32),
        np.empty(nodes, np.int64),
    )
    for cluster in chosen:
        low, high = signed(clusters.bounds[TRACKS, cluster]), signed(clusters.bounds[TRACKS, cluster + 1])
        own = range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1])
        temperature = final
        for log in lists.logs[lists.firsts[low] : lists.firsts[high]]:
            while min(-log, _DEAREST) > _MILD * temperature:
                temperature *= _COOLING
        while temperature >= final:
            drift, spent = math.inf, 0
            for node in own:
                work.steps[node] = 0.0
            for passes in range(_PASSES + 3 * (high - low)):
                cost, fresh = 30 * len(own), drift > _DRIFT
                for node in own:
                    work.demands[node] = 0.0
                    if fresh:
                        work.moved[node], work.factors[node], work.sizes[node] = 0.0, 1.0, 0
                for track in range(low, high):
                    if fresh:
                        _share_out(lists, track, prices, temperature, _NEGLIGIBLE, shares, work)
                        cost += 20 * (lists.firsts[track + 1] - lists.firsts[track])
                    cost += _add_demands(lists, track, shares, work)
                is_late = spend(meter, cost)
                if meter[STOP]:
                    return
                excess, drift = _move_prices(clusters, cluster, temperature, prices, work)
                spent += cost
                if excess < _SETTLED or (passes > _PASSES and spent > _LONG) or (is_late and passes >= _LEAST):
                    break
            temperature /= _COOLING
        for track in range(low, high):
            tops[track] = _share_out(lists, track, prices, final, -700.0, shares, work)


@leaf
def _share_out(
    lists: HypothesisLists, track: int, prices: Floats, temperature: float, least: float, shares: Floats, work: _Work
) -> float:
    """Compute the track's shares from the prices, list its active hypotheses, and return its entry of `Balance.tops`.

    A hypothesis whose log share, less that of the best, is not above `least` is inactive and gets a share of 0.
    """
    first, last = lists.firsts[track], lists.firsts[track + 1]
    top, total, end = -math.inf, 0.0, first
    for hypothesis in range(first, last):
        log = lists.logs[unsigned(hypothesis)]
        for member in members(lists, hypothesis):
            log -= prices[unsigned(lists.nodes[member])]
        shares[unsigned(hypothesis)], top = log, max(top, log)
    for hypothesis in range(first, last):
        log, shares[unsigned(hypothesis)] = (shares[unsigned(hypothesis)] - top) / temperature, 0.0
        if log > least:
            shares[hypothesis], work.active[end], end = math.exp(log), hypothesis, end + 1
            total += shares[hypothesis]
            for member in members(lists, hypothesis):
                node = unsigned(lists.nodes[member])
                work.sizes[node] = max(work.sizes[node], lists.starts[hypothesis + 1] - lists.starts[hypothesis])
    for hypothesis in work.active[first:end]:
        shares[hypothesis] /= total
    work.ends[track] = end
    return top


@leaf
def _add_demands(lists: HypothesisLists, track: int, shares: Floats, work: _Work) -> int:
    """Apply the last change of prices to the track's shares, add them to the demands, and return the operations."""
    total, cost = 0.0, 0
    for hypothesis in work.active[lists.firsts[track] : work.ends[track]]:
        share = shares[unsigned(hypothesis)]
        for member in members(lists, signed(hypothesis)):
            share, cost = share * work.factors[unsigned(lists.nodes[member])], cost + 3
        shares[unsigned(hypothesis)], total = share, total + share
    for hypothesis in work.active[lists.firsts[track] : work.ends[track]]:
        shares[unsigned(hypothesis)] = share = shares[unsigned(hypothesis)] * (1 / total)
        for member in members(lists, signed(hypothesis)):
            work.demands[unsigned(lists.nodes[member])] += share
    return cost


@leaf
def _move_prices(
    clusters: Clusters, cluster: int, temperature: float, prices: Floats, work: _Work
) -> tuple[float, float]:
    """Move each of the cluster's prices one step towards a demand of 1. Clutter counts as one more bidder.

    It returns the sum of |demand - 1| before the step, and the largest drift after it, to be compared with _DRIFT.
    """
    excess = drift = 0.0
    for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
        optional = clusters.optional[node]
        wanted = work.demands[node] + (math.exp(-prices[node] / temperature) if optional else 0.0)
        excess += abs(wanted - 1)
        step = math.log(max(wanted, 0.05)) / max(work.sizes[node], 1)
        step += _MOMENTUM * work.steps[node] if step * work.steps[node] > 0 else 0.0
        price = min(max(prices[node] + temperature * step, 0.0 if optional else -_DEAREST), _DEAREST)
        work.steps[node] = step = (price - prices[node]) / temperature
        prices[node], work.factors[node] = price, math.exp(-step)
        work.moved[node] += step
        drift = max(drift, abs(work.moved[node]) * max(work.sizes[node], 1) / 3)
    return excess, drift
