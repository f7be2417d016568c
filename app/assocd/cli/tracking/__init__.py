"""`assocd track`: from a file of detections to printed tracks and an exit status."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from assocd.cli.engines import prepare
from assocd.cli.terminal import FAILED, MISUSED, abandon_output, tell
from assocd.cli.tracking.messages import explain, with_flags
from assocd.cli.tracking.models import FLAGS, kind_of, load_model, override
from assocd.cli.tracking.run import Run
from assocd.client import Client
from assocd.core.errors import AssocdError, InvalidProblemError, TransportError, UnauthorizedError
from assocd.core.options import read_options
from assocd.files.recordings.scans import Reading
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.arguments import OPTIONS
from assocd.recordings.runner import Runner
from assocd.settings import SettingsError
from assocd.wire.limits import RequestLimits

if TYPE_CHECKING:
    from assocd.cli.tracking.picture import Picture


def track_file(
    file: str,
    url: str | None,
    model: str | None,
    save_model: str | None,
    plot: str | None,
    live: bool,
    as_json: bool,
    **flags: Any,
) -> int:
    """Run `assocd track` with its parsed arguments, and return the exit status.

    `flags` holds the association's options, the model's fields and the fields of `Reading`, each None unless given.
    """
    flags = {name: value for name, value in flags.items() if value is not None}
    options, values = ({name: flags.pop(name) for name in names if name in flags} for names in (OPTIONS, FLAGS))
    try:
        limits = prepare(url)
        read_options(options, limits)
        saved = {} if model is None else load_model(model, limits)
        known = override(saved, values)
        _check_outputs(file, save_model, plot)
        picture = None if plot is None else _new_picture(plot)
    except (SettingsError, AssocdError) as error:
        tell(with_flags(str(error)))
        return MISUSED
    if sys.stdout is None:
        tell("standard output is closed")
        return FAILED

    flags |= {"columns": dict(flags["columns"]), "axes": len(known.get("region", ())) or None}
    reading = Reading(**flags, max_delay=known.get("max_delay", 0))
    run = Run(file, reading, known, kind_of(saved, values), limits, live, as_json, save_model, picture)
    try:
        with _open_runner(url, limits, options) as runner:
            run.track(runner)
        return 0
    except (TransportError, UnauthorizedError) as error:
        tell(error.detail)
    except AssocdError as error:
        tell(explain(error, run.name, run.scan_at))
    except MemoryError:
        tell(f"{run.name}: ran out of memory; split the file, or give --live")
    except OSError as error:
        return abandon_output(error)
    return FAILED


def _check_outputs(file: str, *names: str | None) -> None:
    """Refuse output files that cannot be written or that would replace the input, before any long work."""
    for path in (Path(name) for name in names if name is not None):
        if os.path.isdir(path) or not os.path.isdir(path.parent):
            raise InvalidProblemError(f"{path}: cannot be written; name a file in a folder that exists")
        if os.path.exists(path) and os.path.exists(file) and path.samefile(file):
            raise InvalidProblemError(f"{path}: is the file of detections; give another name")


def _new_picture(name: str) -> "Picture":
    try:
        from assocd.cli.tracking.picture import Picture
    except ImportError:
        raise InvalidProblemError("--plot needs Matplotlib; run pip install matplotlib") from None
    return Picture(name)


@contextmanager
def _open_runner(url: str | None, limits: RequestLimits, options: Fields) -> Iterator[Runner]:
    with ExitStack() as stack:
        if url is None:
            from assocd.cli.local import compile_notice

            stack.enter_context(compile_notice())
        yield Runner(None if url is None else stack.enter_context(Client(url)), limits, options)
