"""BP's first certificate: how far a step leaves the messages from the fixed point, and how many updates suffice.

The distance between two sets of messages is their largest absolute log ratio, and a *step* is the distance by which one
update moves them. `track_weight` is W_*, the largest sum of one track's normalised weights, and `measurement_weight` is
W^*, the same for a measurement. `rounding` is a distance that bounds the rounding error of one update.

Let alpha(L, c) = log((1 + c L) / (1 + c)) / log L. Lemmas 2 and 3 of Williams and Lau (2014) show that, for messages
nu <= 1 that are at most s apart, an update shrinks distances by the factor

    a = alpha(exp(s), W_*) alpha(exp(s), W^*) < 1

If the computed step is d, the true one is at most s = d + rounding. All later steps are smaller, so they sum to at most
s a / (1 - a), and the updated messages are within this distance of the fixed point:

    e = rounding + s a / (1 - a)

If nu is within e of the fixed point then so is mu, since neither half of the update expands distances. A belief is one
message over a sum of messages, so it is within a factor exp(2 e) of its value at the fixed point, and hence within
exp(2 e) - 1 of it. That holds for tracks and for measurements.

1 - a is about 1 / W_* + 1 / W^*. So this certificate fails once W nears 1e11, or is infinite because a miss or clutter
weight is 0, and the bracket of `propagation` takes over.

`gap`, `distance_after_step` and `deviation_at` take numbers or arrays.
"""

import math
from typing import Any

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend

ROUNDOFF = 2.0**-53  # the largest relative error of one rounding in doubles
MAX_COMPUTABLE = 10**6  # iterations, past which the computable bound is not given
_SINGLE_STEPS = 200  # iterations that the computable bound follows one by one, before it takes strides
_DRIFT = 0.01  # about the fraction by which the rate of contraction may change within a stride
# A safety factor that covers the rounding of these formulas, and that of W, which is a sum of at most 2**31 terms.
_MARGIN = 1 + 2.0**-20
_ITERATION = 80  # operations for one iteration or stride of the computable bound


@leaf
def gap(distance: Any, max_weight: Any) -> Any:
    """1 - alpha(exp(`distance`), `max_weight`), in a form that does not cancel."""
    return -np.log1p(np.expm1(-distance) / (1 + max_weight)) / distance


@leaf
def distance_after_step(step: Any, rounding: Any, track_weight: Any, measurement_weight: Any) -> Any:
    """Bound the distance from the fixed point after an update that moved the messages by `step`."""
    step = step + rounding
    first, second = gap(step, track_weight), gap(step, measurement_weight)
    both = np.minimum(first + second - first * second, 1.0) / _MARGIN
    return rounding + step * (1 - both) / np.maximum(both, 1e-290)


@leaf
def deviation_at(distance: Any, rounding: Any) -> Any:
    """Bound the deviation of every belief, when the messages are within `distance` of the fixed point.

    The bound is exp(2 (distance + rounding)) - 1, or 1 if that is less.
    """
    return np.minimum(np.expm1(2 * np.minimum(distance + rounding, 1.0)) * _MARGIN, 1.0)


@leaf
def step_for(tolerance: float, rounding: float, track_weight: float, measurement_weight: float) -> float:
    """The step at which to stop, to certify a deviation of `tolerance`. It is not positive if no step would do."""
    distance = 0.999 * math.log1p(min(tolerance, 0.5)) / 2 - 2 * rounding
    if distance <= 0:
        return 0.0
    first, second = gap(distance, track_weight), gap(distance, measurement_weight)
    both = first + second - first * second
    return float(distance * min(both / (1 - min(both, 0.5)), 1.0) - rounding)


@kernel
def iteration_bounds(max_weights: Floats, tolerance: float, meter: Integers) -> Floats:
    """Bound in advance the iterations after which plain BP is within `tolerance` of its fixed point.

    After one iteration the messages are within l = log(1 + W_*) of the fixed point, and they must come within
    g = log(1 + tolerance) / 2.

    - The closed-form bound is the least k with (alpha(1 + W_*, W_*) alpha(1 + W_*, W^*))^(k - 1) l <= g.
    - The computable bound shrinks l by alpha(exp(l), W_*) and then by alpha(exp(l), W^*) in each iteration, until
      l <= g. Past `_SINGLE_STEPS` iterations it takes strides, which can add up to 1% to it.

    `max_weights` is (2, C): each cluster's W_*, and its W^*. Returns (2, C): each cluster's closed-form bound, and its
    computable bound. NaN means that there is none.
    """
    bounds = np.empty(max_weights.shape)
    goal = math.log1p(tolerance) / 2
    for cluster in range(max_weights.shape[1]):
        track_weight, measurement_weight = max_weights[0, cluster], max_weights[1, cluster]
        distance = math.log1p(track_weight)
        bounds[0, cluster] = bounds[1, cluster] = 1.0 if distance <= goal else math.nan
        if distance <= goal or distance == math.inf:
            continue
        closed_form = np.ceil(math.log(distance / goal) / _rate(distance, track_weight, measurement_weight))
        bounds[0, cluster] = 1 + max(closed_form, 1.0)

        count, rate = 1.0, 0.0
        while distance > goal and count <= MAX_COMPUTABLE:
            if spend(meter, _ITERATION):
                return bounds
            stride = 1.0
            if count > _SINGLE_STEPS:
                # The factor only falls, so holding it for many steps errs on the safe side, by about half of _DRIFT.
                rate = _rate(distance, track_weight, measurement_weight)
                stride = np.floor(min(_DRIFT / min(distance, 1.0), math.log(distance / goal)) / rate)
            if stride > 1:
                distance *= math.exp(-stride * rate)
            else:
                distance *= 1 - gap(distance, track_weight)
                distance *= 1 - gap(max(distance, 1e-300), measurement_weight)
            count += max(stride, 1.0)
        if count <= MAX_COMPUTABLE:
            bounds[1, cluster] = count
    return bounds


@leaf
def _rate(distance: float, track_weight: float, measurement_weight: float) -> float:
    """Minus the log of a whole update's contraction factor."""
    return -math.log1p(-gap(distance, track_weight)) - math.log1p(-gap(distance, measurement_weight))
