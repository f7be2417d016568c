"""`assocd track`: from a file of detections to printed tracks and an exit status."""

import os
import re
import stat
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import tee
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from assocd.cli.engines import prepare
from assocd.cli.flags import flag_of
from assocd.cli.terminal import FAILED, MISUSED, abandon_output, has_screen, tell
from assocd.cli.tracking.models import FLAGS, as_flags, as_json, is_whole, load_model, override
from assocd.cli.tracking.output import Writer
from assocd.client import Client
from assocd.core.errors import AssocdError, InvalidProblemError, TransportError, UnauthorizedError
from assocd.core.options import read_options
from assocd.core.tracking import NO_MATCH
from assocd.core.tracks import Tracks
from assocd.files.content import KINDS, FileError
from assocd.files.recordings.scans import FileScan, Reading, ScanReader
from assocd.files.recordings.sources import follow_pipe, read_file, read_image_size
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.arguments import OPTIONS
from assocd.inputs.tracking.models import read_model, shape_model
from assocd.recordings.runner import Runner
from assocd.recordings.work import Watch, fit_scans, track_scans
from assocd.settings import SettingsError
from assocd.tracker import new_warnings
from assocd.wire.limits import RequestLimits

if TYPE_CHECKING:
    from assocd.cli.tracking.picture import Picture

_BAR_DELAY = 1  # seconds
_OUTSIDE = "most detections lie outside region"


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
    flags = {name: value for name, value in flags.items() if value is not None}
    options, values = ({name: flags.pop(name) for name in names if name in flags} for names in (OPTIONS, FLAGS))
    try:
        limits = prepare(url)
        read_options(options, limits)
        known = override({} if model is None else load_model(model, limits), values)
        _check_outputs(file, save_model, plot)
        picture = None if plot is None else _new_picture(plot)
    except (SettingsError, AssocdError) as error:
        tell(_with_flags(str(error)))
        return MISUSED
    if sys.stdout is None:
        tell("standard output is closed")
        return FAILED

    reading = Reading(**flags | {"columns": dict(flags["columns"]), "axes": len(known.get("region", ())) or None})
    run = _Run(file, reading, known, limits, live, as_json, save_model, picture)
    try:
        with _open_runner(url, limits, options) as runner:
            run.track(runner)
        return 0
    except (TransportError, UnauthorizedError) as error:
        tell(error.detail)
    except AssocdError as error:
        tell(run.explain(error))
    except MemoryError:
        tell(f"{run.name}: ran out of memory; split the file, or give --live")
    except OSError as error:
        return abandon_output(error)
    return FAILED


def _check_outputs(file: str, *names: str | None) -> None:
    """Before the work, which may be long."""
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


@dataclass
class _Run:
    file: str
    reading: Reading
    known: Fields  # of the model
    limits: RequestLimits
    is_live: bool
    as_json: bool
    model_file: str | None  # to be written
    picture: "Picture | None"
    scans: list[FileScan] | None = None  # of a whole file

    @property
    def name(self) -> str:
        return "standard input" if self.file == "-" else self.file

    def track(self, runner: Runner) -> None:
        scans: Iterable[FileScan]
        if self.is_live and is_whole(self.known) and _is_pipe(self.file):
            reader, scans = follow_pipe(self.file, self.reading, self.limits, self.limits.max_body_bytes)
            tell(f"following {self.name}: {_describe_columns(reader)}")
        else:
            reader, scans = read_file(self.file, self.reading, self.limits, self.limits.max_body_bytes)
            self.scans, count = scans, sum(scan.rows.size for scan in scans)
            span = f"{len(scans):,} scans from {scans[0].given_time} to {scans[-1].given_time}"
            tell(f"read {count:,} detections in {span}: {_describe_columns(reader)}")
            _tell_notes(reader)
        model = self._find_model(reader, runner)
        if self.model_file is not None:
            with _writing(self.model_file):
                Path(self.model_file).write_text(as_json(model), "utf-8")

        if self.scans is None:
            scans, copies = tee(scans)
            results: Iterable[Tracks] = runner.follow(model, (scan.fields for scan in copies))
        elif self.is_live:
            results = runner.follow(model, [scan.fields for scan in scans])
        else:
            with _progress("tracking") as watch:
                results = track_scans([scan.fields for scan in scans], model, runner, watch)
        self._write(zip(scans, results), reader, model)

    def _find_model(self, reader: ScanReader, runner: Runner) -> Fields:
        """What the user gave, and whatever else a tracker needs."""
        known, scans, has_boxes = self.known, [scan.fields for scan in self.scans or ()], reader.table.kind == "boxes"
        if "region" in known if has_boxes else "boxes" in known:
            held, wanted = ("boxes", "points") if has_boxes else ("points", "boxes")
            raise FileError(f"holds {held}, but the model is of {wanted}; give another model, or other --columns")
        model, doubts = known, list[str]()
        if has_boxes and "boxes" not in known:
            right, bottom = np.ceil(np.vstack([[1] * 4, *(scan["detections"] for scan in scans)]).max(axis=0)[2:])
            model = {"boxes": read_image_size(self.file) or {"width": right, "height": bottom}} | known
        elif not is_whole(known):
            with _progress("fitting") as watch:
                model, doubts = fit_scans(scans, known, runner, watch)
        model = shape_model(model)
        read_model(model)
        units = " (in metres)" * (reader.table.kind == "geographic")
        for label, words in (("given", as_flags(known, {})), ("found", as_flags(model, but=known))):
            if words:
                tell(f"model, as {label}{units}: {words}")
        for doubt in doubts:
            tell(f"warning: {_with_flags(doubt)}")
        return model

    def _write(self, results: Iterable[tuple[FileScan, Tracks]], reader: ScanReader, fields: Fields) -> None:
        model = read_model(fields)
        writer, last_id, used, count = Writer(reader, model, self.as_json), 0, 0, 0
        # A fitted region leaves out wild points on purpose, and a plane's centre moves from one file to the next.
        told = (
            {_OUTSIDE}
            if "region" not in self.known or (reader.table.kind == "geographic" and not self.scans)
            else set()
        )
        with _progress(
            "tracking" if self.is_live else "writing", bool(self.scans) and not sys.stdout.isatty()
        ) as watch:
            for done, (scan, tracks) in enumerate(results, 1):
                _tell_notes(reader)
                for warning in new_warnings(tracks, told):
                    tell(f"warning: at time {scan.given_time}, {re.sub(': row .*', '', warning)}")
                writer.write(scan, tracks)
                if self.picture is not None:
                    self.picture.add(scan, tracks)
                last_id, count = max(last_id, int(tracks.ids.max(initial=0))), count + scan.rows.size
                used += int(np.count_nonzero(tracks.matches != NO_MATCH))
                watch(done / len(self.scans or [scan]))
        outcome = f"{last_id:,} track{'s' * bool(last_id != 1)}, with {used:,} of the {count:,} detections"
        tell(f"found {outcome}")
        if self.picture is not None:
            figure = self.picture.draw(f"{os.path.basename(self.name)}: {outcome}", reader, model)
            with _writing(self.picture.name), warnings.catch_warnings(action="ignore"):  # of glyphs that a font lacks
                figure.savefig(self.picture.name, bbox_inches="tight")

    def explain(self, error: AssocdError) -> str:
        """An error about a request's fields, for a user who has a file and flags."""

        def name_scan(match: re.Match[str]) -> str:
            return f"the scan at time {self.scans[int(match[1])].given_time}:" if self.scans else "a scan:"

        if isinstance(error, FileError):
            return f"{self.name}: {error.detail.replace(KINDS, 'a CSV file')}"
        message = re.sub(r"^/scans/(\d+)\S*:", name_scan, error.detail).removeprefix("/scans: ")
        message = message.replace("split the recording", "give --live, split the file")
        return f"{self.name}: " * (not message.startswith("/model")) + _with_flags(message)


def _is_pipe(file: str) -> bool:
    with suppress(OSError, AttributeError):
        return not stat.S_ISREG(os.stat(sys.stdin.fileno() if file == "-" else file).st_mode)
    return False


def _describe_columns(reader: ScanReader) -> str:
    table = reader.table
    if table.is_motchallenge:
        return "MOTChallenge's boxes" + ", with scores" * ("score" in table.columns)
    return ", ".join(f"{role} from {table.name(columns[0])}" for role, columns in table.columns.items())


def _tell_notes(reader: ScanReader) -> None:
    while reader.notes:
        tell(f"warning: {reader.notes.pop(0)}")


def _with_flags(message: str) -> str:
    """A message with the flag in place of each field's pointer, and of each field that it says to give or to set."""
    names = "|".join([*FLAGS, *OPTIONS])
    message = re.sub(rf"^(?:/model)?(?:/sensors/0)?/({names})\S*:", lambda match: f"{flag_of(match[1])}:", message)
    return re.sub(
        r"(?:\bset|yourself:) .*",
        lambda advice: re.sub(rf"\b(?:{names})\b", lambda name: flag_of(name[0]), advice[0]),
        message,
    )


@contextmanager
def _progress(work: str, is_wanted: bool = True) -> Iterator[Watch]:
    """A bar, on a terminal, for work that is not over at once."""
    shape = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(
        desc=work, total=1, bar_format=shape, delay=_BAR_DELAY, leave=False, disable=not (is_wanted and has_screen())
    ) as bar:
        yield lambda share: bar.update(min(share, 1) - bar.n)


@contextmanager
def _writing(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(f"cannot write {name}: {error.strerror}") from None
