"""A problem without its least likely pairs, and a bound on the error from dropping them.

Dropping a set D of pairs conditions on none of them being used. So no marginal moves by more than the probability that
one is, which is 1 - Z' / Z, where Z is the total weight of all events and Z' that of the events without D.

`by_weight` and `by_share` choose the pairs for `auto` and `exact`, and bound that probability in advance. `threshold`
chooses them for `prune_below`.

**Once the rest is solved** there is a sharper bound. Let psi be a pair's normalised weight, and m and c the miss and
clutter probabilities of its ends without D. Z / Z' sums, over the matchings M within D, the product of M's psi times
the probability, without D, that all of M's ends are left out. The tracks that are left out are negatively associated,
since the polynomial that generates them is real stable. So that probability is at most the product of their m. Likewise
it is at most the product of the c, and therefore of the sqrt(m c). Hence

    1 - Z' / Z <= 1 - exp(-S), where S = min(sum of psi m, sum of psi c, sum of psi sqrt(m c))

with the sums over D. With a good sensor this is thousands of times smaller than the sum of psi.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers, Packed, unsigned
from assocd.core.budget import Budget, Cost
from assocd.core.problem import Problem
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.wide import divide, multiply, narrow, widen

ROUNDING = 2.0**-53  # an error up to this is lost in the rounding of a sum of 1, so the answer still counts as exact
SLACK = 1e-13  # added to any larger bound, for the rounding of the solve
_WEIGHABLE = 1e3  # pairs dropped by share are given back by weight if all their normalised weights are below this
_UNSEEN = 1e-24  # a probability that shows in no sum, however many there are
_NORMALISING, _CHOOSING = Cost(30_000, 10), Cost(20_000, 10)  # by the number of pairs


class ShareLoss(NamedTuple):
    """The pairs that were dropped for their balanced shares, and the error from that."""

    pairs: Integers = np.empty(0, np.int64)  # their places in the original problem
    log_shares: Floats = np.empty(0)
    bound: float = 0.0  # a proven bound on the probability that any is used; 1 or more proves nothing
    estimate: float = 0.0  # an estimate of that probability


class PrunedProblem(NamedTuple):
    """A problem, what is left of it after some pairs were dropped, and the error from that."""

    original: Problem
    weights: Floats  # the original's, normalised
    kept: Integers  # the places in the original of the pairs that are left
    problem: Problem  # the original with only the kept pairs
    weight_loss: float = 0.0  # bounds the probability of the pairs that were dropped for their weights
    share_loss: ShareLoss = ShareLoss()

    @classmethod
    def whole(cls, problem: Problem, budget: Budget) -> Self:
        """The problem with nothing dropped yet."""
        budget.pay(_NORMALISING, problem.weights.size)
        return cls(problem, normalised_weights(problem), np.arange(problem.weights.size), problem)

    @property
    def error_estimate(self) -> float:
        """The estimated error from all dropping. `weight_loss` counts twice, since `restore` gives those pairs back."""
        return 2 * self.weight_loss + max(self.share_loss.estimate, min(self.share_loss.bound, ROUNDING))

    def keeping(self, places: Integers) -> Self:
        """Keep only the pairs at `places` in `problem`. The caller must record the error from dropping the others."""
        return self._replace(kept=self.kept[places], problem=restrict(self.problem, places))

    def all_but_smallest(
        self, values: Floats, allowed: float, candidates: Flags, least: float, budget: Budget
    ) -> tuple[Integers, float] | None:
        """Choose the candidates with the smallest `values` to be dropped, so that those sum to at most `allowed`.

        `values` has an entry for each original pair, and `candidates` a flag for each pair of `problem`. Returns the
        places in `problem` of the pairs that stay, and a bound on the sum of the others' values. Returns None unless
        more than the fraction `least` of the candidates can go.
        """
        if allowed <= 0:
            return None
        budget.pay(_CHOOSING, self.kept.size)
        stay = np.empty(self.kept.size, np.int64)
        count, total = _choose_smallest(values, self.kept, candidates, allowed, stay)
        return (stay[:count], total) if stay.size - count > least * np.count_nonzero(candidates) else None

    def restore(self, solved: Floats, miss: Floats, clutter: Floats, exact: bool) -> tuple[Floats, float, float]:
        """Give the dropped pairs back their places in the answer.

        `solved`, `miss` and `clutter` are the probabilities found for `problem`, and `exact` says whether they are
        exact. A dropped pair gets the value psi m c, which is taken in place from `miss` and `clutter`, and is never
        more than half of either. That doubles the bound. Pairs dropped by share get a value lost in rounding instead,
        unless the rest is exact and their weights are moderate.

        Returns every original pair's probability, a bound on the error from dropping (1 if there is none), and an
        estimate of that error.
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
    """The problem with only the pairs at `places`."""
    return Problem(problem.tracks[places], problem.measurements[places], problem.weights[places], *problem[3:])


@kernel
def _normalise(given: Packed, normalised: Floats) -> None:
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
    """The binary exponent of `value`, with its bias: from 0 to 2047."""
    return int(np.float64(value).view(np.int64) >> 52) & 2047


@kernel
def _choose_smallest(
    values: Floats, places: Integers, candidates: Flags, allowed: float, stay: Integers
) -> tuple[int, float]:
    """Drop candidates by whole octaves of `values[places]`, smallest first, while they sum to at most `allowed`.

    Writes the indices in `places` of the pairs that stay to the front of `stay`. Returns their number, and a bound on
    the sum of the dropped values.
    """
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
    """Set each negative entry of `pairs` to psi m c, and take that from `miss` and `clutter`.

    Returns the sum S of the module's docstring over those pairs, with a margin.
    """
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
