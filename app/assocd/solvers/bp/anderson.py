"""Search for the fixed point of BP's update: plain steps while they are quick, then Anderson acceleration.

Nothing here needs to be right for the answer to be: the certificates hold after one plain step from any point.
"""

import math

import numpy as np

from assocd.core.arrays import Floats, Integers, Numbers
from assocd.graph.clusters import Clusters, pair_range
from assocd.kernels.jit import allocating_leaf, leaf
from assocd.kernels.meter import spend
from assocd.kernels.wide import add, divide, from_double, from_log, greater, is_wide, log_of, multiply
from assocd.solvers.bp.messages import Messages, advance, copy, update

_MEMORY = 10
_HUGE, _MEMORY_IF_HUGE = 1_000_000, 4  # pairs; the history takes 16 bytes a pair for each jump remembered
# Plain steps go on while they are predicted to finish within this many more.
_PATIENCE = 60
_CHECK_EVERY = 4
_STALL = 15  # jumps without halving the residual
_LONGEST_STRIDE = 64
_LARGE = 256  # pairs
_TOLERATED = 30  # how much a jump may raise the residual


@allocating_leaf
def search(
    clusters: Clusters, cluster: int, messages: Messages, bias: float, goal: float, most: int, meter: Integers
) -> tuple[float, int]:
    """Update until a step is at most `goal`, or `most` times. Returns the last step and the number of updates.

    Afterwards `messages.updated` is one update on from `messages.nu`.
    """
    step, count, slow = _step_plainly(clusters, cluster, messages, bias, goal, most, meter)
    if slow:
        step, more = _accelerate(clusters, cluster, messages, bias, goal, most - count, meter)
        count += more
    return step, count


@leaf
def _update_cost(current: Numbers) -> int:
    return current.size * (16 if is_wide(current[0]) else 4) + 50


@leaf
def _step_plainly(
    clusters: Clusters, cluster: int, messages: Messages, bias: float, goal: float, most: int, meter: Integers
) -> tuple[float, int, bool]:
    """As `search`, but gives up, and says so, once the goal is predicted to be more than `_PATIENCE` steps away."""
    first, last = pair_range(clusters, cluster)
    current, updated = messages.nu[first:last], messages.updated[first:last]
    cost = _update_cost(current)
    count = measured = 0
    earlier = math.inf
    while True:
        step = update(clusters, cluster, messages, bias)
        count += 1
        if step <= goal or count >= most or spend(meter, cost):
            return step, count, False
        remaining = 0.0
        if count - measured >= _CHECK_EVERY:
            rate = math.log(earlier / step) / (count - measured)
            remaining = math.log(step / goal) / rate if rate > 0 else math.inf
            if remaining > _PATIENCE:
                return step, count, True
            earlier, measured = step, count
        copy(current, updated)
        if current.size > _LARGE and bias == 0:
            # Measuring a step means two more passes through memory, so far from the goal most steps go unmeasured.
            for _ in range(min(int(remaining) - 1, 2 * _CHECK_EVERY, most - count - 1)):
                if spend(meter, cost):
                    break
                advance(clusters, cluster, messages, messages.nu)
                count += 1


@allocating_leaf
def _accelerate(
    clusters: Clusters, cluster: int, messages: Messages, bias: float, goal: float, most: int, meter: Integers
) -> tuple[float, int]:
    """As `search`, by jumps, from messages that have just been updated."""
    first, last = pair_range(clusters, cluster)
    size = last - first
    current, updated = messages.nu[first:last], messages.updated[first:last]
    cost, count = _update_cost(current), 0
    # history[0] holds changes of the residual and then the last residual; history[1], of the update and the last move.
    # All are log ratios, so that they keep their precision however large or small the messages are.
    history = np.empty((2, 1 + (_MEMORY if size < _HUGE else _MEMORY_IF_HUGE), size))
    gram = np.empty((2 * _MEMORY + 1, _MEMORY))
    origin, fallback = np.empty(size, current.dtype), np.empty(size, current.dtype)
    copy(origin, current)
    one = from_double(current[0], 1.0)
    held, stride, stale = -1, 1, 0
    radius = 2.0
    accepted = best = math.inf
    while True:
        norm = _record(history, held, origin, updated)
        held += 1
        stale = 0 if norm < best / 2 else stale + 1
        best = norm if stale == 0 else best
        if held > 1 and not norm <= _TOLERATED * accepted:
            # The jump made things worse: take the plain steps from before it, and jump less far.
            copy(current, fallback)
            held, radius = -1, max(radius / 4, 1e-3)
        elif stale > _STALL:
            # Put more plain steps between jumps. They clear what a jump disturbs, and leave just the slow directions.
            copy(current, updated)
            held, stride, stale, radius, best = -1, min(2 * stride, _LONGEST_STRIDE), 0, 2.0, math.inf
        else:
            accepted = norm
            copy(fallback, updated)
            if _extrapolate(history, gram, held, radius):
                radius = min(2 * radius, 1e6 if is_wide(one) else 16.0)
            move, residual = history[1, -1], history[0, -1]
            for pair in range(size):
                current[pair] = multiply(updated[pair], from_log(one, move[pair]))
                if bias == 0 and greater(current[pair], one):
                    measurement = clusters.neighbours[clusters.twins[messages.nu.size + first + pair]]
                    if clusters.optional[measurement]:  # the contraction proof needs nu <= 1
                        current[pair], move[pair] = one, -log_of(updated[pair])
                move[pair] += residual[pair]
        copy(origin, current)
        for plain in range(stride):
            if plain:
                copy(current, updated)
            step = update(clusters, cluster, messages, bias)
            count += 1
            if step <= goal or count >= most or spend(meter, cost + 40 * size // stride):
                return step, count


@leaf
def _record(history: Floats, held: int, current: Floats, updated: Floats) -> float:
    """Store the new residual and, unless `held` is -1, what changed since the last. Returns its Euclidean norm."""
    row = max(held, 0) % (history.shape[1] - 1)
    changes, updates = history[0, row], history[1, row]
    residual, move = history[0, -1], history[1, -1]
    squares = 0.0
    for pair in range(current.size):
        value = log_of(divide(updated[pair], current[pair]))
        if held >= 0:
            changes[pair] = value - residual[pair]
            updates[pair] = changes[pair] + move[pair]
        residual[pair] = value
        squares += value * value
    return math.sqrt(squares)


@leaf
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for index in range(one.size):
        total = add(total, multiply(one[index], other[index]))
    return total


@leaf
def _extrapolate(history: Floats, gram: Floats, held: int, radius: float) -> bool:
    """Write the move beyond the plain step, at most `radius` long. Returns whether it had to be shortened."""
    move, residual = history[1, -1], history[0, -1]
    memory = history.shape[1] - 1
    depth, newest = min(held, memory), (held - 1) % memory
    system, shares = gram[_MEMORY : 2 * _MEMORY], gram[2 * _MEMORY]
    for row in range(depth):
        gram[row, newest] = gram[newest, row] = _dot(history[0, row], history[0, newest])
        shares[row] = _dot(history[0, row], residual)
    for row in range(depth):
        for column in range(depth):
            system[row, column] = gram[row, column]
        system[row, row] = gram[row, row] * (1 + 1e-10) + 1e-200

    # Least squares by the normal equations, which the ridge above keeps positive definite.
    for pivot in range(depth):
        for row in range(depth):
            if row != pivot:
                factor = system[row, pivot] / system[pivot, pivot]
                shares[row] -= factor * shares[pivot]
                for column in range(depth):
                    system[row, column] -= factor * system[pivot, column]
    for pair in range(move.size):
        move[pair] = 0.0
    for row in range(depth):
        share, updates = shares[row] / system[row, row], history[1, row]
        if math.isfinite(share):
            for pair in range(move.size):
                move[pair] -= share * updates[pair]

    longest = 0.0
    for pair in range(move.size):
        longest = max(longest, abs(move[pair]))
    factor = min(1.0, radius / longest)
    progress = _dot(move, residual) + _dot(residual, residual)
    if progress < 0:
        factor = -factor  # far from the fixed point a secant can point backwards; the plain step never does
    for pair in range(move.size):
        move[pair] = move[pair] * factor if math.isfinite(progress) else 0.0
    return longest > radius
