"""`mcmc`: MCMCDA (Oh, Russell and Sastry, 2009), a Metropolis chain on each cluster's joint events.

Each chain starts at the best assignment and takes `mcmc_steps` steps. The same request and `seed` give the same answer.
A step picks a pair at random. It proposes to remove the pair if it is in use, to add it if both its ends are free, and
to switch to it if one is. Removals connect every event to the empty one, provided that every node may be left out, so
the chain can reach every event.

With a good sensor it can be confidently wrong, and the answer does not show it. Two tracks can exchange measurements
only by way of a removal, which is accepted with probability 1 / w. On [[1e6, 9e5], [9e5, 1e6]] the default chain
usually never leaves its start, and gives 1 where the truth is 0.552. Take many times more steps than a cluster's pairs
times its largest w, and compare seeds; agreement on 0 and 1 proves nothing. `converged` is about BP alone, so it is
always true here. The method `sample` has none of these faults.
"""

import numpy as np

from assocd.core.arrays import Indices, Integers
from assocd.core.budget import Budget
from assocd.core.options import Options
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Beliefs, Clusters, pair_of, pair_range
from assocd.graph.layout import Layout
from assocd.kernels.draws import draw, scramble
from assocd.kernels.jit import kernel
from assocd.kernels.meter import spend
from assocd.kernels.wide import ONE, greater, multiply
from assocd.solvers.baselines._shares import refuse_required
from assocd.solvers.protocol import on_whole_layout

# Operations for one step, and steps between looks at the meter.
_STEP, _BLOCK = 25, 4096
_FREE = -1  # in place of a pair, for a node that is left out
_COUNTING = 10  # operations to turn one pair's count into probabilities


@on_whole_layout
def solve(layout: Layout, options: Options, budget: Budget) -> None:
    clusters, beliefs = layout.clusters, layout.beliefs
    refuse_required(clusters, "mcmc")
    if not clusters.size:
        return
    budget.afford(
        min(float(options.mcmc_steps) * _STEP * clusters.size, 1e308),
        f"mcmc, with a chain for each of {clusters.size:,} clusters," if clusters.size > 1 else "mcmc",
        'lower mcmc_steps, or use method "auto"',
        "/mcmc_steps",
    )
    start = layout.best.mates(budget)
    _sample(clusters, start, min(options.mcmc_steps, 2**62), options.seed, beliefs, budget.meter)


@kernel
def _sample(clusters: Clusters, start: Indices, steps: int, seed: int, beliefs: Beliefs, meter: Integers) -> None:
    """Run each cluster's chain from `start`, which is each track node's pair or `_FREE`, and fill in `beliefs`."""
    weights, neighbours, twins = clusters.weights, clusters.neighbours, clusters.twins
    held = np.empty(clusters.optional.size, np.int64)
    for node in range(held.size):
        held[node] = _FREE
    # How many steps each pair is in use. Taking it adds all the remaining steps, and dropping it subtracts them.
    counts = np.zeros(weights.size, np.int64)
    for track in range(start.size):
        if start[track] != _FREE:
            held[track] = held[neighbours[start[track]]] = start[track]
            counts[start[track]] = steps

    state = scramble(np.uint64(seed))
    for cluster in range(beliefs.figures.size):
        first, last = pair_range(clusters, cluster)
        for remaining in range(steps, 0, -1):
            if (remaining == steps or remaining % _BLOCK == 0) and spend(meter, _STEP * min(remaining, _BLOCK)):
                return
            state, uniform = draw(state)
            pair = first + int(uniform * (last - first))
            track, measurement = neighbours[twins[pair]], neighbours[pair]
            dropped = max(held[track], held[measurement])
            if dropped != pair and min(held[track], held[measurement]) != _FREE:
                continue
            gained = ONE if dropped == pair else weights[pair]
            lost = ONE if dropped == _FREE else weights[dropped]
            state, uniform = draw(state)
            if not greater(gained, multiply(lost, complex(uniform, 0.0))):
                continue
            if dropped != _FREE:
                held[neighbours[dropped]] = held[neighbours[twins[dropped]]] = _FREE
                counts[dropped] -= remaining
            if dropped != pair:
                held[track] = held[measurement] = pair
                counts[pair] += remaining

        if spend(meter, _COUNTING * (last - first)):
            return
        for pair in range(first, last):
            beliefs.pairs[pair] = counts[pair] / steps
        for side in (TRACKS, MEASUREMENTS):
            for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
                unused = steps
                for slot in range(clusters.starts[node], clusters.starts[node + 1]):
                    unused -= counts[pair_of(clusters, slot)]
                beliefs.left_out[node] = unused / steps
