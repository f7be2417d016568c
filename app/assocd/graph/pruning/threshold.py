"""`prune_below`: the caller's own threshold on normalised weights."""

import math

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.problem import Problem
from assocd.graph.pruning import SLACK, normalised_weights, restrict
from assocd.graph.splitting import label_nodes

_KNOCK_ON = 4.0  # the error is estimated as this many times the most probability that one node's pruned pairs have


def prune_below(problem: Problem, threshold: float) -> tuple[Problem, Integers]:
    """Give weight 0 to pairs whose normalised weight is below `threshold`. Returns the problem, and their places."""
    weights = problem.weights
    miss, clutter = problem.miss_weights[problem.tracks], problem.clutter_weights[problem.measurements]
    if problem.log_scale:
        weak = (weights > -math.inf) & (weights < miss + clutter + math.log(threshold))
    else:
        # With mantissas and exponents taken apart nothing overflows, and a weight that equals the threshold is kept.
        (a, i), (b, j), (c, k), (w, e) = np.frexp(miss), np.frexp(clutter), math.frexp(threshold), np.frexp(weights)
        weak = (weights > 0) & (w < np.ldexp(a * b * c, np.clip(i + j + k - e, -8, 8)))
    nothing = -math.inf if problem.log_scale else 0.0
    return problem._replace(weights=np.where(weak, nothing, weights)), np.flatnonzero(weak)


def threshold_error(
    problem: Problem, places: Integers, miss: Floats, clutter: Floats, off: float
) -> tuple[float, float]:
    """Return a bound on the error from pruning the pairs of `problem` at `places`, and an estimate of it.

    `miss` and `clutter` are the probabilities found after pruning, and are within `off` of the pruned problem's exact
    ones. The bound is 1 - exp(-S) of the package's docstring, taken for each cluster of `problem` apart.
    """
    pruned = restrict(problem, places)
    weights, labels = np.minimum(normalised_weights(pruned), 1e290), label_nodes(problem)[pruned.tracks]
    ends = miss[pruned.tracks], clutter[pruned.measurements]
    one, other = (np.minimum(end + (off + 1e-300), 1) for end in ends)
    sums = np.min([np.bincount(labels, weights * free) for free in (one, other, np.sqrt(one) * np.sqrt(other))], axis=0)
    bound = min(-math.expm1(-float(sums.max())) + SLACK, 1.0)
    likely = weights * np.minimum(*ends)
    local = max(np.bincount(side, likely).max() for side in (pruned.tracks, pruned.measurements))
    return bound, min(bound, _KNOCK_ON * float(local) + SLACK)
