"""Search for the fixed point of BP's update: plain steps while they are quick, then Anderson acceleration.

Nothing here needs to be right for the answer to be: the certificates hold after one plain step from any point.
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

_MEMORY = 10
_HUGE, _MEMORY_IF_HUGE = 1_000_000, 4  # pairs; the history takes 16 bytes a pair for each jump remembered
# Plain steps go on while they are predicted to finish within this many more.
PATIENCE = 60.0
_CHECK_EVERY = 4
_LEAST = 10  # steps, even when the time is up
_STALL = 15  # jumps without halving the residual
_LONGEST_STRIDE = 64
_TOLERATED = 30  # how much a jump may raise the residual
_JUMP = 20  # operations for each message


@leaf
def step_plainly(
    slices: Slices, messages: Messages, bias: float, goal: float, max_updates: int, patience: float, meter: Integers
) -> tuple[float, int, bool]:
    """As `search`, but gives up, and says so, once the goal is predicted to be more than `patience` steps away."""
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
    """Update until a step is at most `goal`, or `max_updates` times. Returns the last step, and the updates made."""
    step, count, slow = step_plainly(slices, messages, bias, goal, max_updates, PATIENCE, meter)
    if not slow:
        return step, count
    first = messages.psi.size
    nu = messages.sent[first:]
    size = nu.size
    # history[0] holds changes of the residual and then the last residual; history[1], of the update and the last move.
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
    """Most ratios are near 1, where a short series is several times quicker than the library. So is the next."""
    near = to_double(ratio)
    if not 0.8 < near < 1.25:
        return float(log_of(ratio))
    odd = (near - 1) / (near + 1)
    even = odd * odd
    return float(odd * (2 + even * (2 / 3 + even * (2 / 5 + even * (2 / 7)))))


@leaf
def _exp(like: Number, log: float) -> Number:
    if not abs(log) < 0.2:
        return from_log(like, log)
    even, odd = 1 + log * log * 0.1, log * (0.5 + log * log * (1 / 120))
    return from_double(like, (even + odd) / (even - odd))


@leaf
def _record(history: Floats, held: int, current: Floats, updated: Floats) -> float:
    """Store the new residual and, unless `held` is -1, what changed since the last. Returns its Euclidean norm."""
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
