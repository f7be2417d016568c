"""Large values, encoded and freed a chunk at a time.

One call into C holds the interpreter until it returns, which for millions of numbers would stall every other request. A
single id of many megabytes may still be copied into an answer in one call.
"""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import numpy as np

from assocd.core.budget import Budget
from assocd.core.tracks import Tracks
from assocd.wire import cbor
from assocd.wire.documents import encode_result

# Values in a chunk, which take under a millisecond. A small request waits for a chunk after each of its own kernels.
_VALUES = 12_000
_BYTES = 1 << 20
_CHARACTERS = 20  # of a string, which count as one value
_SCALARS = {bool, float, int, type(None)}


def json_chunks(value: Any, budget: Budget) -> Iterator[bytes]:
    """Yield the bytes of `encode_result` in chunks, for a result or any part of one. A stopped budget ends it."""
    count = _count(value)
    if count <= _VALUES or type(value) is dict:
        yield encode_result(value)
    elif type(value) is str:  # such as a tracker's state. orjson reserves many times a string's length
        yield b'"'
        for start in range(0, len(value), step := _VALUES * _CHARACTERS):
            budget.check()
            yield encode_result(value[start : start + step])[1:-1]
        yield b'"'
    elif isinstance(value, list | np.ndarray):
        step = _VALUES * len(value) // count
        for start in range(0, len(value), step or 1):
            budget.check()
            yield b"," if start else b"["
            if step:
                yield encode_result(value[start : start + step])[1:-1]
            else:
                yield from json_chunks(value[start], budget)
        yield b"]"
    else:
        for index, (name, part) in enumerate(entry for entry in vars(value).items() if entry[1] is not None):
            yield b'%b"%b":' % (b"," if index else b"{", name.encode())
            yield from json_chunks(part, budget)
        yield b"}"


def cbor_chunks(value: Any, budget: Budget) -> Iterator[bytes]:
    """Yield the bytes of `cbor.dumps` in chunks, for a result or any part of one. A stopped budget ends it."""
    count = _count(value)
    if count <= _VALUES or type(value) in (dict, str):
        yield cbor.dumps(value)
    elif type(value) is np.ndarray and value.size:
        for chunk in cbor.array_chunks(value):
            budget.check()
            yield chunk
    elif isinstance(value, list | np.ndarray):
        yield cbor.head(cbor.LIST, len(value))
        step = _VALUES * len(value) // count // 4  # cbor2 is that much slower
        for start in range(0, len(value), step or 1):
            budget.check()
            if step:
                entries = value[start : start + step]
                yield cbor.dumps(entries).removeprefix(cbor.head(cbor.LIST, len(entries)))
            else:
                yield from cbor_chunks(value[start], budget)
    else:
        fields = {name: part for name, part in vars(value).items() if part is not None}
        yield cbor.head(cbor.MAP, len(fields))
        for name, part in fields.items():
            yield cbor.dumps(name)
            yield from cbor_chunks(part, budget)


def join_chunks(chunks: list[bytes]) -> list[bytes]:
    """Use up the chunks, and give their bytes in parts of about a mebibyte, which are sent and freed one by one."""
    if len(chunks) == 1:
        return chunks
    joined, ends = [], [0, *accumulate(map(len, chunks))]
    while chunks:
        first = max(bisect_right(ends, ends[len(chunks)] - _BYTES) - 1, 0)
        joined.append(b"".join(chunks[first:]))
        del chunks[first:]
    return joined[::-1]


def free_gradually(value: Any, depth: int = 8) -> None:
    """Empty the long lists in a parsed request, or a list of a result's records."""
    if not depth:
        return
    if type(value) is dict:
        for part in value.values():
            free_gradually(part, depth - 1)
    elif type(value) is list:
        while value:
            step = _VALUES // _count(value[-1])
            if not step:
                free_gradually(value[-1], depth - 1)
            del value[-(step or 1) :]


def _count(value: Any, depth: int = 8) -> int:
    """About how many values it holds, and at least 1. Most lists are judged by their first entry."""
    kind = type(value)
    if kind is np.ndarray:
        return int(value.size) or len(value) or 1
    if kind is str:
        return 1 + len(value) // _CHARACTERS
    if kind in _SCALARS or not depth:
        return 1
    if kind is list and value and type(value[0]) is str:  # ids, whose lengths may differ widely
        sample = value[:: len(value) // 100 + 1]
        return len(value) * (2 + sum(map(len, sample)) // len(sample) // _CHARACTERS)
    if kind is list and value and type(value[0]) is Tracks:  # the first scan's are often none
        return len(value) * max(_count(each, depth - 1) for each in value[:: -(len(value) // 20 + 1)])
    if kind is list:
        return len(value) * _count(value[0], depth - 1) if value else 1
    count = 1
    for part in (value if kind is dict else getattr(value, "__dict__", {})).values():
        if part is not None:
            count += 1 if type(part) in _SCALARS else _count(part, depth - 1)
    return count
