"""Solve clusters whose hypotheses hold several measurements, by an exact sweep, by beams or by the worm.

Belief propagation is not used: it has several fixed points here, and can be wholly wrong at any of them.

stages.py lists each method's stages, which work on the record in progress.py. They run the exact sweep (sweep.py, with
route.py, states.py and moves.py), the balance (balance.py), beams (beams.py) and the worm (worm.py, with sampling.py
and starts.py); comparison.py chooses between the last two. ranking.py and paths.py find the best joint events.

Throughout the folder, `chosen` holds the numbers of the clusters to work on, an *event* is an array with the number of
a hypothesis for each track, and work is counted in operations of about a nanosecond. Shapes use these letters:
    C: the clusters in `Clusters`.
    K: the chosen clusters.
    U: those of the K that the exact sweep has not solved.
    N: the nodes, which are the T tracks and then the measurements.
    E: the pairs.
    H: the hypotheses in `HypothesisLists`.
"""

import math

import numpy as np

from assocd.core.arrays import Integers
from assocd.core.budget import Budget
from assocd.core.errors import AssocdError, InfeasibleError, TooCostlyError
from assocd.core.options import Options
from assocd.graph.clusters import TRACKS, Clusters
from assocd.graph.hypotheses import HypothesisLists
from assocd.solvers.hypotheses.progress import Progress
from assocd.solvers.hypotheses.stages import METHODS, Solution, gather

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
    """Solve the chosen clusters by `options.method`. `sensors` gives each measurement's sensor, if that is known.

    Raises:
        InfeasibleError: a cluster has no joint event.
        TooCostlyError: `exact` cannot afford a cluster, or no joint event was found to sample from.
    """
    method, state = METHODS[options.method], Progress.begin(clusters, lists, chosen, sensors, options, budget)
    method.ladder.climb(state, options, budget)
    solution = gather(state, method)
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
    """Make an error that names the cluster by its first ten tracks, and goes on with the text `fault`."""
    low, high = clusters.bounds[TRACKS, cluster : cluster + 2].tolist()
    names = ", ".join(map(str, clusters.node_sources[low:high][:10]))
    names += f" and {high - low - 10:,} more" * (high - low > 10)
    pointer = "" if kind is InfeasibleError else "/method"
    return kind.at(pointer, f"the cluster of track{'s' * (high - low > 1)} {names} {fault}")
