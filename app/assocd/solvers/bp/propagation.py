"""Run BP on each cluster until a certificate proves that its beliefs are within `tolerance` of the fixed point.

The first certificate is that of `contraction`. Where the weights are too high for it, the second is a *bracket*.

**The bracket.** The update T preserves order, and T(k y) <= k T(y) for k >= 1. Suppose that T(y) < y in every
component. A fixed point z with k = max(z / y) > 1 would give z = T(z) <= T(k y) <= k T(y) < k y, which is false in the
component where the maximum is reached. So z <= y. Likewise T(x) > x gives z >= x. T maps the box between x and y into
itself, so that box holds a fixed point. x and y are found by iterating exp(-b) T and exp(b) T for a small bias b, and
the inequalities are checked with a margin for rounding. The messages are then no further from the fixed point than from
the further of x and y.

No bracket exists where every track and every measurement of a cluster must be assigned, since scaling all messages then
changes nothing that a double can show. The beliefs usually settle all the same.

**Rounding.** Every sum has non-negative terms, so a computed update is within a distance of (64 + the largest track
degree + the largest measurement degree) * 2**-53 of the true one. The 64 covers the rounding of the weights themselves,
and of the measured step. Updates in single precision only supply a starting point, and no certificate rests on them.
The pairs of weight 0 that pad the slices can only make a measured step larger.

Where the tolerance is below what rounding allows, the run ends once the messages stop moving. A cluster's `iterations`
counts every update, those spent on a bracket included.
"""

import math

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, Numbers, Packed, signed
from assocd.core.budget import STOP, Budget
from assocd.core.options import Options
from assocd.graph.clusters import AS_ASKED, BP, MEASUREMENTS, TRACKS, Beliefs, Clusters, is_tree
from assocd.kernels.jit import allocating_leaf, kernel, leaf
from assocd.kernels.lanes import LANES, LINE, lane_count, to_line
from assocd.kernels.meter import spend
from assocd.kernels.wide import is_wide
from assocd.solvers.bp.anderson import PATIENCE, search, step_plainly
from assocd.solvers.bp.contraction import ROUNDOFF, deviation_at, distance_after_step, step_for
from assocd.solvers.bp.messages import Messages, copy, distance, start, write_beliefs, write_scaled
from assocd.solvers.bp.slices import Slices, cut_side, max_slots

# W is the largest sum of one node's normalised weights. A cluster is solved in doubles if W is at most this, and else
# in wide numbers. Doubles are safe: nu is at least 1 / (1 + W), and a term that underflows is in a sum of at least 1.
_HEAVIEST = 1e80
_HEAVY = 1e12  # up to this W the first updates are in single precision; past it a certificate may not exist
_FAINT = 1e-20  # in single precision a smaller weight is taken as 0, since it would only underflow
_FINEST = 2e-6  # the smallest step that single precision resolves
_GLANCE = 60  # updates after which `auto` checks whether a cluster past `_HEAVY` can have a certificate at all
_FIRST_UPDATES = 40  # operations for each pair, in the first updates, which are made even when the time is up
_ALWAYS = 3e5  # operations by which those updates may pass the time limit
_HURRIED = 3  # the most updates of a cluster, where they would pass it by more
_SINGLE, _INDEX = np.dtype(np.float32), np.dtype(np.int32)
_CERTIFICATE = 200  # operations to set up a cluster, or to check a certificate


def propagate(clusters: Clusters, options: Options, budget: Budget, beliefs: Beliefs, scaled: Floats) -> None:
    """Run BP on the clusters that are not solved yet, and fill in their `beliefs`.

    `scaled` is empty where BP is the whole method. Where it is a stage of `auto`, `scaled` receives the weights of
    `write_scaled`, and BP gives up early on a cluster in which every node is assigned, since that has no certificate.

    Once the time is up, each remaining cluster gets a few updates, and the bound that those prove.
    """
    nodes = clusters.optional.size
    widest = nodes if nodes < 1_000 else int(np.diff(clusters.starts).max())  # no degree is above this
    slots = max_slots(clusters.weights.size, widest)
    size = 3 * slots + 4 * LANES * widest + LINE
    twins = np.empty(2 * slots, _INDEX)
    max_updates = options.max_iterations
    if budget.deadline.room("bp") + _ALWAYS < _FIRST_UPDATES * clusters.weights.size:
        max_updates, budget.deadline.reached = min(max_updates, _HURRIED), True
    arguments = twins, clusters[:], beliefs[:], options.tolerance, max_updates, scaled, budget.meter
    with budget.deadline.attempt():
        if _propagate(np.empty(size + slots + nodes), np.empty(size, _SINGLE), *arguments):
            _propagate(np.empty(size + slots + nodes, np.complex128), None, *arguments)


@allocating_leaf
def _carve(space: Numbers, track_slots: int, all_slots: int, slice_slots: int) -> Messages:
    """Cut the arrays of a `Messages` out of `space`. No slice has more than `slice_slots` slots."""
    psi = to_line(space)
    sent = psi + track_slots
    sums = sent + all_slots
    return Messages(space[psi:sent], space[sent:sums], space[sums : sums + 2 * slice_slots])


@allocating_leaf
def _begin_in_singles(
    slices: Slices, messages: Messages, singles: Numbers, goal: float, max_updates: int, meter: Integers
) -> int:
    """Bring nu near the fixed point in single precision, which is twice as fast. Returns the number of updates made.

    `singles` is the working space for that.
    """
    psi, sent, sums = messages
    rough = _carve(singles, psi.size, sent.size, sums.size // 2)
    for slot in range(psi.size):
        rough.psi[slot] = psi[slot] if psi[slot] > _FAINT else 0.0
    rough.sent[0] = 0
    copy(rough.sent[psi.size :], sent[psi.size :])
    count = step_plainly(slices, rough, 0.0, max(2 * goal, _FINEST), max_updates, PATIENCE, meter)[1]
    copy(sent[psi.size :], rough.sent[psi.size :])
    return count


@kernel
def _propagate(
    space: Numbers,
    singles: Numbers | None,
    twins: Indices,
    graph: Packed,
    blank: Packed,
    tolerance: float,
    max_updates: int,
    scaled: Floats,
    meter: Integers,
) -> bool:
    """Run BP on each unsolved cluster in the number type of `space`. Returns whether any was left for wide numbers.

    Args:
        space: working space, of doubles or of wide numbers.
        singles: working space for the first updates in single precision; None with wide numbers.
        twins: working space for `Slices.twins`.
        graph: the `Clusters`, as a plain tuple.
        blank: the `Beliefs` to fill in, as a plain tuple.
        tolerance: the deviation to certify.
        max_updates: the most updates for one cluster.
        scaled: unless it is empty, it receives the weights of `write_scaled`.
        meter: the budget's meter.
    """
    clusters, beliefs = Clusters(*graph), Beliefs(*blank)
    nodes, lanes = clusters.optional.size, lane_count(space)
    totals, counts = space[space.size - nodes :], np.empty(nodes + 1, np.int64)
    offsets, optional, bases = np.empty(nodes + 1, np.int64), np.empty(nodes, np.bool_), np.empty(nodes, np.int64)
    offsets[0], left = LANES, False
    for cluster in range(beliefs.figures.size):
        figures = beliefs.figures[cluster]
        if figures["stage"] != AS_ASKED:
            continue
        track_weight = clusters.max_weights[TRACKS, cluster]
        measurement_weight = clusters.max_weights[MEASUREMENTS, cluster]
        heaviest = max(track_weight, measurement_weight)
        if not is_wide(space[0]) and heaviest > _HEAVIEST:
            left = True
            continue
        if spend(meter, _CERTIFICATE) and meter[STOP]:
            return False
        slices, degrees = Slices(offsets, optional, twins, bases, signed(0), signed(0)), 0
        for side in range(2):
            end, widest = cut_side(clusters, cluster, side, lanes, slices, counts)
            slices, degrees = Slices(offsets, optional, twins, bases, slices.end, end), degrees + widest
        rounding = (64 + degrees) * ROUNDOFF  # bounds the log error of one update, that of the weights included
        tracks, slots = offsets[slices.middle], offsets[slices.end]
        messages = _carve(space, tracks, slots, lanes * degrees)
        start(clusters, cluster, slices, messages)
        nu, answer = messages.sent[tracks:], space[space.size - nodes - slots + tracks : space.size - nodes]

        # Aim for the step that the contraction certificate needs. If rounding puts that out of reach, aim for ever
        # smaller steps, and try the bracket after each.
        goal = step_for(tolerance, rounding, track_weight, measurement_weight)
        if not goal > rounding:
            goal = max(min(tolerance, 1e-3) * 1e-5, rounding)
        count = 0
        if singles is not None and heaviest <= _HEAVY and max_updates > 1:
            count = _begin_in_singles(slices, messages, singles, goal, max_updates - 1, meter)
        glance = scaled.size > 0 and heaviest > _HEAVY
        while True:
            allowed = min(max_updates, _GLANCE) if glance else max_updates - count
            step, used = search(slices, messages, 0.0, goal, allowed, meter)
            count += used
            deviation = deviation_at(distance_after_step(step, rounding, track_weight, measurement_weight), rounding)
            if deviation <= tolerance or spend(meter, _CERTIFICATE):
                break
            if glance:
                write_beliefs(clusters, cluster, slices, messages, totals, beliefs)
                if count >= max_updates or _is_closed(clusters, cluster, beliefs):
                    break
                glance = False
                continue
            # Search for the bracket's upper end and then its lower, each time from the messages kept in `answer`.
            copy(answer, nu)
            width = 0.0
            for bias in (4 * (step + rounding), -4 * (step + rounding)):
                allowed = min(max_updates - count, 100 + 2 * count)
                if allowed == 0 or width > 1:
                    width = math.inf
                    break
                margin = abs(bias) - 2 * rounding
                residual, used = search(slices, messages, bias, margin, allowed, meter)
                count += used
                # The bracket's end is where that last step began.
                width = max(width, distance(nu, answer) + residual) if residual <= margin else math.inf
                copy(nu, answer)
            deviation = min(deviation, deviation_at(width, rounding))
            if deviation <= tolerance or count >= max_updates or step <= rounding or spend(meter, _CERTIFICATE):
                break
            goal = max(step * 1e-3, rounding)

        figures["log_partition"] = write_beliefs(clusters, cluster, slices, messages, totals, beliefs)
        figures["stage"], figures["iterations"], figures["deviation"] = BP, count, deviation
        if is_tree(clusters, cluster):
            figures["error"] = deviation
        if scaled.size:
            write_scaled(clusters, cluster, totals, messages.sums, scaled)
    return left


@leaf
def _is_closed(clusters: Clusters, cluster: int, beliefs: Beliefs) -> bool:
    """Whether every node is assigned, as far as a double shows. Then scaling all messages changes nothing."""
    left_out = 0.0
    for side in range(2):
        for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
            left_out += beliefs.left_out[node]
    return left_out < 1e-12
