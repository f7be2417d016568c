"""What is written to standard output and standard error."""

import os
import re
import sys
import unicodedata
from contextlib import nullcontext, suppress

from tqdm import tqdm

FAILED, MISUSED, _PIPE_CLOSED = 1, 2, 141  # exit statuses
# JSON leaves these controls unescaped: delete, the C1 set, and those that turn the direction of text.
_JSON_CONTROLS = re.compile("[\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Text from a file or a server, with anything that a terminal would act on spelled out."""
    return text if text.isprintable() else "".join(one if one.isprintable() else repr(one)[1:-1] for one in text)


def width(text: str) -> int:
    """The columns that printable text takes."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(one) else 1 + (unicodedata.east_asian_width(one) in "WF") for one in text)


def has_screen() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def abandon_output(error: OSError) -> int:
    """Report that standard output failed, and return the exit status."""
    # Python would try to flush once more as it ends.
    with open(os.devnull, "wb") as nowhere, suppress(OSError):
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
        tell(f"cannot write the whole answer: {error.strerror}")
    return _PIPE_CLOSED if isinstance(error, BrokenPipeError) else FAILED


def tell(message: str) -> None:
    if sys.stderr is not None:
        tqdm.write(f"assocd: {printable(message)}", file=sys.stderr)
        sys.stderr.flush()


def print_text(text: str) -> None:
    _write(text.encode(sys.stdout.encoding, "backslashreplace"))


def print_json(document: bytes) -> None:
    if sys.stdout.isatty():
        document = _JSON_CONTROLS.sub(lambda match: f"\\u{ord(match[0]):04x}", document.decode()).encode()
    _write(document)


def _write(data: bytes) -> None:
    # The progress bar makes way only where it shares the screen.
    with tqdm.external_write_mode(file=sys.stdout) if sys.stdout.isatty() else nullcontext():
        left = memoryview(data + b"\n")
        while left:  # an unbuffered stream may take only a part
            left = left[sys.stdout.buffer.write(left) :]
        sys.stdout.buffer.flush()
