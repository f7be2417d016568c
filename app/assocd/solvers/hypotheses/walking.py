"""Run one chain on hypotheses with a mixture of its moves, and sum up what all chains have visited."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Floats, Integers, signed
from assocd.graph.catalogue import Lists
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.kernels.draws import draw_below
from assocd.kernels.jit import kernel
from assocd.kernels.meter import spend
from assocd.solvers.hypotheses.redraws import redraw
from assocd.solvers.hypotheses.shifts import shift
from assocd.solvers.hypotheses.slots import Chain, Slots, arrange
from assocd.solvers.hypotheses.swaps import exchange, swap
from assocd.solvers.sample.chains import moments

STEP = 30  # operations
_APART = 0.7


@kernel
def advance(
    graph: Any,
    listed: Any,
    shared: Any,
    chosen: Integers,
    steps: Integers,
    counted: bool,
    own: Any,
    seed: NDArray[np.uint64],
    visits: NDArray[np.uint32],
    counts: Integers,
    taken: Integers,
    meter: Integers,
) -> None:
    """Move one chain by about so many steps in each chosen cluster, counting the hypotheses that it visits."""
    clusters, lists, slots, chain = Clusters(*graph), Lists(*listed), Slots(*shared), Chain(*own)
    state = seed[0]
    for index, cluster in enumerate(chosen):
        low, high = signed(clusters.bounds[TRACKS, cluster]), signed(clusters.bounds[TRACKS, cluster + 1])
        for track in range(low, high if steps[index] else low):
            state = arrange(clusters, lists, slots, chain, track, state)
        # A fresh draw reads two whole lists, so gets as much rarer as they get longer.
        redraws = 2**31 // (10 + (lists.firsts[high] - lists.firsts[low]) // (high - low))
        done = 0
        while done < steps[index]:
            cost = between = 2 * (high - low) * slots.width
            for _ in range(between):
                state, track, kind = draw_below(state, high - low)
                if kind < redraws:
                    state, operations = redraw(clusters, lists, slots, chain, low + track, state)
                    cost += operations // STEP
                elif kind & 7 < 3:
                    state = shift(clusters, lists, slots, chain, low + track, state)
                elif kind & 7 < 6:
                    state = swap(clusters, lists, slots, chain, low + track, state)
                else:
                    state = exchange(clusters, lists, slots, chain, low + track, state)
            done += cost
            if spend(meter, STEP * cost):
                return
            if counted:
                counts[index] += 1
                for track in range(low, high):
                    visits[chain.choices[track]] += np.uint32(1)
        taken[index] += done
    seed[0] = state


@kernel
def summarise(
    graph: Any, listed: Any, chosen: Integers, visits: NDArray[np.uint32], counts: Integers, probabilities: Floats
) -> Floats:
    """Write each hypothesis's mean. Returns each cluster's largest standard error, of those and of their sums."""
    clusters, lists, chains = Clusters(*graph), Lists(*listed), visits.shape[0]
    pairs = clusters.weights.size
    sums, values = np.zeros((pairs + clusters.optional.size, chains)), np.empty(chains)
    largest = np.empty(chosen.size)
    for index, cluster in enumerate(chosen):
        worst, low, high = 0.0, clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]
        for hypothesis in range(lists.firsts[low], lists.firsts[high]):
            for chain in range(chains):
                values[chain] = visits[chain, hypothesis] / max(counts[chain, index], 1)
            probabilities[hypothesis], variance = moments(values)
            worst = max(worst, variance)
            for member in range(lists.starts[hypothesis], lists.starts[hypothesis + 1]):
                pair = lists.members[member]
                for chain in range(chains if probabilities[hypothesis] else 0):
                    sums[pair, chain] += values[chain]
                    sums[pairs + clusters.neighbours[pair], chain] += values[chain]
        for pair in range(clusters.starts[low], clusters.starts[high]):
            mean, variance = moments(sums[pair])
            worst = max(worst, variance)
            for chain in range(chains):
                # A chain that is somewhere else altogether shows that they do not mix, but not how far off they are.
                worst = 1.0 if abs(sums[pair, chain] - mean) > _APART else worst
        for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
            worst = max(worst, moments(sums[pairs + node])[1])
        largest[index] = math.sqrt(worst)
    return largest
