"""Iterate each cluster until one of the two certificates holds. docs/derivations.md derives them."""

import math
from typing import Any

import numpy as np

from assocd.core.arrays import Integers, Numbers, Wides
from assocd.core.budget import Budget
from assocd.core.options import Options
from assocd.graph.clusters import (
    AS_ASKED,
    BP,
    MEASUREMENTS,
    TRACKS,
    Beliefs,
    Clusters,
    is_tree,
    pair_range,
)
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.kernels.wide import is_wide, to_wide
from assocd.solvers.bp.anderson import search
from assocd.solvers.bp.contraction import deviation_at, distance_after_step, step_for
from assocd.solvers.bp.messages import Messages, copy, distance, needs_wide, start, write_beliefs

_HEAVY = 1e12
_GLANCE = 60  # updates


def propagate(clusters: Clusters, options: Options, budget: Budget, beliefs: Beliefs, kept: Wides) -> None:
    """Solve the clusters that are not solved yet. Unless empty, `kept` receives each pair's message mu.

    BP is then only a stage, and gives up early on a cluster in which nothing is left out, where no certificate exists.
    """
    arguments = clusters[:], beliefs[:], options.tolerance, options.max_iterations, kept, budget.meter
    if _propagate(np.empty((6, clusters.weights.size)), *arguments):
        _propagate(np.empty((6, clusters.weights.size), np.complex128), *arguments)


@kernel
def _propagate(
    space: Numbers, graph: Any, blank: Any, tolerance: float, most: int, kept: Wides, meter: Integers
) -> bool:
    """Works in the number type of `space`. Returns whether it left any cluster for wide numbers."""
    clusters, beliefs = Clusters(*graph), Beliefs(*blank)
    messages = Messages(space[0], space[1], space[2], space[3], space[4])
    left = False
    for cluster in range(beliefs.figures.size):
        figures = beliefs.figures[cluster]
        if figures["stage"] != AS_ASKED:
            continue
        if not is_wide(space[0, 0]) and needs_wide(clusters, cluster):
            left = True
            continue
        if spend(meter, 200):
            return False
        first, last = pair_range(clusters, cluster)
        current, updated = messages.nu[first:last], messages.updated[first:last]
        answer = space[5][first:last]
        rounding = start(clusters, cluster, messages)
        track_weight, measurement_weight = (
            clusters.max_weights[TRACKS, cluster],
            clusters.max_weights[MEASUREMENTS, cluster],
        )

        # Aim for the step that the contraction certificate needs. If rounding puts that out of reach, settle further
        # and further, and try the bracket each time.
        goal = step_for(tolerance, rounding, track_weight, measurement_weight)
        if not goal > rounding:
            goal = max(min(tolerance, 1e-3) * 1e-5, rounding)
        count = 0
        glance = kept.size > 0 and max(track_weight, measurement_weight) > _HEAVY
        while True:
            allowed = min(most, _GLANCE) if glance else most - count
            step, used = search(clusters, cluster, messages, 0.0, goal, allowed, meter)
            count += used
            deviation = deviation_at(distance_after_step(step, rounding, track_weight, measurement_weight), rounding)
            if deviation <= tolerance:
                copy(current, updated)
                break
            if glance:
                copy(current, updated)
                write_beliefs(clusters, cluster, messages, beliefs)
                if count >= most or _is_closed(clusters, cluster, beliefs):
                    break
                glance = False
                continue
            copy(answer, updated)
            reach = 0.0
            for bias in (4 * (step + rounding), -4 * (step + rounding)):
                allowed = min(most - count, 100 + 2 * count)
                if allowed == 0 or reach > 1:
                    reach = math.inf
                    break
                copy(current, answer)
                margin = abs(bias) - 2 * rounding
                residual, used = search(clusters, cluster, messages, bias, margin, allowed, meter)
                count += used
                reach = max(reach, distance(current, answer)) if residual <= margin else math.inf
            deviation = min(deviation, deviation_at(reach, rounding))
            copy(current, answer)
            if deviation <= tolerance or count >= most or step <= rounding or spend(meter, 200):
                break
            goal = max(step * 1e-3, rounding)

        figures["log_partition"] = write_beliefs(clusters, cluster, messages, beliefs)
        figures["stage"], figures["iterations"], figures["deviation"] = BP, count, deviation
        if is_tree(clusters, cluster):
            figures["error"] = deviation
        if kept.size:
            for pair in range(first, last):
                kept[pair] = to_wide(messages.mu[pair])
    return left


@leaf
def _is_closed(clusters: Clusters, cluster: int, beliefs: Beliefs) -> bool:
    """Whether every node is assigned, as far as a double shows. Then scaling all messages changes nothing."""
    left_out = 0.0
    for side in range(2):
        for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
            left_out += beliefs.left_out[node]
    return left_out < 1e-12
