"""A body's `time_limit_ms`, found without parsing it. The server needs it before the body has had its turn."""

import re
import struct

from assocd.wire import cbor

_NAME = b"time_limit_ms"
_ENDS = 1 << 18  # bytes that are searched at each end of a large body
_IN_JSON = re.compile(rb'"time_limit_ms"\s*:[\s\[]*(\d+(?:\.\d+)?(?:[eE][+-]?\d+)?)')
_IN_CBOR = re.compile(rb"\x6dtime_limit_ms([\x00-\x17]|[\x18-\x1b\xf9-\xfb].{1,8})", re.DOTALL)
_CBOR_NUMBERS = {0x18: ">B", 0x19: ">H", 0x1A: ">I", 0x1B: ">Q", 0xF9: ">e", 0xFA: ">f", 0xFB: ">d"}


def peek_time_limit(chunks: list[bytes], beside: bytes = b"") -> float | None:
    """The limit of the whole request. None if it has none, or if that is not plain to see, as in a compressed body.

    `beside` names a list whose entries may have limits of their own.
    """
    text = chunks[0] if len(chunks) == 1 and len(chunks[0]) <= 2 * _ENDS else _ends(chunks)
    if _NAME not in text:
        return None
    is_cbor = cbor.is_cbor(text)
    found = list((_IN_CBOR if is_cbor else _IN_JSON).finditer(text))
    if beside and found:  # then it must come before them all, or after
        first, last = found[0], found[-1]
        is_last = text[0] == 0xA2 and len(text) <= last.end() if is_cbor else text.count(b"}", last.end()) == 1
        found = [first] if beside not in text[: first.start()] else [last] if is_last else []
    if len(found) != 1:
        return None
    value = found[0][1]
    try:
        if not is_cbor:
            limit = float(value)
        else:
            limit = struct.unpack_from(_CBOR_NUMBERS[value[0]], value, 1)[0] if value[0] >= 0x18 else value[0]
    except struct.error:
        return None
    return limit if 0 < limit < 1e300 else None


def _ends(chunks: list[bytes]) -> bytes:
    if sum(map(len, chunks)) <= 2 * _ENDS:
        return b"".join(chunks)
    head = tail = b""
    for chunk in chunks:
        if len(head := head + chunk[: _ENDS - len(head)]) == _ENDS:
            break
    for chunk in reversed(chunks):
        if len(tail := chunk[len(tail) - _ENDS :] + tail) == _ENDS:
            break
    return head + tail
