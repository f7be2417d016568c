"""Prices for the measurements, at which tracks that choose by themselves want each of them about once.

A track's *share* of a hypothesis is its weight, divided by e to the prices of its measurements, and normalised. The
prices minimise a convex function, so unlike BP's messages they have one solution. They only steer the beam and the
worm, which are right under any prices, and quick under these.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, signed, unsigned
from assocd.core.budget import STOP, Budget
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.graph.hypotheses import HypothesisLists, members
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend

_MILD = 60.0  # a range of log weights that needs no higher temperature first
_COOLING = 4.0
_NEGLIGIBLE = -12.0  # a log share at which a hypothesis sits out, until some price has moved by `_DRIFT`
_DRIFT = 3.0
# The excess demand, summed over a cluster. A line of tracks that is one place out spreads an excess of 1 over all its
# measurements, so a test of each by itself would pass it.
_SETTLED = 0.3
_LEAST, _PASSES, _MOMENTUM = 3, 300, 0.9
_LONG = 3e8  # operations, within which a long line gets the further passes that it takes for prices to spread along it
_DEAREST = 1e11


class _Work(NamedTuple):
    """By measurement, but for the last two."""

    moved: Floats  # the price's change since the shares were last worked out afresh, over the temperature
    factors: Floats  # e to minus that
    steps: Floats
    demands: Floats
    sizes: Indices  # of the largest active hypothesis that holds it
    active: Indices  # in each track's own range, those that do not sit out
    ends: Integers  # by track, of those


class Balance(NamedTuple):
    prices: Floats  # (N,): not negative for a measurement that may be clutter
    shares: Floats  # (H,)
    tops: Floats  # by track: its best log weight, less the prices of that hypothesis's measurements


def balance(
    clusters: Clusters, lists: HypothesisLists, chosen: Integers, time: float, budget: Budget, temperature: float = 1.0
) -> Balance:
    """Log weights and prices are divided by the temperature. Near 0, the prices are those of the best event.

    After this share of the `time` that is left, the prices are only rough.
    """
    found = Balance(np.zeros(clusters.optional.size), np.zeros(lists.logs.size), np.zeros(lists.firsts.size - 1))
    with budget.deadline.attempt(time):
        _balance(clusters[:], lists[:], chosen, temperature, *found, budget.meter)
    budget.check()
    return found


@kernel
def _balance(
    graph: Any,
    listed: Any,
    chosen: Integers,
    final: float,
    prices: Floats,
    shares: Floats,
    tops: Floats,
    meter: Integers,
) -> None:
    clusters, lists, nodes = Clusters(*graph), HypothesisLists(*listed), prices.size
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
    """Work out the track's shares afresh; 0 where the log is so far below the largest, which is returned."""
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
    """Bring the track's shares up to the last step, and add them to their measurements. Returns the operations."""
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
    """Returns the summed excess before the step, and the largest drift after it. Clutter is one more bidder."""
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
