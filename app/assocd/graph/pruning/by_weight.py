"""Drop the lightest pairs, with a proven bound on the error.

If both ends of a pair may be left out, taking the pair out of an event leaves another event, which is lighter by the
pair's normalised weight psi. So the pair's probability is at most psi, and the error is at most the sum of psi over the
dropped pairs. `_bound_by_rivals` sharpens that for any error above rounding.
"""

import math

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers, Packed
from assocd.core.budget import Budget, Cost
from assocd.core.problem import Problem
from assocd.graph.pruning import ROUNDING, PrunedProblem
from assocd.kernels.jit import kernel

_LIGHT = 0.01  # a normalised weight that hardly changes its track's or its measurement's sum
_BOUNDING = Cost(10_000, 20)  # by the number of pairs


def drop_by_weight(
    pruned: PrunedProblem, error: float, candidates: Flags, least: float, budget: Budget
) -> PrunedProblem | None:
    """Drop pairs by weight, for an error of at most two thirds of `error`, earlier drops by weight included.

    Only `candidates`, a flag for each pair that is left, may go. Returns None unless more than the fraction `least` of
    them can.
    """
    ceilings = pruned.weights
    if error > ROUNDING:  # at ROUNDING, a bound that is a few powers of ten sharper is not worth its time
        budget.pay(_BOUNDING, pruned.kept.size)
        ceilings = np.empty(pruned.weights.size)
        _bound_by_rivals(pruned.problem[:], pruned.weights, pruned.kept, ceilings)
    if not (found := pruned.all_but_smallest(ceilings, error / 3 - pruned.weight_loss, candidates, least, budget)):
        return None
    stay, total = found
    return pruned.keeping(stay)._replace(weight_loss=pruned.weight_loss + total)


@kernel
def _bound_by_rivals(given: Packed, weights: Floats, places: Integers, ceilings: Floats) -> None:
    """Write an upper bound on the probability of each pair of the `Problem` in `given` to `ceilings`.

    `weights` and `ceilings` have an entry for each original pair, and the problem's own pairs are at `places`.

    A pair's probability is psi, times its track's miss probability, times its measurement's clutter probability with
    that track gone. Either end is free with probability at most 1 / (1 + R), where R sums psi / (1 + the other psi at
    the pair's far end) over that end's pairs. So a pair with psi under `_LIGHT`, 0.01, has a probability of at most
    psi / (0.98 (1 + R_track) (1 + R_measurement)). A heavier pair keeps the bound psi.
    """
    problem = Problem(*given)
    tracks, measurements, n = problem.tracks, problem.measurements, problem.miss_weights.size
    sums, claims = np.zeros(n + problem.clutter_weights.size), np.zeros(n + problem.clutter_weights.size)
    for pair in range(places.size):
        sums[tracks[pair]] += weights[places[pair]]
        sums[n + measurements[pair]] += weights[places[pair]]
    for pair in range(places.size):
        weight, track, measurement = weights[places[pair]], tracks[pair], n + measurements[pair]
        if weight < math.inf:  # the factor 1 + 1e-6 covers the cancellation in each difference
            claims[track] += weight / (1 + (sums[measurement] * (1 + 1e-6) - weight))
            claims[measurement] += weight / (1 + (sums[track] * (1 + 1e-6) - weight))
    for pair in range(places.size):
        weight = weights[places[pair]]
        rivals = (1 + claims[tracks[pair]]) * (1 + claims[n + measurements[pair]]) * (1 - 2 * _LIGHT)
        ceilings[places[pair]] = weight / rivals if weight < _LIGHT else weight
