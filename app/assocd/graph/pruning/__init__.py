"""A problem without its least likely pairs, and what that can have cost. docs/derivations.md has the proofs.

Dropping pairs conditions on none of them being used, so no marginal moves by more than the probability that one is.
`by_weight` and `by_share` choose the pairs for `auto` and `exact`, and `threshold` for `prune_below`.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers, unsigned
from assocd.core.budget import Budget, Cost
from assocd.core.problem import Problem
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.wide import divide, multiply, narrow, widen

# A probability that is lost in the rounding of a sum of 1, and what the rounding of a solve may add to a bound.
ROUNDING, SLACK = 2.0**-53, 1e-13
_WEIGHABLE = 1e3
_UNSEEN = 1e-24  # a probability that shows in no sum, however many there are
_NORMALISING, _CHOOSING = Cost(30_000, 10), Cost(20_000, 10)


class ShareLoss(NamedTuple):
    """The pairs that were dropped for their balanced shares, and the error from that."""

    pairs: Integers = np.empty(0, np.int64)
    log_shares: Floats = np.empty(0)
    bound: float = 0.0
    estimate: float = 0.0


class PrunedProblem(NamedTuple):
    original: Problem
    weights: Floats  # the original's, normalised
    kept: Integers  # the places in the original of the pairs that are left
    problem: Problem  # with those alone
    weight_loss: float = 0.0  # bounds the probability of the pairs that were dropped for their weights
    share_loss: ShareLoss = ShareLoss()

    @classmethod
    def whole(cls, problem: Problem, budget: Budget) -> Self:
        budget.pay(_NORMALISING, problem.weights.size)
        return cls(problem, normalised_weights(problem), np.arange(problem.weights.size), problem)

    @property
    def error_estimate(self) -> float:
        """Weights count twice, since their pairs are given back."""
        return 2 * self.weight_loss + max(self.share_loss.estimate, min(self.share_loss.bound, ROUNDING))

    def keeping(self, places: Integers) -> Self:
        """Only these pairs of `problem`. The caller adds the loss."""
        return self._replace(kept=self.kept[places], problem=restrict(self.problem, places))

    def all_but_smallest(
        self, values: Floats, allowed: float, candidates: Flags, least: float, budget: Budget
    ) -> tuple[Integers, float] | None:
        """The places in `problem` of all but the candidates whose `values` sum to at most `allowed`, and that sum.

        `values` are by original pair. None unless more than the part `least` of the candidates can go.
        """
        if allowed <= 0:
            return None
        budget.pay(_CHOOSING, self.kept.size)
        stay = np.empty(self.kept.size, np.int64)
        count, total = _choose_smallest(values, self.kept, candidates, allowed, stay)
        return (stay[:count], total) if stay.size - count > least * np.count_nonzero(candidates) else None

    def restore(self, solved: Floats, miss: Floats, clutter: Floats, exact: bool) -> tuple[Floats, float, float]:
        """Every original pair's probability, then a bound on the error from dropping (1 if none) and an estimate.

        What a dropped pair gets is taken from `miss` and `clutter`. `exact` says that those of `problem` are.
        """
        pairs, by_share = np.full(self.weights.size, -1.0), self.share_loss
        pairs[self.kept] = solved
        # Once the rest is solved, weights say more than shares did, unless they are huge.
        weighed = not by_share.pairs.size or (exact and self.weights[by_share.pairs].max() < _WEIGHABLE)
        if not weighed:
            pairs[by_share.pairs] = np.minimum(np.exp(by_share.log_shares), ROUNDING / by_share.pairs.size)
        sharper = _give_back(self.original.tracks, self.original.measurements, self.weights, pairs, miss, clutter)
        bound = min(2 * self.weight_loss + by_share.bound, 1.0)
        if exact and weighed:
            bound = min(bound, 2 * sharper)
        return pairs, bound, min(bound, self.error_estimate)


def normalised_weights(problem: Problem) -> Floats:
    """Each pair's weight over its miss and clutter weights, which bounds its probability; infinite if one is 0."""
    weights = np.empty(problem.weights.size)
    _normalise(problem[:], weights)
    return weights


def restrict(problem: Problem, places: Integers) -> Problem:
    return Problem(problem.tracks[places], problem.measurements[places], problem.weights[places], *problem[3:])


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


@leaf
def _octave(value: float) -> int:
    return int(np.float64(value).view(np.int64) >> 52) & 2047


@kernel
def _choose_smallest(
    values: Floats, places: Integers, candidates: Flags, allowed: float, stay: Integers
) -> tuple[int, float]:
    """Leave out whole octaves of values while they sum to at most `allowed`. Returns how many stay, and that sum."""
    sums, faint = np.zeros(2048), allowed / 1024 / max(places.size, 1)
    for index in range(places.size):
        value = values[unsigned(places[index])]
        if value >= faint and candidates[index]:
            sums[_octave(value)] += value
    cut, total = _octave(faint), faint * places.size
    while total + sums[cut] <= allowed and cut < 1023:
        total += sums[cut]
        cut += 1
    count = 0
    for index in range(places.size):
        stay[unsigned(count)] = index
        count += not candidates[index] or _octave(values[unsigned(places[index])]) >= cut
    return count, total


@kernel
def _give_back(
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
