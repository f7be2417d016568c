"""The flags of `assocd solve`."""

import argparse
from typing import Any

from assocd.core.scalars import Choice
from assocd.core.schema import Field
from assocd.inputs.arguments import MULTISENSOR, PROBLEM

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
# Every field that can be one number, word or flag.
_FIELDS = {
    name: field
    for schema in (PROBLEM, MULTISENSOR)
    for name, field in schema.fields.items()
    if field.may_be_bare or not (field.depth or name in schema.parts)
}
DESCRIBING = ("layout", "scale", "track_count", "measurement_count")  # say what the numbers are


def add_solve_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="JSON, JSON Lines, CBOR, CSV, .npy, .npz, .mat, Octave's text or Matrix Market; - is standard input",
    )
    add("--url", help="solve on this server (http, https or unix:///PATH), with the key in ASSOCD_API_KEY")
    add("--json", dest="as_json", action="store_true", help="print the service's JSON rather than a table")

    describing = parser.add_argument_group("what the numbers are (may not contradict a JSON request)")
    solving = parser.add_argument_group("how to solve (overrides a JSON request)")
    for name, field in _FIELDS.items():
        (describing if name in DESCRIBING else solving).add_argument(flag_of(name), **_settings(name, field))
    describing.add_argument(
        "--variable",
        dest="variables",
        action="append",
        default=[],
        metavar="[FIELD=]NAME",
        help="the variable of a .mat, .npz or Octave file that holds the weights, or another field; may be repeated",
    )

    add = parser.add_argument_group("CSV (needed only where a file is ambiguous)").add_argument
    add("--separator", type=_separator, metavar="NAME", help="comma, semicolon, tab, space, or one character")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--encoding", metavar="NAME", help="the code page, such as cp1252")
    add("--header", action=argparse.BooleanOptionalAction, help="the first row holds ids")
    add(
        "--labels",
        action=argparse.BooleanOptionalAction,
        help="the first column holds ids; in a list of pairs, both do",
    )
    add("--edges", action=argparse.BooleanOptionalAction, help="each row is a track, a measurement and a weight")
    add("--empty-as-zero", action="store_true", help="an empty cell is weight 0, on any scale")


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _settings(name: str, field: Field) -> dict[str, Any]:
    """argparse's arguments for a field's flag. It is None unless given."""
    about = "For multisensor. " * (name in MULTISENSOR.fields) + field.describe(with_shape=False).replace("%", "%%")
    about += " As a flag it is one number." * field.may_be_bare
    if field.kind is bool:
        return {"action": "store_true", "default": None, "help": about}
    if isinstance(field.values, Choice):
        names = field.values.names
        return {"choices": names, "metavar": "NAME" if len(names) > 3 else None, "help": about}
    return {"type": field.kind, "metavar": "N" if field.kind is int else "X", "help": about}


def _separator(given: str) -> str:
    separator = _SEPARATORS.get(given, given)
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError("give comma, semicolon, tab, space, or one character")
    return separator
