"""Read arrays of numbers, and name the entry at fault."""

import re
import struct
from collections.abc import Iterable, Sequence
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np

from assocd.core.arrays import Flags, Floats, Numbers
from assocd.core.errors import MAX_FAULTS, Fault, InvalidProblemError, brief
from assocd.core.scalars import unreadable
from assocd.inputs.arguments import IF_UNMEASURED

_SHAPES = {1: "a list of numbers", 2: "a list of rows of numbers", 3: "a list of matrices"}
_DOUBLE = np.dtype(np.float64)
_IN_A_MEASUREMENT = re.compile(r"/(gaussian|multisensor/sensors/\d+)/measurements/")
_DEEPEST = 10  # the most levels of nesting that are followed


def read_array(value: Any, dimensions: int, pointer: str) -> Floats:
    """Return `value` as a contiguous, writable array of doubles with that many `dimensions`."""
    if is_ready(value, dimensions):
        return value  # type: ignore[no-any-return]
    return with_dimensions(as_doubles(value, dimensions, pointer), dimensions, pointer)


def read_list(value: Any, pointer: str) -> Floats:
    """As `read_array` with one dimension, but a bare number is a list of one."""
    return with_dimensions(np.atleast_1d(as_doubles(value, 1, pointer)), 1, pointer)


def is_ready(value: Any, dimensions: int) -> bool:
    """Whether `value` is already what `read_array` would return."""
    return type(value) is np.ndarray and value.dtype == _DOUBLE and value.ndim == dimensions and value.flags.carray


def as_doubles(value: Any, dimensions: int, pointer: str) -> Floats:
    """Convert `value` to doubles, in the shape that it has. The expected `dimensions` guide parsing and errors."""
    if type(value) is np.ndarray and value.dtype == _DOUBLE:
        return value
    if type(value) is list and value and (packed := _pack(value, dimensions)) is not None:
        return packed
    if any(isinstance(part, np.ma.MaskedArray) for part in (value if isinstance(value, list | tuple) else [value])):
        raise InvalidProblemError.at(pointer, "is a masked array; fill the masked entries first")
    try:
        return _convert(value, dimensions, pointer)
    except (InvalidProblemError, MemoryError):
        raise
    except Exception as error:
        raise unreadable(value, error, pointer) from error


def length_of(value: Any, pointer: str) -> int | None:
    """The length of a list of numbers, which may be a row or a column; None for one number.

    A plain list is measured without converting its entries.
    """
    if type(value) is list and (len(value) != 1 or not hasattr(value[0], "shape")):
        return len(value[0] if len(value) == 1 and isinstance(value[0], list | tuple) else value)
    numbers = as_doubles(value, 1, pointer)
    if numbers.ndim == 1:
        return numbers.size
    return with_dimensions(numbers, 1, pointer).size if numbers.ndim else None


def with_dimensions(array: Floats, dimensions: int, pointer: str) -> Floats:
    """Reshape `array` to that many `dimensions` and make it contiguous, or refuse it.

    An empty list fits any number of dimensions, a list may be a row or a column, and an entry may be a list of one.
    """
    if array.ndim != dimensions:
        if not array.size and array.ndim < dimensions:
            array = array.reshape(array.shape + (0,) * (dimensions - array.ndim))
        elif dimensions == 1 and array.size in array.shape[:2]:
            array = array.reshape(-1)
        elif set(array.shape[dimensions:]) == {1}:
            array = array.reshape(array.shape[:dimensions])
        else:
            found = _SHAPES.get(array.ndim, "a single number" if array.ndim == 0 else f"{array.ndim} levels of lists")
            raise InvalidProblemError.at(pointer, f"must be {_SHAPES[dimensions]}, not {found}")
    # Any other memory layout would make Numba compile each kernel again.
    return array if array.flags.carray else np.array(array, order="C")


def refuse_where(wrong: Flags, values: Numbers, pointer: str, rule: str) -> None:
    """Raise if any entry is marked as wrong. `rule` follows the entry's value, as in "-1.0 is not a probability"."""
    if not wrong.any():
        return
    faults = [
        Fault("/".join([pointer, *map(str, np.unravel_index(index, wrong.shape))]), f"{values.flat[index]} {rule}")
        for index in np.flatnonzero(wrong)[:MAX_FAULTS]
    ]
    others = int(np.count_nonzero(wrong)) - 1
    more = f" ({others:,} more like it)" if others else ""
    raise InvalidProblemError(f"{faults[0].pointer}: {faults[0].message}{more}", faults)


def _convert(value: Any, dimensions: int, pointer: str) -> Floats:
    """The general case of `as_doubles`: convert through NumPy, or else part by part."""
    if isinstance(value, list | tuple) and _holds_text(value):
        return _stack(value, dimensions, pointer)  # NumPy would pad every entry to the longest string
    try:
        array = np.asarray(value)
    except Exception:
        if not isinstance(value, list | tuple):
            raise
        # Parts of unlike shapes or types, which may each have a reading.
        return _stack(value, dimensions, pointer)
    if array.dtype.kind in "fiub" or not array.size:
        return array.astype(np.float64, copy=False) if array.size else np.empty(array.shape)
    if not array.ndim:
        if not hasattr(entry := array.item(), "__float__") or isinstance(entry, str | complex):
            hint = f"; {IF_UNMEASURED}" if entry is None and _IN_A_MEASUREMENT.match(pointer) else ""
            raise InvalidProblemError.at(
                pointer, f"must be {_SHAPES.get(dimensions, 'a number')}, not {brief(value)}{hint}"
            )
        try:
            return np.array(float(entry))
        except OverflowError:
            raise InvalidProblemError.at(pointer, f"must be a finite number, not {brief(entry)}") from None
    if array.dtype.kind in "mM":
        raise InvalidProblemError.at(pointer, f"holds {array.dtype}, not numbers")
    if array.dtype.kind == "O" and all(issubclass(kind, Real) for kind in set(map(type, array.flat))):
        try:
            return array.astype(np.float64)
        except OverflowError:
            raise InvalidProblemError.at(pointer, "must be numbers within the range of a double") from None
    return _stack(value if isinstance(value, list | tuple) else array, dimensions, pointer)


def _holds_text(entries: Sequence[Any]) -> bool:
    """Whether a list, or a list inside it, holds strings or bytes. True also if it is nested too deeply to tell."""
    for _ in range(_DEEPEST):
        if (kinds := set(map(type, entries))) != {list}:
            return str in kinds or bytes in kinds
        entries = list(chain.from_iterable(entries))
    return True


def _stack(parts: Iterable[Any], dimensions: int, pointer: str) -> Floats:
    """Convert a list part by part, which is slow, but finds the part at fault."""
    if pointer.count("/") > _DEEPEST:
        raise InvalidProblemError.at(pointer, "must be a number, not a list")
    arrays: list[Floats] = []
    for index, part in enumerate(parts):
        array = as_doubles(part, max(dimensions - 1, 0), f"{pointer}/{index}")
        while array.ndim >= max(dimensions, 1) and array.shape[-1] == 1:
            array = array[..., 0]
        if arrays and array.shape != arrays[0].shape and dimensions == 3 and array.size == arrays[0].size == 1:
            *arrays, array = (each.reshape(1, 1) for each in (*arrays, array))  # variances, nested unequally deep
        if arrays and array.shape != arrays[0].shape:
            found, first = (_describe(each.shape) for each in (array, arrays[0]))
            raise InvalidProblemError.at(f"{pointer}/{index}", f"{found}, but {pointer}/0 {first}")
        arrays.append(array)
    return np.array(arrays)


def _describe(shape: tuple[int, ...]) -> str:
    return f"has {'length' if len(shape) == 1 else 'shape'} {' x '.join(map(str, shape))}" if shape else "is one number"


def _pack(rows: list[Any], dimensions: int) -> Floats | None:
    """Convert a plain list of numbers or of rows, about twice as fast as NumPy does. None for anything else."""
    if dimensions == 1:
        rows = [rows]
    if dimensions not in (1, 2) or type(rows[0]) is not list or not rows[0] or type(rows[0][0]) not in (float, int):
        return None
    pack = struct.Struct(f"{len(rows[0])}d").pack
    try:
        numbers = np.frombuffer(bytearray().join([pack(*(row if type(row) is list else ())) for row in rows]))
    except struct.error:
        return None
    return numbers if dimensions == 1 else numbers.reshape(len(rows), -1)
