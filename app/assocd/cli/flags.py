"""The flags of `assocd solve` and `assocd track`."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from assocd.core.scalars import Choice
from assocd.core.schema import Field
from assocd.files.recordings.angles import ANGLES
from assocd.files.recordings.columns import ROLES
from assocd.inputs.arguments import MULTISENSOR, PROBLEM
from assocd.inputs.tracking.arguments import MODEL, OPTIONS, SENSOR_MODEL

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
# Every field that can be one number, word or flag.
_FIELDS = {
    name: field
    for schema in (PROBLEM, MULTISENSOR)
    for name, field in schema.fields.items()
    if field.may_be_bare or not (field.depth or name in schema.parts)
}
DESCRIBING = ("layout", "scale", "track_count", "measurement_count")  # these may not contradict a file


def add_solve_flags(parser: argparse.ArgumentParser) -> None:
    _take_negative_values(parser)
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="JSON, JSON Lines, CBOR, CSV, .npy, .npz, .mat, Octave's text or Matrix Market; - is standard input",
    )
    add(
        "--url",
        help="solve on this server (http, https or unix:///PATH), with the key in ASSOCD_API_KEY; its limits apply too",
    )
    add(
        "--json",
        dest="as_json",
        action="store_true",
        help="print the service's JSON rather than a table: a line for each request, which for a bad line of "
        "JSON Lines is its error; notes and warnings go to standard error",
    )

    describing = parser.add_argument_group("what the numbers are (may not contradict a JSON request)")
    solving = parser.add_argument_group("how to solve (overrides a JSON request)")
    for name, field in _FIELDS.items():
        settings = _settings(field, "For multisensor. " * (name in MULTISENSOR.fields))
        (describing if name in DESCRIBING else solving).add_argument(flag_of(name), **settings)
    describing.add_argument(
        "--variable",
        dest="variables",
        action="append",
        default=[],
        metavar="[FIELD=]NAME",
        help="the variable of a .mat, .npz or Octave file that holds the weights, or another field; may be repeated",
    )

    add = parser.add_argument_group("CSV (needed only where a file is ambiguous)").add_argument
    _add_text_flags(add)
    add("--header", action=argparse.BooleanOptionalAction, help="the first row holds ids")
    add(
        "--labels",
        action=argparse.BooleanOptionalAction,
        help="the first column holds ids; in a list of pairs, both do",
    )
    add("--edges", action=argparse.BooleanOptionalAction, help="each row is a track, a measurement and a weight")
    add("--empty-as-zero", action="store_true", help="an empty cell is weight 0, on any scale")


def add_track_flags(parser: argparse.ArgumentParser) -> None:
    _take_negative_values(parser)
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV with a time and a position in each row, or MOTChallenge; - is standard input")
    add("--plot", metavar="PICTURE", help="draw the tracks over the detections, in a .png, .svg or .pdf file")
    add("--live", action="store_true", help="give the tracks as known at each scan; with a whole model, follow a pipe")
    add("--model", metavar="FILE", help="a model as JSON, whole or in part; flags override it")
    add("--save-model", metavar="FILE", help="write the model as JSON, for --model, Tracker or a request")
    add("--url", help="associate on this server (http, https or unix:///PATH), with the key in ASSOCD_API_KEY")
    add(
        "--json",
        dest="as_json",
        action="store_true",
        help="print a line of JSON for each scan, with covariances; times and classes are the file's own, and rows has "
        "each track's data row or -1",
    )

    add = parser.add_argument_group("the file (needed only where it is unusual or ambiguous)").add_argument
    add(
        "--columns",
        type=_columns,
        action="extend",
        default=[],
        metavar="ROLE=NAME,...",
        help=f"a column's name, its number from 1, or nothing for none. The roles are {', '.join(ROLES)}. A column "
        "named scan or step is read as frame, which is preferred to time; give frame= to use the times",
    )
    add("--ignore-scores", dest="columns", action="append_const", const=("score", ""), help="use no column of scores")
    add("--angles", choices=ANGLES, help="of bearings: from x toward y, or a compass's degrees clockwise from north")
    add("--dates", choices=("day-first", "month-first"), help="how to read 01/02/2024")
    _add_text_flags(add)

    about = (
        "Lengths and times are in the file's units; in metres for latitudes, and in seconds for dates. Angles are "
        "always in radians. A scan's origin is 0, and its heading is along x, or the file's bearing 0. Views are not "
        "for latitudes. Boxes have other defaults than these, which examples/boxes.py lists."
    )
    add = parser.add_argument_group("the model (a default applies only where nothing is fitted)", about).add_argument
    for name, field in (SENSOR_MODEL.fields | MODEL.fields).items():
        if name == "modes":
            about = f"{field.describe(with_shape=False)} As in 0.01/20,0.77/20, or by axis 0.1x0.2/20."
            add(flag_of(name), type=_modes, metavar="WALK/DURATION,...", help=about)
        elif field.is_array or name == "boxes":
            shape = {"region": "LOW,HIGH,...", "boxes": "WIDTH,HEIGHT"}.get(name, "X[,Y,...]")
            add(flag_of(name), type=_numbers, metavar=shape, help=field.describe(with_shape=False))
        elif name not in ("sensors", "kind"):
            add(flag_of(name), **_settings(field))
    add = parser.add_argument_group("how to associate each scan").add_argument
    for name, field in OPTIONS.items():
        add(flag_of(name), **_settings(field))


def _take_negative_values(parser: argparse.ArgumentParser) -> None:
    """Read `-5,5` or `-1e3` after a flag as its value. By default, argparse takes either for an unknown flag."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def _add_text_flags(add: Callable[..., object]) -> None:
    add("--separator", type=_separator, metavar="NAME", help="comma, semicolon, tab, space, or one character")
    add("--decimal", choices=("point", "comma"), help="the decimal mark")
    add("--encoding", metavar="NAME", help="the code page, such as cp1252")


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def _settings(field: Field, lead: str = "") -> dict[str, Any]:
    """argparse's arguments for a field's flag. It is None unless given."""
    about = lead + field.describe(with_shape=False).replace("%", "%%")
    about += " As a flag it is one number." * field.may_be_bare
    if field.kind is bool:
        return {"action": "store_true", "default": None, "help": about}
    if isinstance(field.values, Choice):
        names = field.values.names
        return {"choices": names, "metavar": "NAME" if len(names) > 3 else None, "help": about}
    return {"type": field.kind, "metavar": "N" if field.kind is int else "X", "help": about}


def _numbers(given: str) -> list[float]:
    try:
        return [float(number) for number in re.split("[,x]", re.sub(r"[][]", "", given))]
    except ValueError:
        raise argparse.ArgumentTypeError("give numbers with commas between them, as in 0,100") from None


def _modes(given: str) -> list[dict[str, object]]:
    try:
        modes = (mode.split("/") for mode in given.split(","))
        return [{"velocity_walk": _numbers(walk), "duration": float(duration)} for walk, duration in modes]
    except (ValueError, argparse.ArgumentTypeError):
        raise argparse.ArgumentTypeError(
            "give each mode's velocity walk and duration, as in 0.01/20,0.77/20, or by axis 0.1x0.2/20"
        ) from None


def _columns(given: str) -> list[tuple[str, str]]:
    pairs = [pair.partition("=") for pair in given.split(",")]
    if not all(sign and role.strip().lower() in ROLES for role, sign, _ in pairs):
        raise argparse.ArgumentTypeError(f"give ROLE=NAME, as in time=t,x=east; the roles are {', '.join(ROLES)}")
    return [(role.strip().lower(), name.strip()) for role, _, name in pairs]


def _separator(given: str) -> str:
    separator = _SEPARATORS.get(given, given)
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError("give comma, semicolon, tab, space, or one character")
    return separator
