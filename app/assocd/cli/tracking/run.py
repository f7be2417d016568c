"""One run of `assocd track`: read, find the model, track, write."""

import os
import stat
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import tee
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from assocd.cli.flags import flag_of
from assocd.cli.terminal import tell
from assocd.cli.tracking.messages import describe_columns, progress, tell_notes, tell_warnings, with_flags
from assocd.cli.tracking.models import as_flags, as_json, is_whole, sensor_of
from assocd.cli.tracking.output import Writer
from assocd.core.tracking import NO_MATCH, Model
from assocd.core.tracks import Tracks
from assocd.core.views import View
from assocd.files.content import FileError
from assocd.files.recordings.scans import FileScan, Reading, ScanReader
from assocd.files.recordings.sources import follow_pipe, read_file, read_image_size
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.models import read_model, shape_model
from assocd.inputs.tracking.scans import OUTSIDE_IMAGE, OUTSIDE_REGION
from assocd.recordings.fitting import fit_scans
from assocd.recordings.runner import Runner
from assocd.recordings.work import check_length, track_scans
from assocd.solvers.tracking.densities import STARTING_SCORE
from assocd.wire.limits import RequestLimits

if TYPE_CHECKING:
    from assocd.cli.tracking.picture import Picture

_FEW_GOOD = 0.02  # a warning is given if less than this share of the boxes can start a track


@dataclass
class Run:
    """One run's arguments, and the counts that it keeps for its last message."""

    file: str
    reading: Reading
    known: Fields  # the model's fields that the user gave
    sensor_kind: str | None  # the kind of sensor that a saved model is for
    limits: RequestLimits
    is_live: bool
    as_json: bool
    model_file: str | None  # from --save-model
    picture: "Picture | None"
    scans: list[FileScan] | None = None  # all the scans of a file; None for a pipe that is followed
    latest: FileScan | None = None  # the last scan of a pipe
    last_id: int = 0
    detections: int = 0  # in the scans that have been written
    matches: int = 0

    @property
    def name(self) -> str:
        return "standard input" if self.file == "-" else self.file

    def scan_at(self, index: int) -> FileScan:
        """Return the scan that an error names by `index`. In a pipe, that is the scan that came last."""
        scan = self.scans[index] if self.scans else self.latest
        assert scan is not None
        return scan

    def track(self, runner: Runner) -> None:
        reader, scans = self._read()
        if not self.is_live:
            check_length(len(self.scans or ()), runner)
        fields, model = self._find_model(reader, runner)
        if self.model_file is not None:
            with _writing(self.model_file):
                Path(self.model_file).write_text(as_json(fields), "utf-8")

        if self.scans is None:
            scans, copies = tee(scans)
            results: Iterable[Tracks] = runner.follow(fields, map(self._hand_over, copies))
        elif self.is_live:
            results = runner.follow(fields, [scan.fields for scan in scans])
        else:
            with progress("tracking") as watch:
                results = track_scans([scan.fields for scan in scans], fields, runner, watch)
        try:
            self._write(zip(scans, results), reader, model)
        except KeyboardInterrupt:
            if self.scans is None:  # that is the usual end of a pipe
                self._finish(reader, model)
            raise
        self._finish(reader, model)

    def _hand_over(self, scan: FileScan) -> Fields:
        self.latest = scan
        return scan.fields

    def _read(self) -> tuple[ScanReader, Iterable[FileScan]]:
        if self.is_live and _is_pipe(self.file):
            if is_whole(self.known):
                reader, coming = follow_pipe(self.file, self.reading, self.limits, self.limits.max_body_bytes)
                tell(f"following {self.name}: {describe_columns(reader)}")
                return reader, coming
            tell(f"waiting for the end of {self.name}, to fit the model; give a whole --model to follow it")
        reader, scans = read_file(self.file, self.reading, self.limits, self.limits.max_body_bytes)
        self.scans, count = scans, sum(scan.rows.size for scan in scans)
        span = f"{len(scans):,} scans from {scans[0].given_time} to {scans[-1].given_time}"
        tell(f"read {count:,} detections in {span}: {describe_columns(reader)}")
        tell_notes(reader)
        return reader, scans

    def _find_model(self, reader: ScanReader, runner: Runner) -> tuple[Fields, Model]:
        """Complete the user's model, by fitting if need be, and report it. Return its fields and the checked model."""
        self._check_sensor(reader)
        model, scans, doubts = self.known, [scan.fields for scan in self.scans or ()], list[str]()
        if reader.table.kind == "polar":
            model = model | {"sensors": [{"kind": "range_bearing"} | sensor_of(model)]}
        if reader.table.kind == "boxes":
            if "region" in model:
                raise FileError("holds boxes, but the model is of points; give another model, or other --columns")
            if "boxes" not in model:
                right, bottom = np.ceil(np.vstack([[1] * 4, *(scan["detections"] for scan in scans)]).max(axis=0)[2:])
                model = {"boxes": read_image_size(self.file) or {"width": right, "height": bottom}} | model
            doubts = _doubt_scores(scans)
        elif "boxes" in model:
            raise FileError(
                "holds points, but the model is of boxes; give another model, or name the columns: left, top, width "
                "and height, or for centres as in --columns x=NAME,y=NAME,width=NAME,height=NAME"
            )
        elif not is_whole(model):
            with progress("fitting") as watch:
                model, doubts = fit_scans(scans, model, runner, watch)
        checked = read_model(model := shape_model(model))
        has_angles = reader.table.kind == "polar" or "field_of_view" in sensor_of(model)
        units = " (in metres)" * (reader.table.kind == "geographic") + " (angles in radians)" * has_angles
        for label, flags in (("given", as_flags(self.known, {})), ("found", as_flags(model, but=self.known))):
            if flags:
                tell(f"model, as {label}{units}: {flags}")
        for doubt in doubts:
            tell(f"warning: {with_flags(doubt)}")
        return model, checked

    def _check_sensor(self, reader: ScanReader) -> None:
        """Refuse what the user has said of the sensor, if it does not fit the file."""
        kind, axes = reader.table.kind, self.reading.axes
        if kind == "polar" and self.sensor_kind not in (None, "range_bearing"):
            raise FileError(
                f"holds ranges and bearings, but the model's sensor is of the kind {self.sensor_kind}; give another "
                'model, or give its sensor "kind": "range_bearing" and a noise of a length and then radians'
            )
        if kind != "polar" and self.sensor_kind not in (None, "position"):
            raise FileError(
                f"is read as {', '.join(reader.table.axes)}, but the model's sensor is of the kind {self.sensor_kind}; "
                "give another model" + ", or --columns range=NAME,bearing=NAME" * (self.sensor_kind == "range_bearing")
            )
        if kind == "polar" and axes not in (None, 2):
            raise FileError(f"holds ranges and bearings, but the region is {axes}-D; give --region for x and y")
        if kind == "geographic" and (name := next(filter(sensor_of(self.known).get, View._fields), None)):
            raise FileError(
                f"holds latitudes and longitudes, so the sensor's place is unknown; leave out {flag_of(name)}, or give "
                "positions from the sensor"
            )

    def _write(self, results: Iterable[tuple[FileScan, Tracks]], reader: ScanReader, model: Model) -> None:
        writer, told = Writer(reader, model, self.as_json), set[str]()
        # A region that was found leaves out wild points on purpose, and a pipe's plane has a centre of its own.
        if self.known.keys().isdisjoint(("region", "boxes")) or (reader.table.kind == "geographic" and not self.scans):
            told = {OUTSIDE_REGION, OUTSIDE_IMAGE}
        has_bar = self.scans is not None and not sys.stdout.isatty()
        with progress("tracking" if self.is_live else "writing", has_bar) as watch:
            for done, (scan, tracks) in enumerate(results, 1):
                tell_notes(reader)
                tell_warnings(scan, tracks, told)
                writer.write(scan, tracks)
                if self.picture is not None:
                    self.picture.add(scan, tracks)
                self.last_id = max(self.last_id, int(tracks.ids.max(initial=0)))
                self.detections += scan.rows.size
                self.matches += int(np.count_nonzero(tracks.matches != NO_MATCH))
                watch(done / len(self.scans or [scan]))

    def _finish(self, reader: ScanReader, model: Model) -> None:
        tracks = f"{self.last_id:,} track{'s' * (self.last_id != 1)}"
        outcome = f"{tracks}, with {self.matches:,} of the {self.detections:,} detections"
        tell(f"found {outcome}")
        if self.picture is not None:
            figure = self.picture.draw(f"{os.path.basename(self.name)}: {outcome}", reader, model)
            with _writing(self.picture.name), warnings.catch_warnings(action="ignore"):  # of glyphs that a font lacks
                figure.savefig(self.picture.name)


def _doubt_scores(scans: list[Fields]) -> list[str]:
    """Return a warning if hardly any box has a score that can start a track."""
    scores = np.concatenate([[], *(scan["scores"] for scan in scans if "scores" in scan)])
    if np.count_nonzero(scores >= STARTING_SCORE) >= _FEW_GOOD * scores.size:
        return []
    return [
        f"hardly a box has the score of {STARTING_SCORE} that starts a track; rescale them, or give --ignore-scores"
    ]


def _is_pipe(file: str) -> bool:
    with suppress(OSError, AttributeError):
        return not stat.S_ISREG(os.stat(sys.stdin.fileno() if file == "-" else file).st_mode)
    return False


@contextmanager
def _writing(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(f"cannot write {name}: {error.strerror}") from None
