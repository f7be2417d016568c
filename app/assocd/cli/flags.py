"""The flags of `assocd solve`."""

import argparse

from assocd.core.methods import METHODS
from assocd.inputs.arguments import FUSIONS, LAYOUTS, POSTERIORS, SCALES

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}


def add_solve_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="JSON, JSON Lines, CBOR, CSV, .npy, .npz, .mat, Octave's text or Matrix Market; - is standard input",
    )
    add("--url", help="solve on this server (http, https or unix:///PATH), with the key in ASSOCD_API_KEY")
    add("--json", dest="as_json", action="store_true", help="print the service's JSON rather than a table")

    add = parser.add_argument_group("what the numbers are (may not contradict a JSON request)").add_argument
    add("--layout", choices=LAYOUTS, metavar="NAME", help=f"{', '.join(LAYOUTS)} (default pairs)")
    add("--scale", choices=SCALES, help="of the weights (default linear)")
    add("--track-count", type=int, metavar="N", help="where a list of pairs does not reach the last track")
    add("--measurement-count", type=int, metavar="M", help="likewise, for measurements")
    add(
        "--variable",
        dest="variables",
        action="append",
        default=[],
        metavar="[FIELD=]NAME",
        help="the variable of a .mat, .npz or Octave file that holds the weights, or another field; may be repeated",
    )

    add = parser.add_argument_group("how to solve (overrides a JSON request)").add_argument
    add("--miss-weights", type=float, metavar="X", help="of every track's being missed, on the weights' scale")
    add("--clutter-weights", type=float, metavar="X", help="of every measurement's being clutter, likewise")
    add("--method", choices=METHODS, metavar="NAME", help=f"{', '.join(METHODS)} (default auto)")
    add("--target-error", type=float, metavar="X", help="work until the estimated error is at most this")
    add("--time-limit-ms", type=float, metavar="MS", help="give the best answer that there is by then")
    add("--tolerance", type=float, metavar="X", help="the deviation that BP must certify")
    add("--max-iterations", type=int, metavar="N", help="of BP, for each cluster")
    add("--effort", type=float, metavar="X", help="multiplies the work that auto, exact and sample may spend")
    add("--prune-below", type=float, metavar="X", help="drop pairs whose normalised weight is below this")
    add("--best-assignments", type=int, metavar="K", help="also give the K best joint events")
    add("--include-clusters", action="store_true", default=None, help="also list the clusters")
    add("--fusion", choices=FUSIONS, help="for multisensor: all sensors in one problem, or each in turn")
    add("--posterior", choices=POSTERIORS, help="for multisensor: each track's own, or all fitted together")
    add("--mcmc-steps", type=int, metavar="N", help="for mcmc")
    add("--seed", type=int, metavar="N", help="of all sampling")
    add("--decay-depth", type=int, metavar="N", help="for correlation_decay")
    add("--bethe-fraction", type=float, metavar="X", help="for fractional_bp")
    add(
        "--lmipda-detection-probability", type=float, metavar="PD", help="needed by lmipda, except for a Gaussian scene"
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


def _separator(given: str) -> str:
    separator = _SEPARATORS.get(given, given)
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError("give comma, semicolon, tab, space, or one character")
    return separator
