"""Check weights on each scale. Costs become logarithms here, so nothing later knows of them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.errors import InvalidProblemError
from assocd.inputs.arguments import PROBLEM
from assocd.inputs.numbers import as_doubles, read_array, refuse_where
from assocd.inputs.reading import Fields, Side, is_bare
from assocd.kernels.jit import kernel
from assocd.kernels.wide import MAX_LOG


class Scale(NamedTuple):
    """One value of `scale`: how the caller writes weights."""

    name: str
    log: bool  # whether `convert` gives logarithms
    zero: str  # how weight 0 is written

    def convert(self, given: Floats) -> Floats:
        """Negate costs, and leave other numbers as they are. That converts to a `Problem`'s weights, and also back."""
        return 0.0 - given if self is COST else given


LINEAR, LOG, COST = Scale("linear", False, "0"), Scale("log", True, "-Infinity"), Scale("cost", True, "Infinity")

_BY_NAME = {scale.name: scale for scale in (LINEAR, LOG, COST)}
_IF_COSTS = 'if these are costs, set scale: "cost"'
# Weight 1, plain and as a logarithm. A problem is never written to, so small ones share these.
_UNITS = np.ones(4096), np.zeros(4096)


def read_scale(fields: Fields) -> Scale:
    return _BY_NAME[PROBLEM.read(fields, "", "scale")]


def read_own_weights(fields: Fields, side: Side, count: int, scale: Scale) -> Floats:
    """Read the `count` miss or clutter weights, as `side` says. Each weighs 1 if the request has none."""
    if side.weights not in fields:
        units = _UNITS[scale.log]
        return units[:count] if count <= units.size else np.full(count, units[0])
    if not is_bare(given := fields[side.weights]):
        return read_weights(given, scale, "/" + side.weights)
    number = as_doubles(given, 0, "/" + side.weights)
    if count_positive(weight := scale.convert(number.reshape(1).copy()), scale.log) < 0:
        refuse_weights(number, scale, "/" + side.weights)
    return weight.repeat(count)


def read_weights(value: Any, scale: Scale, pointer: str) -> Floats:
    """Check a list of weights, and return it as logarithms if `scale.log`."""
    given = read_array(value, 1, pointer)
    weights = scale.convert(given)
    if count_positive(weights, scale.log) < 0:
        refuse_weights(given, scale, pointer)
    return weights


@kernel
def count_positive(weights: Floats, log_scale: bool) -> int:
    """The number of weights above 0, or -1 if any entry is not a weight."""
    nothing, highest = (-math.inf, MAX_LOG) if log_scale else (0.0, 1.7976931348623157e308)
    positive = legal = 0
    for index in range(weights.size):
        positive += weights[index] > nothing
        legal += (weights[index] >= nothing) & (weights[index] <= highest)
    return positive if legal == weights.size else -1


def refuse_weights(given: Floats, scale: Scale, pointer: str) -> None:
    """Raise the error that says why `count_positive` returned -1, quoting the caller's own numbers."""
    rules = [(np.isnan(given), "is not a weight; check the likelihood that produced it")]
    if scale is COST:
        rules = [
            (np.isnan(given), "is not a cost; check what produced it, and write Infinity for a forbidden pair"),
            (given == -math.inf, 'is not a cost, where Infinity forbids; if these are logarithms, set scale: "log"'),
            (given < -MAX_LOG, f"is below {-MAX_LOG:g}, the lowest cost; rescale the costs"),
        ]
    elif scale is LOG:
        rules += [
            (given == math.inf, f"is not a weight; {_IF_COSTS}, or else check what produced it"),
            (given > MAX_LOG, f"is above {MAX_LOG:g}, the largest log weight; is the scale linear, or cost?"),
        ]
    else:
        rules += [
            (given == math.inf, f'is not a weight; {_IF_COSTS}, or else send large weights with scale: "log"'),
            (given < 0, 'is negative; if these are logarithms, set scale: "log"'),
        ]
    for wrong, rule in rules:
        refuse_where(wrong, given, pointer, rule)


def drop_vanishing(arrays: Sequence[Floats], nodes: int, scale: Scale) -> Sequence[Floats]:
    """Replace log weights below -MAX_LOG, such as -1e300, by the minus infinity that they stand in for.

    `nodes` is n + m, which bounds the number of weights in an event. The request is refused if the other weights are so
    large that an event with such a stand-in could still matter.
    """
    if all(array.min(initial=0) >= -MAX_LOG for array in arrays):
        return arrays
    logs = np.concatenate(arrays)
    vanishing = logs < -MAX_LOG
    if logs[vanishing].max() > -(2 * nodes * np.abs(logs[~vanishing]).max(initial=0) + 800):
        far = f"costs above {MAX_LOG:g}" if scale is COST else f"log weights below {-MAX_LOG:g}"
        raise InvalidProblemError.at(
            "/scale",
            f"{far} count as weight 0, but here others are so large that this could change "
            f"the answer; write {scale.zero} for weight 0, and rescale the rest",
        )
    return [np.where(array < -MAX_LOG, -math.inf, array) for array in arrays]
