"""Solve eight patches at once, one in each lane.

A *column* is a measurement: a row for its clutter weight, and one for each neighbour's weight. A *table* has an entry
for each subset of the neighbours: the weight of the ways in which just those have made their choice, among the columns
so far. Each neighbour's weights are scaled to sum to 1 and no clutter weight is above 1, so no entry of a table exceeds
`_START`.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from assocd.core.arrays import signed
from assocd.kernels.jit import leaf
from assocd.kernels.lanes import LANES, load, spread, store
from assocd.solvers.auto.strong import SPARE_ROWS

Singles = NDArray[np.float32]
CLUTTER = 0  # the row of a column that holds its clutter weight
# The factor on every table. It keeps small entries clear of underflow, which on some processors is very slow.
_START = 2.0**60


class Patches(NamedTuple):
    """The columns and tables of eight patches. Each row of a column, and each entry of a table, is eight singles.

    Column 0 holds each neighbour's weight for taking no column. The centre's measurements follow it.
    """

    columns: Singles
    tables: Singles
    stride: int  # the singles in one column
    others: int  # the first column for the measurements that neighbours share, and the centre does not have


@leaf
def _take(tables: Singles, target: int, source: int, size: int, columns: Singles, column: int) -> None:
    """Add one column to a table over `size` neighbours. `target`, `source` and `column` are offsets, in singles.

    target[S] = clutter * source[S] + the sum over b in S of weight[b] * source[S - b]. The target may be the source.
    """
    rows = column + SPARE_ROWS * LANES
    clutter, first, second = load(columns, column), load(columns, rows), load(columns, rows + LANES)
    for block in range((1 << size - 2) - 1, -1, -1):
        at = source + 4 * LANES * block
        none, low = load(tables, at), load(tables, at + LANES)
        high, both = load(tables, at + 2 * LANES), load(tables, at + 3 * LANES)
        both = clutter * both + first * high + second * low
        none, low, high = clutter * none, clutter * low + first * none, clutter * high + second * none
        bits = block
        while bits:
            weight = load(columns, rows + LANES * (2 + trailing_zeros(bits)))
            without, bits = at - 4 * LANES * (bits & -bits), bits & (bits - 1)
            none, low = none + weight * load(tables, without), low + weight * load(tables, without + LANES)
            high = high + weight * load(tables, without + 2 * LANES)
            both = both + weight * load(tables, without + 3 * LANES)
        at += target - source
        store(tables, at, none)
        store(tables, at + LANES, low)
        store(tables, at + 2 * LANES, high)
        store(tables, at + 3 * LANES, both)


@leaf
def solve_lanes(patches: Patches, size: int, own: int, shared: int, weights: Singles) -> None:
    """Sum eight patches of `size` neighbours, which have `own` columns of the centre and `shared` other columns.

    Fills `weights` (1 + own, LANES), which is flat. Row 0 gets the total weight of the neighbours' joint events, and
    row k the same without the centre's column k. Both carry the factor `_START` squared. The columns are left blank.
    """
    columns, tables, stride, others = patches
    full, zero, one = LANES << size, spread(tables, 0.0), spread(tables, 1.0)
    spans = (0, (1 + own) * stride), (others * stride, (others + shared) * stride)
    store(tables, full, spread(tables, _START))
    for bit in range(size):
        row, total = (SPARE_ROWS + bit) * LANES, zero
        for first, last in spans:
            for column in range(first, last, stride):
                total = total + load(columns, column + row)
        total = one / total
        for first, last in spans:
            for column in range(first, last, stride):
                store(columns, column + row, total * load(columns, column + row))
        half, alone = LANES << bit, load(columns, row)
        for subset in range(full, full + half, LANES):
            store(tables, subset + half, alone * load(tables, subset))

    for column in range(others, others + shared):
        _take(tables, full, full, size, columns, column * stride)
    for column in range(1, 1 + own):
        _take(tables, (column + 1) * full, column * full, size, columns, column * stride)
    store(weights, 0, load(tables, (own + 2) * full - LANES) * spread(tables, _START))
    for subset in range(0, full, LANES):
        store(tables, subset, zero)
    store(tables, 0, spread(tables, _START))
    for column in range(own, 0, -1):
        even = odd = zero
        last = (column + 1) * full - LANES
        for subset in range(0, full, 2 * LANES):
            even = even + load(tables, subset) * load(tables, last - subset)
            odd = odd + load(tables, subset + LANES) * load(tables, last - subset - LANES)
        store(weights, column * LANES, even + odd)
        if column > 1:
            _take(tables, signed(0), signed(0), size, columns, column * stride)
    for first, last in spans:
        blank_columns(columns, first, last, stride)


@leaf
def blank_columns(columns: Singles, first: int, last: int, stride: int) -> None:
    """Reset the columns from the offset `first` up to `last`, so that a patch need not fill them all.

    A blank column changes no table. In a blank column 0, every neighbour has the weight 1 for taking no column.
    """
    for column in range(first, last, stride):
        value = spread(columns, 0.0 if column else 1.0)
        store(columns, column + CLUTTER, spread(columns, 1.0))
        for row in range(column + LANES, column + stride, LANES):
            store(columns, row, value)
