"""Open a file, undo gzip, and tell by its content what it holds."""

import gzip
import io
import json
import re
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Literal, NamedTuple, cast

from assocd.core.errors import AssocdError
from assocd.inputs.arguments import PROBLEM

_CHUNK = 1 << 20
_BOM = b"\xef\xbb\xbf"
MAT_HEADER = 128
KINDS = "JSON, JSON Lines, CBOR, CSV, .npy, .npz, .mat or Matrix Market"
_TO_CSV = "save the sheet as CSV"
_TO_NPY = "save the matrix with numpy.save"
_UNPACK = "unpack it first, since only gzip is read"
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": f"an Excel .xls workbook; {_TO_CSV}",
    rb"MATLAB 7\.\d MAT-file": 'a MATLAB v7.3 file, which is HDF5; save it again with save("scan.mat", "W", "-v7")',
    rb"Octave-1-[LB]": "in Octave's own binary format; save it again with save -v7, or save -text",
    rb"RD[XA][23]\n": "in R's own format; save the matrix with write.csv",
    rb"PAR1[\x00-\x1f]|ARROW1\x00": "Parquet or Feather; save the table as CSV",
    rb"\x89HDF": f"an HDF5 file; {_TO_NPY}",
    rb"\x80[\x02-\x05]": f"a Python pickle, which is not safe to load; {_TO_NPY}",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": f"compressed with bzip2, xz or zstd; {_UNPACK}",
    rb"(?s:.{257})ustar[\x00 ]": f"a tar archive; {_UNPACK}",
}
Kind = Literal["json", "lines", "cbor", "csv", "npy", "npz", "mat", "octave", "market"]
_BINARY: dict[Kind, bytes] = {"npy": rb"\x93NUMPY", "npz": rb"PK[\x03\x05]", "mat": rb"MATLAB 5\.0 MAT-file"}
# Version 4 has no mark. It starts with its type, two sizes, whether it is complex, and the length of a name.
# Its type is under 53 if it is little-endian, and 1000 more if not.
_MAT_4 = re.compile(
    rb"(?s)(?:[\x00-\x34]\x00{3}.{8}[\x00\x01]\x00{3}[\x02-\x41]\x00{3}"
    rb"|\x00\x00(?:\x03[\xe8-\xff]|\x04[\x00-\x1c]).{8}\x00{3}[\x00\x01]\x00{3}[\x02-\x41])[A-Za-z]"
)
# CBOR's own mark, a record, a matrix, or a map that starts with a field's name. Latin-1 can have the same first byte.
_NAMES = b"|".join(
    re.escape(bytes([0x60 + len(name)] if len(name) < 24 else [0x78, len(name)]) + name.encode())
    for name in ("problems", *PROBLEM.fields)
)
_CBOR = re.compile(
    rb"(?s)\xd9\xd9\xf7|\xd9\xdf[\xfe\xff][\x80-\x9f]|(?:\xd8\x28|\xd9\x04\x10)\x82|(?:[\xa1-\xb7\xbf]|\xb8.|\xb9..)(?:%b)"
    % _NAMES
)
_MARKET = re.compile(rb"\s*%%?MatrixMarket\b", re.IGNORECASE)
_OCTAVE = re.compile(rb"(?:^|\r)[#%] name: [^\r\n]*[\r\n]+[#%] type: ", re.MULTILINE)
_STARTS_AS_JSON = re.compile(rb'\s*(?:\{|\[\s*(?:[\[\]{"\d-]|$))')
_OBJECT_LINE = re.compile(rb'^[ \t]*\{\s*"', re.MULTILINE)


class FileError(AssocdError, ValueError):
    """A file cannot be read, or can be read in two ways."""


class Content(NamedTuple):
    """A file's bytes, or for JSON Lines its lines that are not blank, numbered from 1 and read as they are needed."""

    kind: Kind
    body: bytes = b""
    lines: Iterable[tuple[int, bytes]] = ()


@contextmanager
def open_content(name: str, max_bytes: int, max_values: int) -> Iterator[Content]:
    """Open a file, or standard input for `-`, and tell its kind.

    `max_bytes` bounds a text or CBOR file, or one line of JSON Lines. `max_values` bounds any other binary file. CBOR
    is recognised by its first key, by the tag of a matrix or tag 55799, or by the name .cbor.
    """
    with ExitStack() as stack:
        with _reading():
            content = _classify(_open(name, stack), name.lower().removesuffix(".gz"), max_bytes, max_values)
        yield content


def follow_lines(name: str, encoding: str | None, max_bytes: int) -> Iterator[str]:
    """The lines of a text that is still being written, each as soon as it has come. `max_bytes` bounds one line."""
    with ExitStack() as stack, _reading():
        text = io.TextIOWrapper(_open(name, stack), encoding or "utf-8-sig", "surrogateescape")
        while line := text.readline(max_bytes + 1):
            if len(line) > max_bytes:
                raise FileError(f"has a line of more than the limit of {max_bytes:,} bytes (ASSOCD_MAX_BODY_BYTES)")
            yield line


def _open(name: str, stack: ExitStack) -> io.BufferedReader:
    if name == "-" and sys.stdin is None:
        raise FileError("is closed; name a file, or pipe one in")
    stream = cast(io.BufferedReader, sys.stdin.buffer if name == "-" else stack.enter_context(open(name, "rb")))  # noqa: SIM115
    if stream.peek(1).startswith(b"\x1f"):
        return cast(io.BufferedReader, stack.enter_context(gzip.GzipFile(fileobj=stream)))
    return stream


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise FileError("there is no such file; check the name, or give - for standard input") from None
    except IsADirectoryError:
        raise FileError("is a folder; name one file in it") from None
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise FileError(f"starts as gzip, but is damaged or cut short ({error}); compress it again") from None
    except OSError as error:
        raise FileError(f"cannot be read: {error.strerror or error}") from None


def _classify(stream: io.BufferedReader, name: str, max_bytes: int, max_values: int) -> Content:
    first = stream.readline(max_bytes + 1)
    if _CBOR.match(first) or (name.endswith(".cbor") and b"\x80" <= first[:1] <= b"\xdb"):
        return Content("cbor", _read_on(stream, first, max_bytes))
    for kind, start in _BINARY.items():
        if re.match(start, first):
            return _read_binary(kind, stream, first, max_values)
    for start, what in _FOREIGN.items():
        if re.match(start, first):
            raise FileError(f"is {what}")

    wide = not json.detect_encoding(first).startswith("utf-8")
    head = bytearray(first)
    if not wide and _is_object(first):
        # The usual JSON Lines are known by their second line, so a pipe is answered while it is still being written.
        while len(head) <= max_bytes and (line := stream.readline(max_bytes + 1)):
            head += line
            if line.strip():
                return Content("lines", lines=_numbered(bytes(head), stream, max_bytes))
    body = _read_on(stream, bytes(head), max_bytes)
    if _MAT_4.match(body):
        return _read_binary("mat", stream, body, max_values)
    text = body.removeprefix(_BOM)
    if wide and len(body) <= max_bytes:
        encoding = json.detect_encoding(body)
        try:
            text = body.decode(encoding).encode()
        except UnicodeDecodeError:
            raise FileError(f"is binary, or damaged {encoding.upper()}; give {KINDS}") from None
    if not text.strip() and len(body) <= max_bytes:
        raise FileError(f"is empty; give {KINDS}")

    is_json = bool(_STARTS_AS_JSON.match(text) or _OBJECT_LINE.search(text, 0, _CHUNK))
    if is_json and _is_lines(text, name.endswith((".jsonl", ".ndjson"))):
        return Content("lines", lines=_numbered(text, stream, max_bytes))
    if len(body) > max_bytes:
        raise FileError(f"has more than the limit of {max_bytes:,} bytes (ASSOCD_MAX_BODY_BYTES); raise the limit")
    if is_json:
        return Content("json", body)
    return Content("market" if _MARKET.match(text) else "octave" if _OCTAVE.search(text, 0, _CHUNK) else "csv", body)


def _read_binary(kind: Kind, stream: io.BufferedReader, head: bytes, max_values: int) -> Content:
    max_size = 8 * max_values + _CHUNK
    body = _read_on(stream, head, max_size)
    if kind == "npz" and not body[30 : 30 + int.from_bytes(body[26:28], "little")].endswith(b".npy"):
        raise FileError(f"is a zip archive of something other than arrays, such as .xlsx or .ods; {_TO_CSV}")
    if body.startswith(b"MATLAB") and body[MAT_HEADER - 2 : MAT_HEADER] not in (b"IM", b"MI"):
        raise FileError("is a .mat file with a damaged header; save it again with save -v7, or with writematrix as CSV")
    if len(body) > max_size:
        raise FileError(f"holds more than the limit of {max_values:,} values (ASSOCD_MAX_BODY_VALUES)")
    return Content(kind, body)


def _read_on(stream: io.BufferedReader, head: bytes, max_size: int) -> bytes:
    """Return `head` and the rest of the stream, stopping just past `max_size` bytes."""
    body = bytearray(head)
    while len(body) <= max_size and (chunk := stream.read(_CHUNK)):
        body += chunk
    return bytes(body)


def _is_object(line: bytes) -> bool:
    """Whether a line holds an object whose braces close. The service's own parser judges whether it is valid."""
    bare = re.sub(rb'"(?:[^"\\]++|\\.)*+"?', b"", line.removeprefix(_BOM)).strip()
    return bare.startswith(b"{") and bare.endswith(b"}") and bare.count(b"{") == bare.count(b"}")


def _is_lines(text: bytes, named_lines: bool) -> bool:
    """Whether JSON text is JSON Lines, even with a damaged first line. `named_lines` is whether its name says so."""
    lines = [line for line in text.splitlines() if line.strip()]
    if len(lines) == 1:
        return named_lines
    if _is_object(lines[0]):
        return True
    sample = lines[:100]
    if lines[0].strip() in (b"{", b"[") or (not named_lines and 2 * sum(map(_is_object, sample)) < len(sample)):
        return False
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return True
    return False


def _numbered(head: bytes, stream: io.BufferedReader, max_bytes: int) -> Iterator[tuple[int, bytes]]:
    """Yield each line that is not blank, with its number. One past `max_bytes` is cut short, but stays past it."""
    number = 0
    with _reading():
        if not head.endswith(b"\n"):
            head += stream.readline(max_bytes + 1)
        for chunk in chain(io.BytesIO(head), iter(lambda: stream.readline(max_bytes + 1), b"")):
            for line in chunk.rstrip(b"\r\n").split(b"\r"):
                number += 1
                if line.removeprefix(_BOM).strip(b" \t\x1a") or len(line) > max_bytes:
                    yield number, line
            while len(chunk) > max_bytes and not chunk.endswith(b"\n"):
                chunk = stream.readline(max_bytes + 1)
