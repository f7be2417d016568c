"""Turn a table's rows into scans. The rows of one time are one scan."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError, brief
from assocd.core.limits import Limits
from assocd.core.scalars import snap_probabilities
from assocd.core.scene import ANY
from assocd.files.cells import Cell, Row, find_decimal
from assocd.files.content import FileError
from assocd.files.numerals import is_missing, is_number, read_number, read_whole
from assocd.files.recordings.angles import ANGLES, Angles, find_angles, has_other_unit
from assocd.files.recordings.columns import Table
from assocd.files.recordings.geography import Plane
from assocd.files.recordings.times import COMPACT, WITHOUT_SECONDS, Calendar, looks_like_clock
from assocd.inputs.tracking.models import LARGEST
from assocd.solvers.tracking.motion import check_order

_SENSOR = re.compile("sensor[ _]?(id)?", re.IGNORECASE)
_ELEVATION = re.compile(r"el(?:ev(?:ation)?)?(?:angle|deg|rad|[\W_]|$)", re.IGNORECASE)
_NO_POSITION = 91, 181  # the latitude and the longitude by which AIS says that it has no position


@dataclass(frozen=True)
class Reading:
    """What the user has said about a file. None leaves it to be found out."""

    columns: Mapping[str, str] = field(default_factory=dict)
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dates: str | None = None
    angles: str | None = None
    axes: int | None = None  # the number of axes of the model's region
    max_delay: float = 0  # the model's


class FileScan(NamedTuple):
    """A scan, and where in the file it came from."""

    fields: dict[str, Any]  # the arguments of `Tracker.update`
    given_time: str  # as the file has it
    time: float  # `given_time` as a number, in seconds for a date. For boxes, the time in `fields` counts frames
    rows: Integers  # of each detection, counting the file's data rows from 0
    lines: Integers  # of each detection, counting from 1


class ScanReader:
    """Turns rows into scans: all of a file's at once, or a pipe's time by time.

    Attributes:
        table: where the file has what. A role that proves to be of no use is taken out.
        plane: for latitudes and longitudes, their projection, once a position has been read.
        angles: for ranges and bearings, how the bearings are written.
        classes: the text in the column of classes that each number stands for.
        notes: what the user should know, and has not been told.
    """

    def __init__(self, table: Table, reading: Reading, limits: Limits, is_whole: bool) -> None:
        self.table, self.classes, self.notes = table, list[str](), list[str]()
        self.plane: Plane | None = None
        self._axes, self._decimal, self._limits, self._is_whole = reading.axes, reading.decimal, limits, is_whole
        self._calendar, self._rows_before, self._last_time = Calendar(reading.dates, is_whole), 0, -math.inf
        self._frames, self._has_passed_over, self._class_numbers = -1.0, False, {"": ANY, str(ANY): ANY}
        self._max_delay, self._newest, self._awaited = 0 if is_whole else reading.max_delay, "", list[int]()
        self._doubted = set[str]()
        self.angles = self._settle_angles(reading.angles)

    def read(self, rows: list[Row]) -> Iterator[FileScan]:
        """Yield the scans of some data rows, by time, with an empty scan for each frame that has no row.

        Boxes move by frames. If they have times instead, the median gap between those counts as one frame; in a pipe,
        every gap does.
        """
        self._drop_flat_axis(rows)
        self._check_sensors(rows)
        texts = {role: self._column(rows, role) for role in self.table.columns}
        numeric = [role for role in texts if role not in ("class", "date")]
        if self._decimal is None:
            distinct = dict.fromkeys(text for role in numeric for text in texts[role])
            self._decimal = find_decimal(distinct, self.table.separator, partial(self._find, rows, numeric))
        given_times, times = self._read_times(rows, texts)
        points, has_position = self._read_points(rows, texts)
        arrays = {"detections": points} | self._read_scores(rows, texts, has_position)
        if "class" in texts:
            arrays["classes"] = np.array([self._read_class(rows, text) for text in texts["class"]], np.int64)

        # Within a scan, detections are sorted too, so that the order of the rows changes nothing.
        order = np.lexsort((*points.T[::-1], times))
        first_row, self._rows_before = self._rows_before, self._rows_before + len(rows)
        gaps = np.diff(np.unique(times))
        usual_gap = float(np.median(gaps)) if gaps.size else None  # which is one frame of a camera
        lines, counts_gaps = np.array([row.line for row in rows]), self.table.kind == "boxes" and "frame" not in texts
        pose = {} if self.angles is None else {"heading": self.angles.heading}
        for start, end in pairwise([0, *np.flatnonzero(np.diff(times[order])) + 1, len(rows)]):
            first, used = order[start:end].min(), order[start:end][has_position[order[start:end]]]
            time = clock = float(times[first])
            self._check_delay(time, given_times[first], rows[first].line, counts_gaps)
            for frame in self._empty_frames(time) if "frame" in texts and self._last_time > -math.inf else ():
                empty = {"detections": points[:0], "time": float(frame)} | pose
                yield FileScan(empty, str(frame), frame, used[:0], used[:0])
            if counts_gaps:
                gap = (time - self._last_time) / usual_gap if usual_gap and self._last_time > -math.inf else 1
                clock = self._frames = self._frames + gap
            if time > self._last_time:
                self._last_time, self._newest = time, given_times[first]
            fields = {name: array[used] for name, array in arrays.items()} | {"time": clock} | pose
            yield FileScan(fields, given_times[first], time, first_row + used, lines[used])

    def _check_delay(self, time: float, given: str, line: int, counts_gaps: bool) -> None:
        """Refuse a pipe's row that is later than `max_delay` allows. `given` is its time as written.

        With `counts_gaps`, for boxes that have no frame numbers, no row may be late, since it would have no frame.
        """
        try:
            check_order(self._last_time, time, 0 if counts_gaps else self._max_delay, "")
        except InvalidProblemError:
            excess = f", by more than the --max-delay of {self._max_delay:g}" if self._max_delay else ""
            fix = "raise --max-delay" if self._max_delay else "give --max-delay"
            if counts_gaps:
                excess, fix = "", "number its frames and give --max-delay"
            raise FileError(
                f"line {line}: {brief(given)} is earlier than the newest time, {brief(self._newest)}{excess}; "
                f"a pipe is tracked as it comes, so {fix}, sort it by time, or give it as a file"
            ) from None

    def _empty_frames(self, frame: float) -> list[int]:
        """Return the frames that count as empty once `frame` has come: they have no row, and one would be too late."""
        absent = [*self._awaited, *range(int(self._last_time) + 1, int(frame))]
        self._awaited = [each for each in absent if each != frame and frame - each <= self._max_delay]
        return [each for each in absent if frame - each > self._max_delay]

    def _settle_angles(self, given: str | None) -> Angles | None:
        """Decide how bearings are written: from `given`, the value of --angles, or else from the header."""
        table = self.table
        if table.kind != "polar":
            if given:
                self.notes.append("--angles is not used; to read bearings, give --columns range=NAME,bearing=NAME")
            return None
        for name in filter(_ELEVATION.match, table.header.texts):
            self.notes.append(f"{brief(name)} is not used, so each range counts as a distance on level ground")
        if given:
            return ANGLES[given]
        (column, *_), place = table.columns["bearing"], f"line {table.header.line}: " * bool(table.header.line)
        text, name = table.header.cell(column).text, table.name(column)
        if (angles := find_angles(text)) is None and has_other_unit(text):
            raise FileError(f"{place}{name} is in neither degrees nor radians; convert it to one, and rename it")
        if angles is None:
            raise FileError(
                f"{place}is {name} in radians, in degrees, or a compass's bearings? Give --angles radians or --angles "
                "degrees if they run from x toward y, or --angles compass for degrees clockwise from north"
            )
        if angles == ANGLES["degrees"]:
            self.notes.append(
                f"{name} is taken as {angles.describe()}; if it runs clockwise from north, give --angles compass"
            )
        return angles

    def _column(self, rows: list[Row], role: str) -> list[str]:
        """Return each row's text for a role. Several columns may have one role only if their texts are the same."""
        first, *others = self.table.columns[role]
        if short := next((row for row in rows if len(row.texts) <= first and role != "class"), None):
            raise FileError(
                f"line {short.line}: ends with {brief(short.texts[-1])}, before {self.table.name(first)}; "
                "complete the row, or start a remark with '# '"
            )
        texts = [row.texts[first] if first < len(row.texts) else "" for row in rows]
        for other in others:
            if any(row.cell(other).text != text for row, text in zip(rows, texts)):
                raise FileError(
                    f"line {self.table.header.line}: {self.table.name(first)} and {self.table.name(other)} could each "
                    f"be the {role}; give --columns {role}={first + 1} or --columns {role}={other + 1}"
                )
        return texts

    def _find(self, rows: list[Row], roles: list[str], text: str) -> Cell:
        cells = (row.cell(self.table.columns[role][0]) for row in rows for role in roles)
        return next(cell for cell in cells if cell.text == text)

    def _drop(self, role: str) -> None:
        columns = {other: indices for other, indices in self.table.columns.items() if other != role}
        self.table = self.table._replace(columns=columns, axes=tuple(filter(columns.__contains__, self.table.axes)))

    def _drop_flat_axis(self, rows: list[Row]) -> None:
        """Leave out a z that never changes, as programs write for flat images, or that the model has no axis for."""
        if "z" not in self.table.axes or self._axes == 3:
            return
        if not (varies := len(set(self._column(rows, "z"))) > 1) or self._axes:
            if varies or not self._is_whole:
                self.notes.append(f"z is not used, since the model's region is {self._axes}-D")
            self._drop("z")

    def _check_sensors(self, rows: list[Row]) -> None:
        """Warn if a column names several sensors, since all rows are taken as one sensor's."""
        for column, name in enumerate(self.table.header.texts if self._is_whole else ()):
            if _SENSOR.fullmatch(name) and len({row.cell(column).text for row in rows}) > 1:
                self.notes.append(
                    f"{brief(name)} is not used, so a target that two sensors see at one time gets two tracks; "
                    "track each sensor's rows apart, or give assocd.track their scans"
                )

    def _read_numbers(self, rows: list[Row], role: str, texts: list[str]) -> Floats:
        """Read a role's texts as numbers, with NaN for a missing value."""
        values = {}
        for text in dict.fromkeys(texts):
            value = read_number(text, self._decimal or "point")
            if (value is None and not is_missing(text)) or abs(value or 0) > LARGEST:
                cause = "is not a number" if value is None else "is too large"
                raise self._find(rows, [role], text).fault(f"{cause}, so cannot be the {role}; correct or delete it")
            values[text] = math.nan if value is None else value
        return np.array([values[text] for text in texts])

    def _read_times(self, rows: list[Row], texts: dict[str, list[str]]) -> tuple[list[str], Floats]:
        """Return each row's time as it was written, and as a number."""
        role = next(filter(texts.__contains__, ("frame", "time", "date")))
        given, column = texts[role], self.table.columns[role][0]
        numbers = sum(map(is_number, distinct := list(dict.fromkeys(given))))
        if role == "frame" or (2 * numbers > len(distinct) and not all(map(COMPACT.fullmatch, distinct))):
            if role == "time" and len(set(texts.get("date", ()))) > 1:
                raise FileError(
                    f"{self.table.name(column)} holds numbers, which may or may not start again with each date; "
                    "join the two columns, or give --columns date= to pass over the dates"
                )
            times = self._read_numbers(rows, role, given)
            if (is_absent := np.isnan(times)).any():
                raise rows[is_absent.argmax()].cell(column).fault(f"should hold the {role}; fill it in")
            if role == "frame":
                self._check_frames(rows, times, column)
            elif looks_like_clock(times):
                self.notes.append(
                    f"times such as {brief(given[0])} count as plain numbers; if they are hhmmss, write hh:mm:ss"
                )
            return given, times
        if role == "time" and "date" in texts:
            given = [time if date in time else f"{date} {time}" for date, time in zip(texts["date"], given)]
            distinct = list(dict.fromkeys(given))
        if self._is_whole and len(distinct) < len(given) and all(map(WITHOUT_SECONDS.search, distinct)):
            self.notes.append(
                "the times have no seconds, which a spreadsheet may have dropped, so each minute is one scan"
            )
        seconds = self._calendar.read(distinct, lambda text: rows[given.index(text)].cell(column)._replace(text=text))
        return given, np.array(list(map(dict(zip(distinct, seconds)).__getitem__, given)))

    def _check_frames(self, rows: list[Row], frames: Floats, column: int) -> None:
        """Refuse frame numbers that are not whole or span too many frames, and warn if only every k-th has rows."""
        as_time = f"give --columns time={column + 1}"
        if (is_broken := (frames % 1 > 0) | (np.abs(frames) > 2**53)).any():
            raise rows[is_broken.argmax()].cell(column).fault(f"is no frame's number; if it is a time, {as_time}")
        first = self._last_time if self._last_time > -math.inf else frames.min()
        if frames.max() - first >= self._limits.max_measurements:
            limit, last = Budget(self._limits).name("max_measurements"), rows[frames.argmax()].cell(column)
            raise last.fault(
                f"is too far from frame {first:.0f}: each frame between is an empty scan, and those count against "
                f"{limit}; correct it, or {as_time}"
            )
        gaps = np.diff(np.unique(frames)).astype(np.int64)
        if gaps.size > 1 and (stride := np.gcd.reduce(gaps)) > 1:
            self.notes.append(
                f"only one frame in {stride:,} has rows, and the others count as empty scans; "
                f"if nothing looked at those, {as_time}"
            )

    def _read_points(self, rows: list[Row], texts: dict[str, list[str]]) -> tuple[Floats, Flags]:
        """Return the (n, d) detections as a tracker takes them, and (n,) flags for the rows that have a position."""
        points = np.column_stack([self._read_numbers(rows, axis, texts[axis]) for axis in self.table.axes])
        has_position = np.asarray(~np.isnan(points).any(axis=1))
        if "width" in self.table.axes:
            points[:, :2] -= points[:, 2:] / 2 if "x" in self.table.axes else 0
            points[:, 2:] += points[:, :2]
        if self.table.kind == "geographic":
            has_position &= (points != _NO_POSITION).all(axis=1)
            for row, axis in np.argwhere((np.abs(points) > (90, 360)) & has_position[:, None])[:1]:
                cell = rows[row].cell(self.table.columns[self.table.axes[axis]][0])
                raise cell.fault(f"is not a {self.table.axes[axis]} in degrees; correct it, or the columns' names")
            if has_position.any():
                self.plane = self.plane or Plane(points[has_position])
                points[has_position] = self.plane.to_metres(points[has_position])
        if self.angles is not None:
            ranges, bearings = np.where(has_position, points.T, 0)
            self._doubt(rows, "range", ranges < 0, "is a negative range, which only noise near the sensor can give")
            if self.angles.in_degrees:
                self._doubt(rows, "bearing", np.abs(bearings) > 360, "is more than a full turn; check its unit")
            points[:, 1] = self.angles.convert(points[:, 1])
        if self._is_whole and not has_position.any():
            names = " and ".join(self.table.name(self.table.columns[axis][0]) for axis in self.table.axes)
            raise FileError(f"no row has a position in {names}; fill them in, or give other --columns")
        if (count := np.count_nonzero(~has_position)) and not self._has_passed_over:
            self._has_passed_over = True
            more = f", and {count - 1:,} more" * bool(count > 1)
            self.notes.append(
                f"a row without a position gives no detection: line {rows[has_position.argmin()].line}{more}"
            )
        return points, has_position

    def _doubt(self, rows: list[Row], role: str, is_odd: Flags, remark: str) -> None:
        """Add `remark` to the notes, for the first cell that `is_odd` flags. Each role gets at most one such note."""
        if is_odd.any() and role not in self._doubted:
            self._doubted.add(role)
            self.notes.append(rows[is_odd.argmax()].cell(self.table.columns[role][0]).fault(remark).detail)

    def _read_scores(self, rows: list[Row], texts: dict[str, list[str]], has_position: Flags) -> dict[str, Floats]:
        """Return the rows' scores as a scan's field, or no field if they are not to be used.

        A whole file's are not used if any is outside 0 to 1, or if they are of points and all the same. In a pipe,
        earlier scores have already been used, so one outside 0 to 1 is an error.
        """
        if "score" not in texts:
            return {}
        if self._is_whole and self.table.kind != "boxes" and len(set(texts["score"])) == 1:
            self._drop("score")  # a filler, though 1 would say that no detection is false
            return {}
        scores = np.array([read_number(text, self._decimal or "point") for text in texts["score"]], np.float64)
        scores = snap_probabilities(scores)
        if not (is_wrong := ~((scores >= 0) & (scores <= 1)) & has_position).any():
            return {"scores": scores}
        cell = rows[is_wrong.argmax()].cell(self.table.columns["score"][0])
        fix = "rescale the scores to run from 0 to 1, or give --ignore-scores"
        if not self._is_whole:
            raise cell.fault(f"is a score that is not a probability; {fix}")
        self.notes.append(cell.fault(f"is a score that is not a probability, so none is used; {fix}").detail)
        self._drop("score")
        return {}

    def _read_class(self, rows: list[Row], text: str) -> int:
        """Return the number that stands for a class's text. An empty cell and -1 match any class."""
        if text not in self._class_numbers:
            if not text.isprintable():
                self._find(rows, ["class"], text).check_decoded()
            # 7 and 7.0 are one class, as where a column has passed through floats.
            key = text if (whole := read_whole(text)) is None or text.isdecimal() else str(whole)
            self._class_numbers[text] = self._class_numbers.setdefault(key, len(self.classes))
            self.classes.append(text)
        return self._class_numbers[text]
