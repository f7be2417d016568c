"""CBOR (RFC 8949) with the typed arrays and matrices of RFC 8746, which become NumPy arrays. cbor2 does the rest.

These tags are read:

- 64 to 75 and 77 to 79: typed arrays of integers of 8 to 64 bits, in either byte order.
- 80 to 82 and 84 to 86: typed arrays of floats of 16 to 64 bits.
- 40 and 1040: `[sizes, entries]`, with the last or the first index running fastest.
- 2 and 3: an integer of up to 128 bytes.
- 41, 259 and 55799: any value; the tag is ignored.

Any other tag is refused, such as a shared reference, a date or a float of 128 bits. Keys are text, lengths may be
indefinite, infinities and NaN are ordinary floats, and `undefined` counts as null. A typed array is read fastest where
it is a whole field, and holds integers for indices. `hypotheses.measurements` may be a matrix if all its sets have one
size.

Against `max_body_values`, each item and each entry of a typed array counts once, and a list, a map or a row of a matrix
twice. A damaged body raises `InvalidJsonError`, and a key that is given twice `InvalidProblemError`.
"""

import io
import math
import os
import re
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import cbor2
import numpy as np
from numpy.typing import NDArray

from assocd.core.budget import Budget, Interrupted, NoRoom
from assocd.core.errors import AssocdError, InvalidJsonError, InvalidProblemError
from assocd.core.result import Assignment, Cluster, EdgeProbabilities, Result
from assocd.core.tracks import Tracks, TracksAnswer
from assocd.wire.limits import RequestLimits

MEDIA_TYPE = "application/cbor"
BYTES, TEXT, LIST, MAP, TAG = range(2, 7)  # major types

_BIGNUM, _NEGATIVE_BIGNUM, _ROW_MAJOR, _HOMOGENEOUS, _COLUMN_MAJOR, _SELF_DESCRIBED = 2, 3, 40, 41, 1040, 55799
# From tag 64 on. 68 is JavaScript's clamped array, 76 is reserved, and 83 and 87 hold floats of 128 bits.
_CODES = "u1 >u2 >u4 >u8 u1 <u2 <u4 <u8 i1 >i2 >i4 >i8 - <i2 <i4 <i8 >f2 >f4 >f8 - <f2 <f4 <f8 -"
_DTYPES = {tag: np.dtype(code) for tag, code in enumerate(_CODES.split(), 64) if code != "-"}
_TAGS = {dtype: tag for tag, dtype in _DTYPES.items()}
_INT32 = np.dtype("<i4")
_UNDEFINED, _MAY_HOLD_UNDEFINED = b"\xf7", {dict, list, type(cbor2.undefined)}
_JAVASCRIPT_MAP, _RECORDS = 259, {105, *range(57342, 57600)}  # tags that cbor-x writes
_DEEPEST = 32
_LONG = 1 << 10  # bytes from which a typed array is read where it lies
_CHUNK = 1 << 16  # numbers copied at a time
_OPERATIONS_PER_BYTE, _OPERATIONS_PER_STEP, _OPERATIONS_PER_TAG = 50, 2_000, 3_000


def _heads(*majors: int, longest: int = 8) -> bytes:
    """A pattern for the head of an item of one of these major types, with its argument of up to so many bytes."""
    firsts = [b"".join(b"\\x%02x" % (32 * major + low) for major in majors for low in lows) for lows in _ARGUMENTS]
    sized = zip(firsts, _ARGUMENTS.values())
    return b"|".join(b"[%b]%b" % (first, b"." * size) for first, size in sized if size <= longest)


_ARGUMENTS = {(*range(24), 31): 0, (27,): 8, (24,): 1, (25,): 2, (26,): 4}  # their bytes, by a head's low five bits
_SHORT_STRINGS = b"|".join(rb"[\x%02x\x%02x].{%d}" % (0x40 + size, 0x60 + size, size) for size in range(24))
_LEAF = rb"%b|%b|\x7f" % (_heads(0, 1, TAG, 7), _SHORT_STRINGS)
_ITEM = re.compile(rb"(?s)(%b)|%b|\x5f" % (_heads(LIST, MAP), _LEAF))
# Runs of items other than long strings, lists and maps. The first also ends at a byte string that comes in chunks.
_WHOLE_ITEMS, _ITEMS = (
    re.compile(rb"(?s)(?:%b|%b%b){0,4096}+" % (_LEAF, _heads(LIST, MAP, longest=2), more)) for more in (b"", rb"|\x5f")
)
# A field's name, and perhaps the head of the list of which this is the first row.
_NAME_BEFORE = re.compile(
    rb"(?s)[\x60-\x77](weights|tracks|measurements|miss_weights|clutter_weights|track_ids|measurement_ids)"
    rb"([\x81-\x97]|\x98.|\x99..)?\Z"
)


def is_cbor(body: bytes) -> bool:
    """Whether it starts as a list, a map or a tag. No JSON text does, in any Unicode encoding."""
    return b"\x80" <= body[:1] <= b"\xdb"


# Reading


def parse(body: bytes, limits: RequestLimits, budget: Budget) -> Any:
    """Decode a body, which must hold exactly one item."""
    tags = _Tags(limits, budget)
    if len(body) > _LONG or 2 * len(body) > limits.max_body_values:
        body = _survey(body, tags, budget, counting=2 * len(body) > limits.max_body_values)
    stream = io.BytesIO(body)
    try:
        document = cbor2.CBORDecoder(
            stream,
            semantic_decoders=tags,
            max_depth=_DEEPEST,
            allow_duplicate_keys=False,
            strict_hashable_types=True,
        ).decode()
    except cbor2.CBORDecodeError as error:
        raise _refusal(error) from None
    if stream.tell() < len(body):
        raise _damaged("more bytes follow its end; check its lengths, and send several problems as a batch")
    return _with_nulls(document) if _UNDEFINED in body else document


def _with_nulls(value: Any) -> Any:
    """Replace `undefined` with None, in place. JavaScript writes it for an absent option, and for a hole in a list."""
    if type(value) is dict:
        for name, part in value.items():
            value[name] = _with_nulls(part)
    elif type(value) is list and not _MAY_HOLD_UNDEFINED.isdisjoint(map(type, value)):
        value[:] = map(_with_nulls, value)
    return None if value is cbor2.undefined else value


def _survey(body: bytes, tags: "_Tags", budget: Budget, counting: bool) -> bytes:
    """Count a body's values before any is decoded, since one byte can become a hundred in memory.

    Returns the body with a short random key in place of each long typed array, which cbor2 would copy several times
    over. `tags.long` maps each key to the array's bytes.
    """
    view, items = memoryview(body), _WHOLE_ITEMS
    kept: list[bytes | memoryview] = []
    start = position = 0
    is_single = None
    while position < len(body):
        end = items.match(body, position).end()  # type: ignore[union-attr]
        budget.spend(_OPERATIONS_PER_STEP + _OPERATIONS_PER_BYTE * (end - position))
        if end > position:
            if counting:
                containers = _ITEM.findall(body, position, end)
                tags.count(2 * len(containers) - containers.count(b""))
            position = end
            continue
        if body[position] == 0x5F:
            items = _ITEMS  # and no more keys, since a long byte string may now be only a chunk
            continue
        major, low = divmod(body[position], 32)
        if major not in (BYTES, TEXT, LIST, MAP) or not 24 <= low < 28:
            break  # cbor2 will stop here too, and name the fault
        first = position + 1 + (1 << low - 24)
        end = first + int.from_bytes(view[position + 1 : first])
        if end > len(body):
            raise _damaged(f"it is cut short, or the length at byte {position:,} is wrong")
        if major in (LIST, MAP):
            tags.count(2)
            tags.foresee(end - first)
            if major == LIST and (is_single := b"problems" not in body if is_single is None else is_single):
                _claim_list(body, position, first, end - first, budget)
            position = first
            continue
        tags.count(1)
        if major == BYTES and end - first >= _LONG and items is _WHOLE_ITEMS:
            ticket = os.urandom(16)
            tags.long[ticket] = view[first:end]
            kept += [view[start:position], head(BYTES, len(ticket)) + ticket]
            start = end
        else:
            budget.spend(_OPERATIONS_PER_BYTE * (end - first))
        position = end
    return b"".join([*kept, view[start : position + 1]]) if kept else body


def _claim_list(body: bytes, head_at: int, first: int, count: int, budget: Budget) -> None:
    """Refuse a list by the length in its head, where the name before it shows that no limit allows so many."""
    if not (name := _NAME_BEFORE.search(body, max(head_at - 24, 0), head_at)):
        return
    field, limits = name[1].decode(), budget.limits
    if name[2]:
        limit = (
            "max_measurements"
            if field == "weights" and count > max(limits.max_pairs, limits.max_measurements + limits.max_tracks)
            else None
        )
    elif field == "weights" and body[first] >> 5 in (LIST, TAG):  # rows, which in one layout are measurements
        limit = "max_tracks" if count > limits.max_measurements + 1 or b"layout" not in body else None
    elif field in ("weights", "tracks", "measurements"):
        limit = "max_pairs" if count > max(limits.max_hypotheses, limits.max_tracks + limits.max_measurements) else None
    else:
        limit = "max_tracks" if field in ("miss_weights", "track_ids") else "max_measurements"
    if limit:
        Budget(limits).claim(limit, count, "edges" if limit == "max_pairs" and b"edges" in body else field)


class _Tags(dict[int, Callable[[Any, bool], Any]]):
    """A decoder for every tag, so that cbor2 never uses its own for references, patterns and the like."""

    def __init__(self, limits: RequestLimits, budget: Budget) -> None:
        self._limits, self._budget, self._values = limits, budget, 0
        self.long: dict[bytes, memoryview] = {}

    def __getitem__(self, tag: int) -> Callable[[Any, bool], Any]:
        self._budget.spend(_OPERATIONS_PER_TAG)
        if tag in _DTYPES:
            return partial(self._typed_array, tag)
        if tag in (_ROW_MAJOR, _COLUMN_MAJOR):
            return partial(self._matrix, tag)
        if tag in (_BIGNUM, _NEGATIVE_BIGNUM):
            return partial(self._bignum, tag)
        if tag in (_HOMOGENEOUS, _SELF_DESCRIBED, _JAVASCRIPT_MAP):
            return lambda content, _: content
        if tag in _RECORDS:
            raise _damaged(f"tag {tag} is one of cbor-x's records; give its Encoder the option useRecords: false")
        raise _damaged(f"tag {tag} has no meaning here; use plain values, and typed arrays of up to 64 bits")

    def count(self, values: int) -> None:
        self._values += values
        self._limits.check_body_values(self._values)

    def foresee(self, values: int) -> None:
        self._limits.check_body_values(self._values + values)

    def _typed_array(self, tag: int, content: Any, _immutable: bool) -> NDArray[Any]:
        dtype = _DTYPES[tag]
        if type(content) is not bytes:
            raise _damaged(f"the typed array with tag {tag} must hold a byte string")
        data = self.long.pop(content, content)
        if len(data) % dtype.itemsize:
            raise _damaged(f"a typed array with tag {tag} has {len(data):,} bytes, not a multiple of {dtype.itemsize}")
        self.count(len(data) // dtype.itemsize)
        numbers = np.frombuffer(data, dtype)
        if dtype.kind != "f":
            return numbers.astype(np.uint64 if dtype.kind == "u" and dtype.itemsize == 8 else np.int64)
        with np.errstate(invalid="ignore"):  # a signalling NaN
            return numbers.astype(np.float64)

    def _matrix(self, tag: int, content: Any, _immutable: bool) -> Any:
        shape, entries = content if type(content) is list and len(content) == 2 else (None, None)
        if type(shape) is np.ndarray and shape.size <= _DEEPEST:
            shape = shape.tolist()
        if (
            type(shape) is not list
            or not 0 < len(shape) <= 8
            or not all(type(size) is int and size >= 0 for size in shape)
            or not (type(entries) is list or (type(entries) is np.ndarray and entries.ndim == 1))
        ):
            raise _damaged(f"the matrix with tag {tag} must hold a list of up to 8 sizes, and then its entries, flat")
        self.count(2 * count_lists(shape))
        self._limits.check_body_values(max(shape))  # where another size is 0
        if math.prod(shape) != len(entries):
            raise _damaged(f"a matrix is said to be {' x '.join(map(str, shape))}, but has {len(entries):,} entries")
        self._limits.check_body_values(math.prod(filter(None, shape)))
        self._budget.occupy("max_body_values", self._values)  # the rows that a shape states take no bytes of the body
        order: Any = "C" if tag == _ROW_MAJOR else "F"
        if type(entries) is np.ndarray:
            return entries.reshape(shape, order=order)
        self._budget.spend(100 * count_lists(shape))
        return np.fromiter(entries, object, len(entries)).reshape(shape, order=order).tolist()

    def _bignum(self, tag: int, content: Any, _immutable: bool) -> int:
        if type(content) is not bytes or len(content) > 128 or content in self.long:
            raise _damaged(f"the integer with tag {tag} must be a byte string of up to 128 bytes")
        return int.from_bytes(content) if tag == _BIGNUM else -1 - int.from_bytes(content)


def count_lists(shape: Any) -> int:
    """The inner lists that an array of this shape would be written with."""
    return sum(math.prod(shape[:depth]) for depth in range(1, len(shape)))


def _refusal(error: cbor2.CBORDecodeError) -> BaseException:
    cause = error.__cause__
    while cause is not None:
        if isinstance(cause, AssocdError | Interrupted | NoRoom | MemoryError):
            return cause
        cause = cause.__cause__
    text = str(error)[:160]
    if isinstance(error, cbor2.CBORDecodeEOF):
        return _damaged("it is cut short, or a length in it is wrong")
    if (name := text.partition("Duplicate map key: ")[2]) != "":
        return InvalidProblemError.at("", f"the field {name[:40]} is given twice; keep one")
    if "nesting depth" in text:
        return _damaged(f"it is nested too deeply, past {_DEEPEST} levels")
    return _damaged(text)


def _damaged(fault: str) -> InvalidJsonError:
    return InvalidJsonError(f"the body starts as CBOR, but cannot be read: {fault}")


# Writing


def dumps(value: Any) -> bytes:
    """Encode plain values, NumPy's arrays and scalars, and results, whose fields are left out where they are None."""
    return cbor2.dumps(value, encoders=_WRITERS, default=lambda encoder, scalar: encoder.encode(scalar.item()))


@lru_cache(1024)
def head(major: int, argument: int) -> bytes:
    """The bytes that start an item: its major type, and its length, tag or value."""
    if argument < 24:
        return bytes([32 * major + argument])
    power = (argument > 0xFF) + (argument > 0xFFFF) + (argument > 0xFFFFFFFF)
    return bytes([32 * major + 24 + power]) + argument.to_bytes(1 << power)


def array_chunks(array: NDArray[Any]) -> Iterator[bytes]:
    """Yield an array as a little-endian typed array, by rows. Integers take 32 bits where they fit."""
    if array.ndim > 1:
        if not array.size:  # RFC 8746 allows no size of 0
            yield dumps(array.tolist())
            return
        yield head(TAG, _ROW_MAJOR) + head(LIST, 2) + cbor2.dumps(array.shape)
    numbers = array.reshape(-1)
    dtype = _INT32 if numbers.dtype.kind == "i" and _fit_32_bits(numbers) else numbers.dtype.newbyteorder("<")
    yield head(TAG, _TAGS[dtype]) + head(BYTES, numbers.size * dtype.itemsize)
    for start in range(0, numbers.size, _CHUNK):
        yield numbers[start : start + _CHUNK].astype(dtype, copy=False).tobytes()


def _fit_32_bits(numbers: NDArray[Any]) -> bool:
    extremes = [0, *numbers.tolist()] if numbers.size < 50 else [numbers.min(), numbers.max()]
    return bool(min(extremes) >= -(2**31) and max(extremes) < 2**31)


def _write_array(encoder: cbor2.CBOREncoder, array: NDArray[Any]) -> None:
    encoder.write(b"".join(array_chunks(array)))


def _write_record(encoder: cbor2.CBOREncoder, record: Any) -> None:
    encoder.encode({name: part for name, part in vars(record).items() if part is not None})


# By exact type, since cbor2 takes long to find that it does not know one.
_WRITERS: dict[type, Callable[[cbor2.CBOREncoder, Any], None]] = {
    np.ndarray: _write_array,
    np.float64: cbor2.CBOREncoder.encode_float,
    **dict.fromkeys((Result, EdgeProbabilities, Cluster, Assignment, Tracks, TracksAnswer), _write_record),
}
