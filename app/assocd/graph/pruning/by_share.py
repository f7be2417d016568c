"""Drop the pairs with the smallest balanced shares. That also serves where weights are huge, or misses weigh 0."""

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

_SHARE_FACTOR = 4.0  # a pair's probability against its balanced share
_FINDING, _PROVING = Cost(100_000, 30), Cost(50_000, 40)


class Shares(NamedTuple):
    logs: Floats  # by original pair; infinite for one that must stay
    slack: Floats  # by track and then measurement: minus the log share of its part in the best event


def find_shares(pruned: PrunedProblem, layout: Layout, chosen: Integers, budget: Budget) -> Shares | None:
    """For some clusters of what is left. None if their best event is costly to find."""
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
    """As `drop_by_weight`, for the last third. That is an estimate, but an error within rounding takes a proof."""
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
