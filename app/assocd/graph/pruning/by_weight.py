"""Drop the lightest pairs. A normalised weight bounds its pair's probability, so the error is proven."""

import math
from typing import Any

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget, Cost
from assocd.core.problem import Problem
from assocd.graph.pruning import ROUNDING, PrunedProblem
from assocd.kernels.jit import kernel

_LIGHT = 0.01  # a normalised weight that hardly changes its track's or its measurement's sum
_BOUNDING = Cost(10_000, 20)


def drop_by_weight(
    pruned: PrunedProblem, error: float, candidates: Flags, least: float, budget: Budget
) -> PrunedProblem | None:
    """For at most 2/3 of `error`, with what weights have cost before. None unless over the part `least` can go."""
    ceilings = pruned.weights
    if error > ROUNDING:  # at which a few powers of ten are not worth the time
        budget.pay(_BOUNDING, pruned.kept.size)
        ceilings = np.empty(pruned.weights.size)
        _bound_by_rivals(pruned.problem[:], pruned.weights, pruned.kept, ceilings)
    if not (found := pruned.all_but_smallest(ceilings, error / 3 - pruned.weight_loss, candidates, least, budget)):
        return None
    stay, total = found
    return pruned.keeping(stay)._replace(weight_loss=pruned.weight_loss + total)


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
        if weight < math.inf:  # the factors cover the cancellation
            claims[track] += weight / (1 + (sums[measurement] * (1 + 1e-6) - weight))
            claims[measurement] += weight / (1 + (sums[track] * (1 + 1e-6) - weight))
    for pair in range(places.size):
        weight = weights[places[pair]]
        rivals = (1 + claims[tracks[pair]]) * (1 + claims[n + measurements[pair]]) * (1 - 2 * _LIGHT)
        ceilings[places[pair]] = weight / rivals if weight < _LIGHT else weight
