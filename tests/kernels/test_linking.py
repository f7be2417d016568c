import sys
import weakref

import numpy as np

from assocd.kernels.jit import kernel


@kernel
def _tails(groups):
    return 1, groups[0][1:]


@kernel
def _sum_of_doubled_tail(groups):
    return (2 * _tails(groups)[1]).sum()


def test_a_view_that_a_kernel_returns_keeps_its_array_alive():
    values = np.arange(5.0)
    watch, tail = weakref.ref(values), _tails((values,))[1]
    del values
    assert watch() is not None
    assert tail.tolist() == [1, 2, 3, 4]
    del tail
    assert watch() is None


def test_a_borrowed_array_is_neither_kept_nor_freed():
    values = np.arange(5.0)
    before = sys.getrefcount(values)
    assert [_sum_of_doubled_tail((values,)) for _ in range(3)] == [20] * 3
    assert sys.getrefcount(values) == before
