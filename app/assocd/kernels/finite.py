"""A test for NaN and infinity that is quick on arrays of any size."""

from assocd.core.arrays import Floats
from assocd.kernels.jit import kernel, summing_leaf


@kernel
def all_finite(values: Floats) -> bool:
    return _sum_of_zeros(values) == 0


@summing_leaf
def _sum_of_zeros(values: Floats) -> float:
    """0 times a value is 0, unless that is infinite or NaN. A sum is far quicker than a test of each."""
    total = 0.0
    for index in range(values.size):
        total += 0.0 * values[index]
    return total
