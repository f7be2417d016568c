"""The request in a file that is neither JSON nor CBOR."""

from collections.abc import Mapping, Sequence
from typing import Any

from assocd.core.limits import Limits
from assocd.files.cells import decode_text
from assocd.files.content import Content, FileError
from assocd.files.market import read_market
from assocd.files.matlab import read_mat
from assocd.files.npy import read_npy, read_npz
from assocd.files.octave import read_octave
from assocd.files.spreadsheets import Dialect, Source, read_sheet
from assocd.files.values import Allowance
from assocd.files.variables import choose_fields

_NAMES = {
    "cbor": "CBOR",
    "npy": ".npy",
    "npz": ".npz",
    "mat": ".mat",
    "octave": "Octave's text",
    "market": "Matrix Market",
}


def check_flags(content: Content, dialect: Dialect, chosen: Sequence[str]) -> None:
    """Refuse flags that cannot apply to this kind of file, since it is then not what the user thinks."""
    name = "CSV" if content.kind == "csv" else _NAMES.get(content.kind, "JSON")
    # A dense matrix from Octave is also a plain table, and may be described as one.
    flags = dialect.header or dialect.labels or dialect.edges if content.kind == "octave" else dialect != Dialect()
    if flags and content.kind != "csv":
        raise FileError(f"is {name}; leave out the flags for CSV")
    if chosen and content.kind not in ("npz", "mat", "octave"):
        raise FileError(f"is {name}, which has no variables; leave out --variable")


def read_source(
    content: Content,
    dialect: Dialect,
    chosen: Sequence[str],
    options: Mapping[str, Any],
    max_values: int,
    limits: Limits,
) -> Source:
    """Read a file as a request's fields. `chosen` holds each --variable, and `options` the fields that flags give."""
    body, allowance, scale = content.body, Allowance(max_values, limits), options.get("scale")
    if content.kind == "csv":
        counts = options.get("track_count"), options.get("measurement_count")
        return read_sheet(body, dialect, options.get("layout"), scale, counts, limits)
    if content.kind == "npy":
        return Source({"weights": read_npy(body, max_values)})
    if content.kind == "market":
        return Source({"weights": read_market(decode_text(body, None), scale, options.get("layout"), allowance)})
    if content.kind == "octave":
        variables = read_octave(decode_text(body, dialect.encoding), allowance)
    else:
        variables = (read_npz if content.kind == "npz" else read_mat)(body, allowance)
    return Source(*choose_fields(variables, chosen, scale))
