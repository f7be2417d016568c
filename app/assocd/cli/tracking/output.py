"""Each scan's tracks on standard output: as CSV, in MOTChallenge's layout, or as a line of JSON."""

import math
import re

import numpy as np

from assocd.cli.terminal import print_json, print_text, printable
from assocd.core.scene import ANY
from assocd.core.tracking import NO_MATCH, Model
from assocd.core.tracks import Tracks
from assocd.files.numerals import is_number
from assocd.files.recordings.scans import FileScan, ScanReader
from assocd.wire.documents import encode_result

_GEOGRAPHIC = "latitude", "longitude", "east_velocity", "north_velocity"
_BOXES = "x", "y", "left", "top", "right", "bottom", "x_velocity", "y_velocity"


class Writer:
    """Writes the header at once, if there is one, and then each scan when it is given."""

    def __init__(self, reader: ScanReader, model: Model, as_json: bool) -> None:
        self._reader, self._as_json, table = reader, as_json, reader.table
        # Positions are written to a thousandth of the noise in length, or of a hundredth of the image.
        variances = model.sensors[0].variances[: 1 if table.kind == "polar" else None]
        scale = model.region[0][1] / 100 if model.is_boxes else math.sqrt(variances.min()) or 1
        decimals = max(3 - math.floor(math.log10(scale)), 0) + 5 * (table.kind == "geographic")
        axes = "xyz"[: model.dimensions]
        names = {"geographic": _GEOGRAPHIC, "boxes": _BOXES}.get(table.kind, (*axes, *(f"{a}_velocity" for a in axes)))
        self._format = ",".join("%.5g" if name.endswith("velocity") else f"%.{decimals}f" for name in names)
        self._newest: FileScan | None = None
        if table.is_motchallenge:
            self._format = ",".join([f"%.{decimals}f"] * 4)
        elif not as_json:
            rest = "row", "match_probability", "existence_probability", *["class"] * ("class" in table.columns)
            print_text(",".join(["time", "id", *names, *rest]))

    def write(self, scan: FileScan, tracks: Tracks) -> None:
        """Print a scan's tracks. Those after a late scan are printed with the newest time."""
        if self._newest is not None and scan.time < self._newest.time:  # a late scan's tracks are of the newest time
            scan = scan._replace(given_time=self._newest.given_time, time=self._newest.time)
        self._newest = scan
        if self._as_json:
            print_json(encode_result(self._as_document(scan, tracks)))
        elif tracks.ids.size:
            lines = self._as_boxes if self._reader.table.is_motchallenge else self._as_rows
            print_text("\n".join(lines(scan, tracks)))

    def _as_rows(self, scan: FileScan, tracks: Tracks) -> list[str]:
        parts = [tracks.positions, tracks.velocities]
        if self._reader.plane is not None:
            parts = list(self._reader.plane.to_degrees(tracks.positions, tracks.velocities))
        elif tracks.boxes is not None:
            parts = [tracks.positions[:, :2], tracks.boxes, tracks.velocities[:, :2]]
        matches = (
            "," if row == NO_MATCH else f"{row},{probability:.4g}"
            for row, probability in zip(_rows(scan, tracks), tracks.match_probabilities.tolist())
        )
        time, existences = _as_cell(scan.given_time), tracks.existence_probabilities.tolist()
        lines = [
            f"{time},{name},{self._format % tuple(state)},{match},{existence:.4g}"
            for name, state, match, existence in zip(
                tracks.ids.tolist(), np.hstack(parts).tolist(), matches, existences
            )
        ]
        if "class" in self._reader.table.columns:
            return [f"{line},{_as_cell(text or '')}" for line, text in zip(lines, self._classes(tracks))]
        return lines

    def _as_boxes(self, scan: FileScan, tracks: Tracks) -> list[str]:
        """Format the tracks as MOTChallenge's rows: frame, id, left, top, width, height, confidence, and three -1s."""
        assert tracks.boxes is not None
        boxes = np.hstack([tracks.boxes[:, :2], tracks.positions[:, 2:]]).tolist()
        return [
            f"{scan.time:.0f},{name},{self._format % tuple(box)},{existence:.4g},-1,-1,-1"
            for name, box, existence in zip(tracks.ids.tolist(), boxes, tracks.existence_probabilities.tolist())
        ]

    def _as_document(self, scan: FileScan, tracks: Tracks) -> dict[str, object]:
        """Return a line of --json: the fields of `Tracks`, with the file's own `time` and `classes`.

        `rows` holds the file's row of each track's detection, or -1. For latitudes and longitudes it adds `latitudes`
        and `longitudes`, and `velocities` are east and north, while `positions` and `covariances` stay in the
        projection's metres.
        """
        document = {name: value for name, value in vars(tracks).items() if value is not None}
        document["rows"] = _rows(scan, tracks)
        document["matches"] = np.append(scan.rows.argsort().argsort(), NO_MATCH)[tracks.matches]
        document["time"] = scan.time if is_number(scan.given_time) else scan.given_time
        if "class" in self._reader.table.columns:
            document["classes"] = self._classes(tracks)
        if self._reader.plane is not None:
            degrees, velocities = self._reader.plane.to_degrees(tracks.positions, tracks.velocities)
            document |= dict(zip(("latitudes", "longitudes"), degrees.T.tolist())) | {"velocities": velocities.tolist()}
        return document

    def _classes(self, tracks: Tracks) -> list[str | None]:
        numbers = np.full(tracks.ids.size, ANY) if tracks.classes is None else tracks.classes
        return [None if number == ANY else self._reader.classes[number] for number in numbers.tolist()]


def _rows(scan: FileScan, tracks: Tracks) -> list[int]:
    """The file's row of each track's detection, or NO_MATCH."""
    rows: list[int] = np.append(scan.rows, NO_MATCH)[tracks.matches].tolist()
    return rows


def _as_cell(text: str) -> str:
    """Make the input's text safe as a CSV cell.

    Control characters are escaped, and text that a spreadsheet would take for a formula gets a `'` before it.
    """
    text = printable(text)
    if text.startswith(("=", "+", "-", "@")) and not is_number(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[",;]', text) else text
