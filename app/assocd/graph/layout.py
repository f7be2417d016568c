"""A problem made ready for the solvers: without its impossible options, and split into clusters."""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers, Numbers
from assocd.core.budget import Budget
from assocd.core.problem import Problem
from assocd.graph.clusters import Beliefs, Clusters
from assocd.graph.feasibility import reduce
from assocd.graph.matching import BestAssignment
from assocd.graph.pruning import PrunedProblem
from assocd.graph.splitting import split
from assocd.kernels.jit import kernel

_NO_PAIRS = np.empty(0, np.int64)
_USUALLY, _AT_WORST = 40, 120  # operations to lay out one pair


class Layout(NamedTuple):
    """A problem split into clusters, with room for its answer."""

    problem: Problem
    certain: Integers  # the positions of the pairs that every event uses, which are in no cluster
    clusters: Clusters
    beliefs: Beliefs  # for a solver to fill in
    log_scale: float  # added to the clusters' log partition functions, it gives that of the problem's own weights
    best: BestAssignment  # finds the best joint event when it is first needed
    pruned: PrunedProblem | None = None  # where `problem` is what pruning has left of another

    def pairs_of(self, event: Numbers) -> Integers:
        """The positions of all pairs in a joint event, which is given as each track node's pair or -1."""
        return np.concatenate([self.certain, self.clusters.pair_sources[event[event >= 0]]])


def lay_out(problem: Problem, budget: Budget) -> Layout:
    """Remove the impossible options, and split the rest into clusters. Raises `InfeasibleError` if no event exists."""
    if problem.weights.size > 1_000:
        budget.check(_AT_WORST * problem.weights.size)  # nothing stops it halfway
        budget.spend(_USUALLY * problem.weights.size)
    if not any_required(problem.miss_weights, problem.clutter_weights, problem.log_scale):
        clusters, beliefs, log_scale = split(problem)
        return Layout(problem, _NO_PAIRS, clusters, beliefs, log_scale, BestAssignment(clusters))
    reduced, certain = reduce(problem, budget)
    clusters, beliefs, log_scale = split(reduced)
    log_scale += float(np.sum(problem.weights[certain] if problem.log_scale else np.log(problem.weights[certain])))
    return Layout(problem, certain, clusters, beliefs, log_scale, BestAssignment(clusters))


def lay_out_pruned(pruned: PrunedProblem, budget: Budget) -> Layout:
    return lay_out(pruned.problem, budget)._replace(pruned=pruned)


@kernel
def any_required(miss: Floats, clutter: Floats, log_scale: bool) -> bool:
    """Whether any miss or clutter weight is 0, so that its track or measurement must be assigned."""
    nothing = -math.inf if log_scale else 0.0
    found = False
    for weights in (miss, clutter):
        for index in range(weights.size):
            found |= weights[index] == nothing
    return found
