"""Operations on the tables of the exact sweep, which have an entry for each subset of the open columns.

An entry's index has one bit for each column. All tables lie in one flat array, `cells`, and arguments such as `target`
and `source` are their offsets in it. `size` is a table's number of entries, and `stride` is the value of one bit.
"""

from assocd.core.arrays import Number, Numbers, unsigned
from assocd.kernels.jit import leaf
from assocd.kernels.wide import add, from_double, multiply

# Runs shorter than this are not worth a vector loop each: one loop over the whole table masks the other half out.
_SHORT = 32


@leaf
def _without(index: int, stride: int) -> int:
    """The `index`th subset that lacks the bit of value `stride`."""
    return index + (index & -stride)


@leaf
def fill(cells: Numbers, target: int, size: int, value: Number) -> None:
    for index in range(size):
        cells[unsigned(target + index)] = value


@leaf
def scale(cells: Numbers, target: int, source: int, size: int, factor: Number) -> None:
    """target = factor * source"""
    for index in range(size):
        cells[unsigned(target + index)] = multiply(factor, cells[unsigned(source + index)])


@leaf
def accumulate(cells: Numbers, target: int, source: int, size: int, factor: Number) -> None:
    """target += factor * source"""
    for index in range(size):
        cells[unsigned(target + index)] = add(
            cells[unsigned(target + index)], multiply(factor, cells[unsigned(source + index)])
        )


@leaf
def dot(cells: Numbers, first: int, second: int, size: int) -> Number:
    total = from_double(cells[0], 0.0)
    for index in range(size):
        total = add(total, multiply(cells[unsigned(first + index)], cells[unsigned(second + index)]))
    return total


@leaf
def accumulate_half(cells: Numbers, target: int, source: int, size: int, stride: int, factor: Number) -> None:
    """target += factor * source, over the subsets that lack the bit `stride`.

    Add `stride` to either offset to use the matching subsets that have the bit.
    """
    if stride >= _SHORT:
        for run in range(0, size, 2 * stride):
            accumulate(cells, target + run, source + run, stride, factor)
        return
    zero = from_double(factor, 0.0)
    for subset in range(size - stride):
        term = multiply(zero if subset & stride else factor, cells[unsigned(source + subset)])
        cells[unsigned(target + subset)] = add(cells[unsigned(target + subset)], term)


@leaf
def dot_half(cells: Numbers, first: int, second: int, size: int, stride: int) -> Number:
    """Return the dot product of two tables, over the subsets that lack the bit `stride`."""
    total = from_double(cells[0], 0.0)
    if stride >= _SHORT:
        for run in range(0, size, 2 * stride):
            total = add(total, dot(cells, first + run, second + run, stride))
        return total
    zero = total
    for subset in range(size - stride):
        term = multiply(cells[unsigned(first + subset)], cells[unsigned(second + subset)])
        total = add(total, zero if subset & stride else term)
    return total


@leaf
def fold(cells: Numbers, target: int, source: int, size: int, stride: int, unused: Number) -> None:
    """Sum the bit `stride` out of the table `source`, into a `target` of half its `size`. The two may be the same.

    Subsets that lack the bit are multiplied by `unused`, the weight of that column being left out.
    """
    for index in range(size >> 1):
        subset = source + _without(index, stride)
        cells[unsigned(target + index)] = add(
            multiply(unused, cells[unsigned(subset)]), cells[unsigned(subset + stride)]
        )


@leaf
def unfold(cells: Numbers, table: int, size: int, stride: int, unused: Number) -> None:
    """Apply the transpose of `fold`: put the bit `stride` back into a table, which doubles in place to `size`."""
    for index in range((size >> 1) - 1, -1, -1):
        value = cells[unsigned(table + index)]
        subset = table + _without(index, stride)
        cells[unsigned(subset)], cells[unsigned(subset + stride)] = multiply(unused, value), value
