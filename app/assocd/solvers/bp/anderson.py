"""Search for the fixed point of BP's update: plain updates while they are quick, then Anderson acceleration.

Acceleration works on the logarithms of the messages nu. The *residual* is the change that plain updates make to them. A
*jump* goes on to the point at which the last few residuals predict the smallest one. It has three safeguards: its
length is limited to a trust radius, it is undone if the residual leaps, and more and more plain updates are put between
jumps while progress stalls.

No bound depends on any of this, since the certificates hold after one plain update from any point.

A *step* is the distance by which one update moves nu. The arguments `slices`, `messages` and `bias` are passed on to
`messages.send`.
"""

import math

import numpy as np

from assocd.core.arrays import Floats, Integers, Number, signed
from assocd.core.budget import STOP
from assocd.kernels.jit import allocating_leaf, leaf
from assocd.kernels.meter import spend
from assocd.kernels.wide import add, divide, from_double, from_log, greater, is_wide, log_of, multiply, to_double
from assocd.solvers.bp.messages import Messages, copy, send
from assocd.solvers.bp.slices import Slices

_MEMORY = 10  # past jumps that are remembered. Each takes 16 bytes a pair
_HUGE, _MEMORY_IF_HUGE = 1_000_000, 4  # from this many pairs on, only this many jumps are remembered
PATIENCE = 60.0  # plain updates go on while they are predicted to reach the goal within this many more
_CHECK_EVERY = 4  # updates between two such predictions
_LEAST = 10  # updates that `step_plainly` may make even when the time is up
_STALL = 15  # jumps without halving the residual, after which progress counts as stalled
_LONGEST_STRIDE = 64  # the most plain updates between two jumps
_TOLERATED = 30  # a jump that raises the residual by more than this factor is undone
_JUMP = 20  # operations of a jump, for each message


@leaf
def step_plainly(
    slices: Slices, messages: Messages, bias: float, goal: float, max_updates: int, patience: float, meter: Integers
) -> tuple[float, int, bool]:
    """Make plain updates until a step is at most `goal`, or `max_updates` times.

    Returns the last step, the number of updates made, and whether it gave up early because the goal was predicted to be
    more than `patience` updates away.
    """
    cost, count, earlier = messages.sent.size * (8 if is_wide(messages.sent[0]) else 1) + 50, 0, math.inf
    while True:
        step = send(slices, messages, signed(2), bias)
        count += 1
        is_late = spend(meter, cost)
        if (is_late and (count >= _LEAST or meter[STOP])) or step <= goal or count >= max_updates:
            return step, count, False
        if count % _CHECK_EVERY == 0 and not is_late:
            if _CHECK_EVERY * math.log(step / goal) / patience > max(math.log(earlier / step), 0.0):
                return step, count, True
            earlier = step


@allocating_leaf
def search(
    slices: Slices, messages: Messages, bias: float, goal: float, max_updates: int, meter: Integers
) -> tuple[float, int]:
    """Update and jump until a step is at most `goal`, or `max_updates` updates are made.

    Returns the last step and the number of updates made. The last change to `messages` is always a plain update.
    """
    step, count, slow = step_plainly(slices, messages, bias, goal, max_updates, PATIENCE, meter)
    if not slow:
        return step, count
    first = messages.psi.size
    nu = messages.sent[first:]
    size = nu.size
    # history[0, k] is how the residual changed over remembered jump k, and history[0, -1] is the latest residual.
    # history[1, k] is how the updated messages changed over that jump, and history[1, -1] is the latest move.
    # All are log ratios, so that they keep their precision however large or small the messages are.
    history = np.empty((2, 1 + (_MEMORY if size < _HUGE else _MEMORY_IF_HUGE), size))
    gram = np.empty((2 * _MEMORY + 1, _MEMORY))
    origin, fallback = np.empty(size, nu.dtype), np.empty(size, nu.dtype)
    one = from_double(nu[0], 1.0)
    held, stride, stale = signed(-1), 1, 0
    radius = 2.0
    accepted = best = math.inf
    while True:
        copy(origin, nu)
        step, used, _ = step_plainly(slices, messages, bias, goal, min(stride, max_updates - count), math.inf, meter)
        count += used
        if step <= goal or count >= max_updates or spend(meter, _JUMP * size):
            return step, count
        norm = _record(history, held, origin, nu)
        held += 1
        stale = 0 if norm < best / 2 else stale + 1
        best = norm if stale == 0 else best
        if held > 1 and not norm <= _TOLERATED * accepted:
            # The jump made things worse: take the plain steps from before it, and jump less far.
            copy(nu, fallback)
            held, radius = -1, max(radius / 4, 1e-3)
        elif stale > _STALL:
            # Put more plain steps between jumps. They clear what a jump disturbs, and leave just the slow directions.
            held, stride, stale, radius, best = -1, min(2 * stride, _LONGEST_STRIDE), 0, 2.0, math.inf
        else:
            accepted = norm
            copy(fallback, nu)
            if _extrapolate(history, gram, held, radius):
                radius = min(2 * radius, 1e6 if is_wide(one) else 16.0)
            move, residual = history[1, -1], history[0, -1]
            for index in range(slices.middle, slices.end):
                capped = bias == 0 and slices.optional[index]  # the contraction proof needs nu <= 1
                for slot in range(slices.offsets[index] - first, slices.offsets[index + 1] - first):
                    nu[slot] = multiply(fallback[slot], _exp(one, move[slot]))
                    if capped and greater(nu[slot], one):
                        nu[slot], move[slot] = one, -log_of(fallback[slot])
                    move[slot] += residual[slot]


@leaf
def _log(ratio: Number) -> float:
    """The logarithm of `ratio`. Most ratios are near 1, where a short series is several times quicker than libm."""
    near = to_double(ratio)
    if not 0.8 < near < 1.25:
        return float(log_of(ratio))
    odd = (near - 1) / (near + 1)
    even = odd * odd
    return float(odd * (2 + even * (2 / 3 + even * (2 / 5 + even * (2 / 7)))))


@leaf
def _exp(like: Number, log: float) -> Number:
    """exp(`log`) in the number type of `like`, by a quick rational approximation where `log` is near 0."""
    if not abs(log) < 0.2:
        return from_log(like, log)
    even, odd = 1 + log * log * 0.1, log * (0.5 + log * log * (1 / 120))
    return from_double(like, (even + odd) / (even - odd))


@leaf
def _record(history: Floats, held: int, current: Floats, updated: Floats) -> float:
    """Store in `history` the residual log(`updated` / `current`), and return its Euclidean norm.

    `held` counts the changes that were stored before. One more is stored, over the oldest, unless `held` is -1, which
    means that there is no earlier residual to compare with.
    """
    row = max(held, 0) % (history.shape[1] - 1)
    changes, updates = history[0, row], history[1, row]
    residual, move = history[0, -1], history[1, -1]
    squares = 0.0
    for pair in range(current.size):
        value = _log(divide(updated[pair], current[pair]))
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
    """Write the jump beyond the plain update to `history[1, -1]`. Returns whether it was shortened to `radius`.

    `held` counts the changes stored in `history`. The first `_MEMORY` rows of `gram` keep the dot products of the
    residual's changes from call to call, and its other rows are working space.
    """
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

    bits = 0  # non-negative doubles are ordered as their bits are, and a maximum of integers is vectorised
    for pair in range(move.size):
        bits = max(bits, signed(np.float64(abs(move[pair])).view(np.int64)))
    longest = float(np.int64(bits).view(np.float64))
    factor = min(1.0, radius / longest)
    progress = _dot(move, residual) + _dot(residual, residual)
    if progress < 0:
        factor = -factor  # far from the fixed point a secant can point backwards; the plain step never does
    for pair in range(move.size):
        move[pair] = move[pair] * factor if math.isfinite(progress) else 0.0
    return longest > radius
