"""Number 64-bit hashes in the order that they are first met, with a table that the caller provides."""

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Indices, signed
from assocd.kernels.jit import leaf


@leaf
def clear_table(table: Indices, max_keys: int) -> int:
    """Make room for so many keys, which takes up to 6 * max_keys + 4 places. Returns the table's mask."""
    mask = 3
    while mask < 3 * max_keys:
        mask = 2 * mask + 1
    for place in range(mask + 1):
        table[place] = -1
    return mask


@leaf
def number_key(table: Indices, mask: int, keys: NDArray[np.uint64], key: np.uint64, count: int) -> int:
    """The key's place in `keys`. That is `count`, their number so far, if it is new."""
    place = signed(key) & mask
    while table[place] >= 0 and keys[table[place]] != key:
        place = (place + 1) & mask
    if table[place] < 0:
        table[place], keys[count] = count, key
    return signed(table[place])
