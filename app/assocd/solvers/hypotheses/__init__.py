"""Clusters whose hypotheses hold several measurements: an exact sweep, beams or the worm, whichever suffices first.

Belief propagation has several fixed points here, and can be wholly wrong at any of them, so it is no fallback.
"""

import math

import numpy as np

from assocd.core.arrays import Integers
from assocd.core.budget import Budget
from assocd.core.errors import AssocdError, InfeasibleError, TooCostlyError
from assocd.core.options import Options
from assocd.graph.clusters import TRACKS, Clusters
from assocd.graph.hypotheses import HypothesisLists
from assocd.solvers.hypotheses.stages import ListStages, Solution
from assocd.solvers.ladder import climb

_LOOSEN = (
    "let each track be missed (by miss_weights, or in multisensor a detection probability below 1), and give each "
    "measurement a positive clutter weight or density"
)


def solve_lists(
    clusters: Clusters,
    lists: HypothesisLists,
    chosen: Integers,
    sensors: Integers | None,
    options: Options,
    budget: Budget,
) -> Solution:
    stages = ListStages(clusters, lists, chosen, sensors, options, budget)
    climb(stages, options, budget)
    solution = stages.solution()
    if (empty := chosen[solution.log_partitions == -math.inf]).size:
        raise _refusal(InfeasibleError, clusters, empty[0], f"has no joint event; {_LOOSEN}")
    if options.method == "exact" and (left := chosen[np.isnan(solution.log_partitions)]).size:
        limits = "effort, ASSOCD_MAX_OPERATIONS and ASSOCD_MAX_TABLE_BYTES allow"
        raise _refusal(TooCostlyError, clusters, left[0], f'needs more than {limits}; use method "auto"')
    if (lost := chosen[np.isnan(solution.estimates)]).size:
        fault = "is too wide to sweep, and a search found no joint event to sample from, so there may be none"
        raise _refusal(TooCostlyError, clusters, lost[0], f"{fault}; {_LOOSEN}")
    return solution


def _refusal(kind: type[AssocdError], clusters: Clusters, cluster: int, fault: str) -> AssocdError:
    low, high = clusters.bounds[TRACKS, cluster : cluster + 2].tolist()
    names = ", ".join(map(str, clusters.node_sources[low:high][:10]))
    names += f" and {high - low - 10:,} more" * (high - low > 10)
    pointer = "" if kind is InfeasibleError else "/method"
    return kind.at(pointer, f"the cluster of track{'s' * (high - low > 1)} {names} {fault}")
