"""Drop the pairs with the smallest balanced shares. That also serves where weights are huge, or misses weigh 0.

The balance divides each track's and each measurement's weights by a factor of its own, so that a track's options sum to
1 and no clutter option is above 1. The results are the *shares*.

In shares, the events of a cluster that is left after dropping weigh at most 1 in all, with any of its nodes taken away.
With none taken away they weigh at least B, the weight of the cluster's part of the best event. So a dropped pair's
probability is at most its share divided by the B of the clusters at its two ends, and the error is at most the sum of
that over the dropped pairs.

That proves a pair negligible whose log weight is a stand-in for "impossible", such as -1e5. In a large cluster B is
tiny, and `auto` then drops pairs by their shares under an estimate alone.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget, Cost
from assocd.graph.assignment import FREE
from assocd.graph.clusters import TRACKS
from assocd.graph.layout import Layout
from assocd.graph.matching import small_work
from assocd.graph.pruning import ROUNDING, PrunedProblem, ShareLoss, restrict
from assocd.graph.splitting import label_nodes

_SHARE_FACTOR = 4.0  # a dropped pair's probability is estimated as this many times its share
_FINDING, _PROVING = Cost(100_000, 30), Cost(50_000, 40)  # by the number of pairs


class Shares(NamedTuple):
    """The balanced shares of a pruned problem."""

    logs: Floats  # each original pair's log share; infinite for a pair that must stay
    # For each track and then each measurement, minus the log share of its choice in the best event. A pair is counted
    # at its track alone, so the sum over a cluster is -log B.
    slack: Floats


def find_shares(pruned: PrunedProblem, layout: Layout, chosen: Integers, budget: Budget) -> Shares | None:
    """The shares in the `chosen` clusters of `layout`, which is that of `pruned`. None if they are costly to find."""
    clusters, problem = layout.clusters, pruned.problem
    if (balanced := layout.best.balance(chosen, small_work(clusters), budget)) is None:
        return None
    best, factors = layout.best.matching, balanced.log_factors
    budget.pay(_FINDING, best.logs.size)
    is_chosen = np.zeros(clusters.size, np.bool_)
    is_chosen[chosen] = True
    inside = clusters.by_node(is_chosen)
    tracks = clusters.neighbours[clusters.twins[: best.logs.size]]
    logs = best.logs - factors[tracks] - factors[clusters.neighbours[: best.logs.size]]

    slack = np.where(inside & (best.mates == FREE), factors, 0.0)
    used = np.where(inside, best.mates, FREE)[: clusters.bounds[TRACKS, -1]]
    used = used[used != FREE]
    slack[tracks[used]] = -logs[used]
    logs[used] = logs[~inside[tracks]] = math.inf

    n = problem.miss_weights.size
    by_pair, by_node = np.full(pruned.weights.size, math.inf), np.zeros(n + problem.clutter_weights.size)
    by_pair[pruned.kept[clusters.pair_sources]] = logs
    by_node[clusters.problem_nodes(n)] = slack
    return Shares(by_pair, np.maximum(by_node, 0))


def drop_by_share(
    pruned: PrunedProblem, shares: Shares, error: float, candidates: Flags, least: float, budget: Budget
) -> PrunedProblem | None:
    """Drop pairs by share, for an estimated error of at most a third of `error`, earlier drops by share included.

    `drop_by_weight` has the other two thirds. An `error` of at most `ROUNDING` is proven, and not estimated. Only
    `candidates`, a flag for each pair that is left, may go. Returns None if none can go or, where the error is
    estimated, unless more than the fraction `least` of them can.
    """
    if error <= ROUNDING:
        return _drop_by_proof(pruned, shares, candidates, budget)
    allowed = (error / 3 - pruned.share_loss.estimate) / _SHARE_FACTOR
    if not (found := pruned.all_but_smallest(np.exp(shares.logs), allowed, candidates, least, budget)):
        return None
    stay, total = found
    drop = np.ones(pruned.kept.size, np.bool_)
    drop[stay] = False
    bound = _prove(pruned, shares, drop, budget) if pruned.share_loss.bound < 1 else 0.0
    return _without(pruned, shares, drop, bound, _SHARE_FACTOR * total)


def _drop_by_proof(pruned: PrunedProblem, shares: Shares, candidates: Flags, budget: Budget) -> PrunedProblem | None:
    """Lower a threshold on the shares until dropping the candidates under it is provably lost in rounding."""
    logs, threshold = shares.logs[pruned.kept], math.log(ROUNDING) - 10
    while (drop := candidates & (logs < threshold)).any():
        if (bound := _prove(pruned, shares, drop, budget)) <= ROUNDING / 4:
            return _without(pruned, shares, drop, bound, 0.0)
        threshold = min(threshold, logs[drop].max()) * 1.5
    return None


def _without(pruned: PrunedProblem, shares: Shares, drop: Flags, bound: float, estimate: float) -> PrunedProblem:
    before = pruned.share_loss
    pairs = np.concatenate([before.pairs, pruned.kept[drop]])
    loss = ShareLoss(pairs, shares.logs[pairs], before.bound + bound, before.estimate + estimate)
    return pruned.keeping(np.flatnonzero(~drop))._replace(share_loss=loss)


def _prove(pruned: PrunedProblem, shares: Shares, drop: Flags, budget: Budget) -> float:
    """Bound the probability that a pair in `drop` is used, from the clusters that would be left."""
    budget.pay(_PROVING, drop.size)
    problem = pruned.problem
    labels = label_nodes(restrict(problem, np.flatnonzero(~drop)))
    spare = np.bincount(labels, shares.slack)
    one, other = labels[problem.tracks[drop]], labels[problem.miss_weights.size + problem.measurements[drop]]
    exponents = shares.logs[pruned.kept[drop]] + spare[one] + np.where(one == other, 0, spare[other])
    return 2 * float(np.exp(np.clip(exponents, -300, 0)).sum())  # doubled for rounding in logs of up to 1e12
