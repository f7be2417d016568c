"""The check that every answer passes before it leaves: all its numbers are finite."""

import math

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.errors import InvalidProblemError
from assocd.core.result import Result
from assocd.kernels.jit import kernel, summing_leaf


def check_finite(result: Result, probabilities: Floats) -> None:
    """Refuse an answer that holds a NaN or an infinity.

    `probabilities` are those of its pairs or hypotheses. They stand for `marginals`, which may be far larger.
    """
    if not _all_finite(probabilities):
        raise _refusal("probabilities")
    for name, value in vars(result).items():
        if type(value) is np.ndarray:
            if name != "marginals" and not _all_finite(value.ravel()):
                raise _refusal(name)
        elif isinstance(value, float) and not math.isfinite(value):
            raise _refusal(name)


def _refusal(name: str) -> InvalidProblemError:
    return InvalidProblemError.at(
        "/method",
        f"on this problem the method's arithmetic went out of range, and left {name} without a finite value; "
        'use another method, such as "exact" or "sample", or narrow the range of the weights and units',
    )


@kernel
def _all_finite(values: Floats) -> bool:
    return _sum_of_zeros(values) == 0


@summing_leaf
def _sum_of_zeros(values: Floats) -> float:
    """0 times a value is 0, unless that is infinite or NaN. A sum is far quicker than a test of each."""
    total = 0.0
    for index in range(values.size):
        total += 0.0 * values[index]
    return total
