"""What the readers of files with variables share: the limit on their size, and sparse matrices."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from assocd.core.arrays import Numbers
from assocd.core.budget import Budget
from assocd.core.errors import brief
from assocd.core.limits import Limits
from assocd.files.content import FileError
from assocd.files.numerals import read_number

# Each gives an array, a sparse array, a string, a list or a dict. A variable that is not used is not read.
Variables = dict[str, Callable[[], Any]]

PART = 10  # the values that a variable, a field or a cell counts as, for the Python objects that it takes
DEEPEST = 4  # levels of structs and cells in a variable
_DEFAULT_LIMITS = Limits()


class Allowance:
    """The values, and the unpacked bytes, that one file may still give. Each is taken before memory is spent on it."""

    def __init__(self, max_values: int, limits: Limits = _DEFAULT_LIMITS) -> None:
        self.limits, self._max_values, self._left = limits, max_values, max_values
        self.bytes_left = 8 * max_values + (1 << 20)

    def take(self, count: float) -> None:
        if not count <= self._left:
            raise self._passed()
        self._left -= int(count)

    def take_shape(self, shape: tuple[int, ...]) -> None:
        """Take the values of an array. A side of 0 counts as 1, since the other side would still become tracks."""
        if min(shape, default=0) < 0:
            raise FileError(f"has the negative shape {shape}; save it again")
        self.take(math.prod(length or 1 for length in shape))

    def take_pairs(self, count: int) -> None:
        """Check the number of a sparse matrix's entries against `max_pairs`, before its text is read."""
        Budget(self.limits).claim("max_pairs", count, "weights")

    def take_bytes(self, count: int) -> None:
        if count > self.bytes_left:
            raise self._passed()
        self.bytes_left -= count

    def _passed(self) -> FileError:
        return FileError(
            f"holds more than the limit of {self._max_values:,} values (ASSOCD_MAX_BODY_VALUES); "
            "save only what is needed, or raise the limit"
        )


def sparse_matrix(shape: tuple[int, ...], rows: Numbers, columns: Numbers, values: Numbers, first: int = 0) -> Any:
    """Make a COO array from indices that count from `first`. Its shape is left to the limits on tracks."""
    if len(shape) != 2 or not 0 <= min(shape) <= max(shape) < 2**53 or not rows.shape == columns.shape == values.shape:
        raise FileError("holds a sparse matrix whose parts do not fit together; save it again")
    for indices, length, noun in ((rows, shape[0], "row"), (columns, shape[1], "column")):
        wrong = ~((indices >= first) & (indices < length + first) & (indices == np.floor(indices)))
        if wrong.any():
            raise FileError(
                f"entry {wrong.argmax() + 1} is in {noun} {indices[wrong.argmax()]:g}, but there are {length} {noun}s, "
                f"counted from {first}; save it again"
            )
    places = rows.astype(np.int64) - first, columns.astype(np.int64) - first
    return coo_array((values.astype(np.float64), places), shape)


def expand_starts(starts: Numbers, count: int) -> Numbers:
    """The row of each of `count` entries, from where each row starts."""
    lengths: Numbers = np.diff(starts.astype(np.int64))
    if not starts.size or starts[0] != 0 or starts[-1] != count or ((lengths < 0) | (lengths > count)).any():
        raise FileError("holds a sparse matrix whose parts do not fit together; save it again")
    return np.repeat(np.arange(lengths.size), lengths)


def parse_numbers(text: str, count: int) -> Numbers:
    """Exactly `count` numbers between spaces, as programs write them."""
    words = text.split(maxsplit=count)
    if len(words) != count:
        found = "more" if len(words) > count else f"{len(words):,}"
        raise FileError(f"has {found} numbers where its header promises {count:,}; it is cut short or damaged")
    try:
        return np.array(words, np.float64)
    except ValueError:
        pass
    for index, word in enumerate(words):
        value = read_number("nan" if word == "NA" else word, "point")
        if value is None or "," in word:
            raise FileError(f"has {brief(word)} where a number should be; write numbers with a decimal point")
        words[index] = repr(value)
    return np.array(words, np.float64)
