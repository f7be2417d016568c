"""The method `sample`: the worm sampler alone, run until its error estimate meets `target_error`.

`worm` has the walk, and `tables` what it draws from. `sampling` starts its chains, and `chains` decides how long they
run and estimates the error. A pair that no chain visited comes back with the probability 0.
"""

import numpy as np

from assocd.core.budget import Budget
from assocd.core.deadline import IN_TIME
from assocd.core.options import Options
from assocd.graph.clusters import SAMPLED
from assocd.graph.layout import Layout
from assocd.graph.matching import too_costly_to_match
from assocd.solvers.ladder import operations_left
from assocd.solvers.protocol import on_whole_layout
from assocd.solvers.sample.chains import CHAINS, least_steps
from assocd.solvers.sample.sampling import MATCHING_SHARE, USUAL_STEPS, WARM_UP, Sampling, step_cost

_LEAST_STEPS = 4 * CHAINS  # for each track, in all chains together, however little work is allowed
_PAIR = 20 * CHAINS  # operations for each pair, whatever the number of steps


@on_whole_layout
def solve(layout: Layout, options: Options, budget: Budget) -> None:
    clusters, beliefs = layout.clusters, layout.beliefs
    if not clusters.size:
        return
    sizes, step = clusters.track_counts(), step_cost(clusters)
    budget.afford(step * _LEAST_STEPS * sizes.sum() + _PAIR * clusters.weights.size, "sample", "send fewer pairs")
    max_operations = budget.limits.max_operations
    with budget.deadline.required("starting the chains", IN_TIME):
        sampling = Sampling.start(layout, np.arange(clusters.size), options.seed, max_operations, budget)
    if sampling is None:
        raise too_costly_to_match(MATCHING_SHARE * max_operations)
    total = operations_left(options, 0.0, step * USUAL_STEPS * sizes.sum(), budget) / step
    chains = sampling.chains()
    chains.begin(np.maximum(least_steps(sizes) * total / least_steps(sizes).sum(), _LEAST_STEPS * sizes), WARM_UP)
    chains.finish(options.target_error, np.full(sizes.size, total), total)
    budget.approximated += step * chains.steps.sum()

    beliefs.pairs[:], beliefs.left_out[:] = np.split(sampling.means, [beliefs.pairs.size])
    beliefs.figures["stage"], beliefs.figures["estimate"] = SAMPLED, chains.estimates
