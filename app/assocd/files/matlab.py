"""The variables of a MATLAB .mat file, up to version 7.

SciPy reads version 4. Its compiled reader of later versions trusts the sizes and types in a file, so a damaged one can
take all memory or crash the process. This one checks each against the bytes that are there.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from scipy.io import loadmat

from assocd.core.arrays import Numbers
from assocd.files.content import MAT_HEADER, FileError
from assocd.files.values import DEEPEST, PART, Allowance, Variables, expand_starts, sparse_matrix

_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_TEXTS = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMERIC = range(6, 16)
_COMPLEX = 0x800
_DAMAGED = "is damaged or cut short; save it again with save -v7"
_Value = TypeVar("_Value")


class _Element(NamedTuple):
    kind: int
    data: memoryview


def read_mat(body: bytes, allowance: Allowance) -> Variables:
    if not body.startswith(b"MATLAB"):
        return _read_version_4(body, allowance)
    reader = _Reader("<" if body[MAT_HEADER - 2 : MAT_HEADER] == b"IM" else ">", allowance)
    return _checked(reader.variables, memoryview(body)[MAT_HEADER:])


def _checked(read: Callable[..., _Value], *arguments: Any) -> _Value:
    try:
        return read(*arguments)
    except FileError:
        raise
    except (ValueError, LookupError, StopIteration, struct.error, zlib.error):  # where sizes or types are wrong
        raise FileError(_DAMAGED) from None


def _read_version_4(body: bytes, allowance: Allowance) -> Variables:
    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = loadmat(cast(Any, io.BytesIO(body)))
    except Exception:  # SciPy lets through whatever NumPy raises
        raise FileError(_DAMAGED) from None

    def value(stored: Any) -> Any:
        allowance.take_shape(stored.shape if isinstance(stored, np.ndarray) else (stored.nnz,))
        if stored.dtype.kind == "c":
            raise FileError("is complex; save real numbers")
        return _lines(stored.tolist()) if stored.dtype.kind == "U" else stored

    return {name: partial(value, stored) for name, stored in loaded.items()}


def _lines(lines: list[str]) -> str | list[str]:
    """The rows of a character matrix are padded with spaces."""
    return "".join(lines) if len(lines) < 2 else [line.rstrip() for line in lines]


class _Reader(NamedTuple):
    order: str
    allowance: Allowance

    def variables(self, data: memoryview) -> Variables:
        variables: Variables = {}
        for element in self._elements(data):
            self.allowance.take(PART)
            if element.kind == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(element.data, self.allowance.bytes_left + 1)
                self.allowance.take_bytes(len(unpacked))
                (element,) = self._elements(memoryview(unpacked), 1)
            if name := self._open(element)[2]:  # MATLAB keeps the insides of objects in a variable without a name
                variables[name] = partial(_checked, self.value, element, 0)
        return variables

    def _elements(self, data: memoryview, left: float = math.inf) -> Iterator[_Element]:
        start = 0
        while start < len(data) and left > 0:
            kind, size = struct.unpack_from(self.order + "II", data, start)
            if kind == _MATRIX:
                size -= size % 8  # Octave overstates it by 4 for a character matrix of up to four letters
            if kind >> 16:  # up to four bytes are kept in the tag itself
                kind, size, first, start = kind & 0xFFFF, kind >> 16, start + 4, start + 8
            else:
                first, start = start + 8, start + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if first + size > len(data) and kind != _MATRIX:  # whose own parts are checked in turn
                raise FileError(_DAMAGED)
            yield _Element(kind, data[first : first + size])
            left -= 1

    def _numbers(self, element: _Element) -> Numbers:
        return np.frombuffer(element.data, self.order + _NUMBERS[element.kind])

    def _integers(self, element: _Element) -> Numbers:
        numbers = self._numbers(element)
        if numbers.dtype.kind == "f":
            raise FileError(_DAMAGED)
        return numbers

    def _open(self, element: _Element) -> tuple[int, tuple[int, ...], str, Iterator[_Element]]:
        """An array's flags, shape and name, and the rest of its parts."""
        if element.kind != _MATRIX:
            raise FileError(_DAMAGED)
        parts = self._elements(element.data)
        flags = int(self._integers(next(parts))[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(self._integers(next(parts))[:33].tolist())
        return flags, shape, bytes(next(parts).data[:200]).decode("latin-1"), parts

    def value(self, element: _Element, depth: int) -> Any:
        if not element.data:
            return np.empty((0, 0))
        flags, shape, _, parts = self._open(element)
        kind = flags & 0xFF
        if flags & _COMPLEX:
            raise FileError("is complex; save real numbers")
        if kind == _SPARSE:
            return self._sparse(shape, parts)
        self.allowance.take_shape(shape)
        if kind in _NUMERIC:
            return self._numbers(next(parts)).reshape(shape, order="F")
        if kind == _CHAR:
            return self._text(next(parts), shape) if math.prod(shape) else ""
        if kind not in (_CELL, _STRUCT) or depth >= DEEPEST:
            raise FileError("is a string, a table or another object; save plain arrays, with char or cellstr for text")
        if kind == _CELL:
            if math.prod(shape) not in (0, *shape):
                raise FileError("is a cell array with rows and columns; save a matrix, or a list of cells")
            self.allowance.take(PART * math.prod(shape))
            return [self.value(next(parts), depth + 1) for _ in range(math.prod(shape))]
        width, names = int(self._integers(next(parts))[0]), bytes(next(parts).data)
        self.allowance.take(PART * (1 + len(names) // max(width, 1)) * max(math.prod(shape), 1))
        fields = [names[at : at + width].partition(b"\0")[0].decode("latin-1") for at in range(0, len(names), width)]
        structs = [{name: self.value(next(parts), depth + 1) for name in fields} for _ in range(math.prod(shape))]
        return structs[0] if len(structs) == 1 else structs

    def _text(self, element: _Element, shape: tuple[int, ...]) -> str | list[str]:
        encoding, rows = _TEXTS[element.kind], shape[0]
        if len(element.data) == math.prod(shape):  # Octave's columns are bytes, so a letter may take several
            return _lines([bytes(element.data[row::rows]).decode(encoding) for row in range(rows)])
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self.order == "<" else "-be"
        text = str(element.data, encoding)
        return _lines([text[row::rows] for row in range(rows)])

    def _sparse(self, shape: tuple[int, ...], parts: Iterator[_Element]) -> Any:
        rows, starts, stored = self._integers(next(parts)), self._integers(next(parts)), next(parts)
        count = int(starts[-1])
        self.allowance.take_shape((count,))
        self.allowance.take(starts.size)
        # MATLAB labels the single bytes of a logical matrix as doubles.
        values = np.frombuffer(stored.data, np.uint8) if len(stored.data) == count and stored.kind == 9 else None
        values = self._numbers(stored) if values is None else values
        return sparse_matrix(shape, rows[:count], expand_starts(starts, count), values[:count])
