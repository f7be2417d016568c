"""The `assocd` command."""

import argparse
import os
import re
import signal
import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import Any

from assocd import __version__
from assocd.cli.flags import add_solve_flags, add_track_flags
from assocd.core.errors import AssocdError

# Environment variables that the command ignores. A cluster may set them for its other programs, and the libraries that
# assocd imports would act on them, or fail. The library and `create_app` leave their host's environment alone.
_FOREIGN = re.compile(
    r"OTEL_|PROMETHEUS_MULTIPROC_DIR$|NUMBA_(?!(CACHE_DIR|CPU_NAME|CPU_FEATURES|ENABLE_AVX|BOUNDSCHECK)$)",
    re.IGNORECASE,
)


_SOLVE_EPILOG = """\
A CSV file needs no flag for:
  separators  commas, semicolons, tabs, bars or spaces, or a sep= line
  numbers     decimal points or commas, grouped thousands, a Unicode minus,
              and -Inf, -Infinity or -1.#INF
  encodings   UTF-8, UTF-16 and UTF-32; any code page, if only a title or a
              comment is outside ASCII
  ids         a header row and a column of labels. Numbers are taken as ids
              under a corner that is empty or named like an id (track, id,
              mmsi, name), and so are R's quoted row names. Of several columns
              of ids at the left, the first with a name is used

Labels are tracks and the header is measurements, except in the layout
jpda_events, where it is the other way round. A list of pairs is one scan, so a
column such as scan or time may have only one value.

In the table, 0 and 1 are exact, and bounds are rounded up. With --url a matrix
travels as JSON, and the server's body limit applies to that text.

ASSOCD_MAX_BODY_BYTES bounds a text or CBOR file, or one line of JSON Lines.
ASSOCD_MAX_BODY_VALUES bounds the unpacked arrays of any file but CSV. A time
limit counts for each request or batch, from when the file has been read and
the kernels loaded. In messages, lines and columns count from 1, and problems
from 0.

See docs/command-line.md."""


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="assocd", description="Tracks from detections, and association for trackers.")
    parser.add_argument("--version", action="version", version=f"assocd {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    track = commands.add_parser(
        "track",
        help="find the tracks in a file of detections",
        description="Writes the tracks as CSV. Whatever the flags do not give of the model is fitted to the file.",
        usage="%(prog)s FILE [--plot PICTURE] [options]",
        epilog="See docs/recordings.md.",
        allow_abbrev=False,
    )
    add_track_flags(track)
    track.set_defaults(command=partial(_run, "assocd.cli.tracking", "track_file"))

    serve = commands.add_parser(
        "serve",
        help="run the HTTP service",
        epilog="All other settings are ASSOCD_* variables: see docs/operations.md.",
    )
    serve.add_argument("--host", help="address to listen on (default 127.0.0.1)")
    serve.add_argument("--port", type=int, help="port to listen on; 0 picks a free one (default 8000)")
    serve.add_argument(
        "--unix-socket",
        metavar="PATH",
        help="listen on this socket, in place of a host and port. A file left by a killed server is replaced; a live "
        "socket or any other file stops the start",
    )
    serve.add_argument("--workers", type=int, help="number of worker processes (default 1)")
    serve.add_argument("--tls-cert-file", metavar="PEM", help="serve HTTPS with this certificate chain")
    serve.add_argument("--tls-key-file", metavar="PEM", help="its private key, unless the certificate file holds it")
    serve.add_argument("--tls-client-ca-file", metavar="PEM", help="demand client certificates from this authority")
    serve.set_defaults(command=_serve)

    solve = commands.add_parser(
        "solve",
        help="solve the problems in a file",
        usage="%(prog)s FILE [--url URL] [--json] [options]",
        epilog=_SOLVE_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add_solve_flags(solve)
    solve.set_defaults(command=partial(_run, "assocd.cli.solving", "solve_file"))

    warm = commands.add_parser("warm-up", help="compile every kernel now, so that no later start or call has to")
    warm.set_defaults(command=_warm_up)

    arguments = vars(parser.parse_args(argv))
    for name in list(filter(_FOREIGN.match, os.environ)):
        del os.environ[name]
    return int(arguments.pop("command")(**arguments))


def _serve(**flags: object) -> int:
    from assocd.api.server import serve
    from assocd.settings import SettingsError

    # Flags become settings in the environment, which is where the workers look.
    os.environ.update({f"ASSOCD_{name.upper()}": str(value) for name, value in flags.items() if value is not None})
    try:
        serve()
    except SettingsError as error:
        print(f"assocd: {error}", file=sys.stderr)
        return 2
    return 0


def _warm_up() -> int:
    from assocd.warmup import warm_up_aloud

    try:
        warm_up_aloud()
    except KeyboardInterrupt:
        print("assocd: interrupted", file=sys.stderr)
        return 130
    except AssocdError as error:
        print(f"assocd: {error}", file=sys.stderr)
        return 2
    return 0


def _run(module: str, function: str, /, **flags: Any) -> int:
    """Import a command's module and call its function. The import is slow, so Ctrl-C is handled during it too."""
    try:
        return int(getattr(import_module(module), function)(**flags))
    except KeyboardInterrupt:
        # Ending by the signal stops a shell's loop too, and does not wait for a kernel or the compiler.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        print("assocd: interrupted", file=sys.stderr, flush=True)
        signal.raise_signal(signal.SIGINT)
        return 130
