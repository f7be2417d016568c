"""What the contraction property of BP proves: how far a step leaves from the fixed point, and how many steps suffice.

docs/derivations.md has the proofs. Distances are largest absolute log ratios of messages.
"""

import math
from typing import Any

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend

ROUNDOFF = 2.0**-53
MAX_COMPUTABLE = 10**6
_SINGLE_STEPS = 200
_DRIFT = 0.01
# Covers the rounding of these formulas, and of W: a sum of at most 2**31 terms.
_MARGIN = 1 + 2.0**-20
_ITERATION = 80  # operations


@leaf
def gap(distance: Any, max_weight: Any) -> Any:
    """1 - alpha(exp(distance), W), without cancellation. Takes numbers or arrays, as do the next two."""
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
    """Bound the deviation of every belief, when the messages are within `distance` of the fixed point."""
    return np.minimum(np.expm1(2 * np.minimum(distance + rounding, 1.0)) * _MARGIN, 1.0)


@leaf
def step_for(tolerance: float, rounding: float, track_weight: float, measurement_weight: float) -> float:
    """A step that is small enough to certify the tolerance; not positive if there is none."""
    distance = 0.999 * math.log1p(min(tolerance, 0.5)) / 2 - 2 * rounding
    if distance <= 0:
        return 0.0
    first, second = gap(distance, track_weight), gap(distance, measurement_weight)
    both = first + second - first * second
    return float(distance * min(both / (1 - min(both, 0.5)), 1.0) - rounding)


@kernel
def iteration_bounds(max_weights: Floats, tolerance: float, meter: Integers) -> Floats:
    """The closed-form and the computable bound on plain BP's iterations, as (2, C); NaN where there is none."""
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
