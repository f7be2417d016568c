"""Drop pairs from a problem, and say what that can have cost. docs/derivations.md has the proofs.

Dropping pairs conditions on none of them being used, so no marginal moves by more than the probability that one is.
"""

import math
from copy import copy
from typing import Any, Self

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers, unsigned
from assocd.core.budget import Budget
from assocd.core.problem import Problem
from assocd.graph.assignment import FREE
from assocd.graph.clusters import TRACKS, Clusters
from assocd.graph.matching import balance, cheap_matching
from assocd.graph.splitting import label_nodes
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.wide import divide, multiply, narrow, widen

# A probability that is lost in the rounding of a sum of 1, and what the rounding of a solve may add to a bound.
ROUNDING, SLACK = 2.0**-53, 1e-13
# A pair's probability against its balanced share, and the pull of all dropped pairs against that of one node's.
_SHARE_FACTOR, _REACH = 4.0, 4.0
_WEIGHABLE = 1e3
_ALL = np.empty(0, np.bool_)
_LIGHT = 0.01  # a normalised weight that hardly changes its track's or its measurement's sum
_UNSEEN = 1e-24  # a probability that shows in no sum, however many there are


class Thinning:
    """A problem that has lost some pairs. `problem` is what is left, and `kept` its pairs' places in the original.

    A step gives a thinner one, or None unless more than the part `least` of the pairs `among` those of `problem` go.
    """

    def __init__(self, problem: Problem, budget: Budget) -> None:
        budget.spend(30_000 + 10 * problem.weights.size)
        self.original = self.problem = problem
        self.kept: Integers = np.arange(problem.weights.size)
        self.weights = normalised_weights(problem)
        self._budget = budget
        self._shares: tuple[Floats, Floats] | None = None
        self._by_weight = self._by_share = self._share_bound = 0.0
        self._dropped_shares = np.empty(0, np.int64)

    @property
    def estimate(self) -> float:
        """Of the error so far. Weights count twice, since their pairs are given back."""
        return 2 * self._by_weight + max(self._by_share, min(self._share_bound, ROUNDING))

    def by_weight(self, error: float, among: Flags | None, least: float = 0.0) -> Self | None:
        """Drop the lightest pairs, for a proven error of at most 2/3 of `error`, with those dropped so before."""
        ceilings = self.weights
        if error > ROUNDING:  # at which a few powers of ten are not worth the time
            self._budget.spend(10_000 + 20 * self.kept.size)
            ceilings = np.empty(self.weights.size)
            _bound_by_rivals(self.problem[:], self.weights, self.kept, ceilings)
        stay, total = self._all_but_smallest(ceilings, error / 3 - self._by_weight, among, least)
        if stay is None:
            return None
        thinner = self._keeping(stay)
        thinner._by_weight += total
        return thinner

    def find_shares(self, clusters: Clusters, chosen: Integers) -> bool:
        """Prepare `by_share` for some clusters of `problem`. False if their best event is costly to find."""
        if self._shares is None and (shares := _log_shares(self.problem, clusters, chosen, self._budget)):
            logs = np.full(self.weights.size, math.inf)
            logs[self.kept] = shares[0]
            self._shares = logs, shares[1]
        return self._shares is not None

    def by_share(self, error: float, among: Flags | None, least: float = 0.0) -> Self | None:
        """The same by shares, for the last third. That is an estimate, but an error within rounding takes a proof."""
        assert self._shares is not None
        if error <= ROUNDING:
            return self._by_proof(self._shares[0][self.kept], among)
        allowed = (error / 3 - self._by_share) / _SHARE_FACTOR
        stay, total = self._all_but_smallest(np.exp(self._shares[0]), allowed, among, least)
        if stay is None:
            return None
        drop = np.ones(self.kept.size, np.bool_)
        drop[stay] = False
        thinner = self._without(drop, self._prove(drop) if self._share_bound < 1 else 0.0)
        thinner._by_share += _SHARE_FACTOR * total
        return thinner

    def restore(self, kept: Floats, miss: Floats, clutter: Floats, exact: bool) -> tuple[Floats, float, float]:
        """Every original pair's probability, then a bound on the error from dropping (1 if none) and an estimate.

        What a dropped pair gets is taken from `miss` and `clutter`. `exact` says that those of `problem` are.
        """
        pairs = np.full(self.weights.size, -1.0)
        pairs[self.kept] = kept
        places = self._dropped_shares
        # Once the rest is solved, weights say more than shares did, unless they are huge.
        weighed = not places.size or (exact and self.weights[places].max() < _WEIGHABLE)
        if self._shares is not None and not weighed:
            pairs[places] = np.minimum(np.exp(self._shares[0][places]), ROUNDING / places.size)
        sharper = _revive(self.original.tracks, self.original.measurements, self.weights, pairs, miss, clutter)
        bound = min(2 * self._by_weight + self._share_bound, 1.0)
        if exact and weighed:
            bound = min(bound, 2 * sharper)
        return pairs, bound, min(bound, self.estimate)

    def _all_but_smallest(
        self, values: Floats, allowed: float, among: Flags | None, least: float
    ) -> tuple[Integers | None, float]:
        if allowed <= 0:
            return None, 0.0
        self._budget.spend(20_000 + 10 * self.kept.size)
        stay = np.empty(self.kept.size, np.int64)
        count, total = _choose_smallest(values, self.kept, _ALL if among is None else among, allowed, stay)
        enough = stay.size - count > least * (stay.size if among is None else np.count_nonzero(among))
        return stay[:count] if enough else None, total

    def _by_proof(self, logs: Floats, among: Flags | None) -> Self | None:
        threshold = math.log(ROUNDING) - 10
        while (drop := logs < threshold if among is None else among & (logs < threshold)).any():
            if (bound := self._prove(drop)) <= ROUNDING / 4:
                return self._without(drop, bound)
            threshold = min(threshold, logs[drop].max()) * 1.5
        return None

    def _without(self, drop: Flags, bound: float) -> Self:
        thinner = self._keeping(np.flatnonzero(~drop))
        thinner._share_bound += bound
        thinner._dropped_shares = np.concatenate([self._dropped_shares, self.kept[drop]])
        return thinner

    def _keeping(self, places: Integers) -> Self:
        thinner = copy(self)
        thinner.kept, thinner.problem = self.kept[places], _restrict(self.problem, places)
        return thinner

    def _prove(self, drop: Flags) -> float:
        """Bound the probability that a pair in `drop` is used, from the clusters that would be left."""
        assert self._shares is not None
        self._budget.spend(50_000 + 40 * drop.size)
        logs, slack = self._shares
        problem = self.problem
        labels = label_nodes(_restrict(problem, np.flatnonzero(~drop)))
        spare = np.bincount(labels, slack)
        one, other = labels[problem.tracks[drop]], labels[problem.miss_weights.size + problem.measurements[drop]]
        exponents = logs[self.kept[drop]] + spare[one] + np.where(one == other, 0, spare[other])
        return 2 * float(np.exp(np.clip(exponents, -300, 0)).sum())  # doubled for rounding in logs of up to 1e12


def prune(problem: Problem, threshold: float) -> tuple[Problem, Integers]:
    """Give weight 0 to pairs whose normalised weight is below the threshold. Also returns their places."""
    weights = problem.weights
    miss, clutter = problem.miss_weights[problem.tracks], problem.clutter_weights[problem.measurements]
    if problem.log_scale:
        weak = (weights > -math.inf) & (weights < miss + clutter + math.log(threshold))
    else:
        # Mantissas and exponents apart: no overflow, and a weight that equals the threshold is kept.
        (a, i), (b, j), (c, k), (w, e) = np.frexp(miss), np.frexp(clutter), math.frexp(threshold), np.frexp(weights)
        weak = (weights > 0) & (w < np.ldexp(a * b * c, np.clip(i + j + k - e, -8, 8)))
    nothing = -math.inf if problem.log_scale else 0.0
    return problem._replace(weights=np.where(weak, nothing, weights)), np.flatnonzero(weak)


def pruning_error(problem: Problem, places: Integers, miss: Floats, clutter: Floats, off: float) -> tuple[float, float]:
    """A bound on what `prune` has cost, and an estimate. `miss` and `clutter` are within `off` of the pruned truth."""
    pruned = _restrict(problem, places)
    weights, labels = np.minimum(normalised_weights(pruned), 1e290), label_nodes(problem)[pruned.tracks]
    ends = miss[pruned.tracks], clutter[pruned.measurements]
    one, other = (np.minimum(end + (off + 1e-300), 1) for end in ends)
    sums = np.min([np.bincount(labels, weights * free) for free in (one, other, np.sqrt(one) * np.sqrt(other))], axis=0)
    bound = min(-math.expm1(-float(sums.max())) + SLACK, 1.0)
    likely = weights * np.minimum(*ends)
    local = max(np.bincount(side, likely).max() for side in (pruned.tracks, pruned.measurements))
    return bound, min(bound, _REACH * float(local) + SLACK)


def normalised_weights(problem: Problem) -> Floats:
    """Each pair's weight over its miss and clutter weights, which bounds its probability; infinite if one is 0."""
    weights = np.empty(problem.weights.size)
    _normalise(problem[:], weights)
    return weights


def _restrict(problem: Problem, places: Integers) -> Problem:
    return Problem(problem.tracks[places], problem.measurements[places], problem.weights[places], *problem[3:])


def _log_shares(problem: Problem, clusters: Clusters, chosen: Integers, budget: Budget) -> tuple[Floats, Floats] | None:
    """Each pair's log share, infinite if it must stay; for each node, minus that of its part in the best event."""
    best = cheap_matching(clusters, chosen, budget)
    if best is None:
        return None
    logs = best.logs
    factors = balance(clusters, chosen, best, budget).log_factors
    budget.spend(100_000 + 30 * logs.size)
    is_chosen = np.zeros(clusters.size, np.bool_)
    is_chosen[chosen] = True
    inside = clusters.by_node(is_chosen)
    tracks = clusters.neighbours[clusters.twins[: logs.size]]
    logs = logs - factors[tracks] - factors[clusters.neighbours[: logs.size]]

    slack = np.where(inside & (best.mates == FREE), factors, 0.0)
    used = best.mates[: clusters.bounds[TRACKS, -1]]
    used = used[used != FREE]
    slack[tracks[used]] = -logs[used]
    logs[used] = logs[~inside[tracks]] = math.inf

    n = problem.miss_weights.size
    by_pair, by_node = np.full(problem.weights.size, math.inf), np.zeros(n + problem.clutter_weights.size)
    by_pair[clusters.pair_sources] = logs
    by_node[clusters.problem_nodes(n)] = slack
    return by_pair, np.maximum(by_node, 0)


@kernel
def _normalise(given: Any, normalised: Floats) -> None:
    problem = Problem(*given)
    for pair in range(normalised.size):
        weight = problem.weights[pair]
        miss, clutter = (
            problem.miss_weights[unsigned(problem.tracks[pair])],
            problem.clutter_weights[unsigned(problem.measurements[pair])],
        )
        if problem.log_scale:
            log = weight - miss - clutter if weight > -math.inf else weight
            normalised[pair] = math.exp(log) if log > -700 else 0.0
        elif 1e-100 < miss < 1e100 and 1e-100 < clutter < 1e100:
            normalised[pair] = weight / (miss * clutter)
        elif miss and clutter and weight:
            normalised[pair] = narrow(divide(widen(weight), multiply(widen(miss), widen(clutter))))
        else:
            normalised[pair] = math.inf if weight else 0.0


@kernel
def _bound_by_rivals(given: Any, weights: Floats, places: Integers, ceilings: Floats) -> None:
    """Bound the probability of the problem's pairs, which are at `places`: a light one needs both its ends free."""
    problem = Problem(*given)
    tracks, measurements, n = problem.tracks, problem.measurements, problem.miss_weights.size
    sums, claims = np.zeros(n + problem.clutter_weights.size), np.zeros(n + problem.clutter_weights.size)
    for pair in range(places.size):
        sums[tracks[pair]] += weights[places[pair]]
        sums[n + measurements[pair]] += weights[places[pair]]
    for pair in range(places.size):
        weight, track, measurement = weights[places[pair]], tracks[pair], n + measurements[pair]
        if weight < math.inf:  # the margins cover the cancellation
            claims[track] += weight / (1 + (sums[measurement] * (1 + 1e-6) - weight))
            claims[measurement] += weight / (1 + (sums[track] * (1 + 1e-6) - weight))
    for pair in range(places.size):
        weight = weights[places[pair]]
        rivals = (1 + claims[tracks[pair]]) * (1 + claims[n + measurements[pair]]) * (1 - 2 * _LIGHT)
        ceilings[places[pair]] = weight / rivals if weight < _LIGHT else weight


@leaf
def _octave(value: float) -> int:
    return int(np.float64(value).view(np.int64) >> 52) & 2047


@kernel
def _choose_smallest(
    values: Floats, places: Integers, among: Flags, allowed: float, stay: Integers
) -> tuple[int, float]:
    """Leave out whole octaves of values while they sum to at most `allowed`. Returns how many stay, and that sum."""
    sums, faint, everywhere = np.zeros(2048), allowed / 1024 / max(places.size, 1), among.size == 0
    for index in range(places.size):
        value = values[unsigned(places[index])]
        if value >= faint and (everywhere or among[index]):
            sums[_octave(value)] += value
    cut, total = _octave(faint), faint * places.size
    while total + sums[cut] <= allowed and cut < 1023:
        total += sums[cut]
        cut += 1
    count = 0
    for index in range(places.size):
        stay[unsigned(count)] = index
        count += not (everywhere or among[index]) or _octave(values[unsigned(places[index])]) >= cut
    return count, total


@kernel
def _revive(
    tracks: Integers, measurements: Integers, weights: Floats, pairs: Floats, miss: Floats, clutter: Floats
) -> float:
    """Give each pair marked negative its weight times its chance of finding both ends free, and bound their sum."""
    solved_miss, solved_clutter = miss.copy(), clutter.copy()
    by_miss = by_clutter = by_both = 0.0
    for pair in range(pairs.size):
        if pairs[pair] < 0:
            weight, track, measurement = weights[pair], unsigned(tracks[pair]), unsigned(measurements[pair])
            one, other = solved_miss[track], solved_clutter[measurement]
            value = weight * one * other if weight > 1e-290 else 0.0
            if weight > 1e-30:
                by_miss, by_clutter = by_miss + weight * one, by_clutter + weight * other
                by_both += weight * math.sqrt(one) * math.sqrt(other)
            if value > _UNSEEN:
                value = min(value, miss[track] / 2, clutter[measurement] / 2)  # a heavy pair can ask for more
                miss[track], clutter[measurement] = miss[track] - value, clutter[measurement] - value
            pairs[pair] = value
    return 1.01 * min(by_miss, by_clutter, by_both) + 1e-30 * pairs.size
