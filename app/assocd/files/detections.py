"""Keep `assocd solve` from taking a table of detections for weights: both are numbers under a header."""

import re
from string import ascii_lowercase

from assocd.core.errors import brief
from assocd.files.cells import Row
from assocd.files.content import FileError
from assocd.files.recordings.columns import is_motchallenge, names_detections

_UNIT = r"(?:[ _.-]?(?:\(.*\)|\[.*\])|[ _.-](?:k?m|ft|nm|px|m?s|sec|deg|rad|db|mps|kts?|hz|utc))?"
_TIME = re.compile(
    rf"(?:frame|scan|step|epoch|time|timestamp|date(?:time)?|t)(?:[ _.-]?(?:id|no|nr|idx|index|num|number))?{_UNIT}"
)
_AXIS = re.compile(rf"[xyz]{_UNIT}")
_MEASURE = re.compile(
    r"(?:(?:slant[ _-]?)?range(?:[ _-]?rate)?|bearing|az(?:imuth)?|el(?:evation)?|doppler|lat(?:itude)?"
    r"|lon(?:g|gitude)?|lng"
    r"|alt(?:itude)?|(?:east|north)(?:ing)?|depth|speed|heading|course|sog|cog|snr|rcs|amplitude|conf(?:idence)?|rho|theta"
    r"|(?:bb(?:ox)?[ _]?)?(?:left|top|width|height)|(?:[vcp]|(?:pos|vel|cent(?:er|re))[ _.]?)[xyz]"
    rf"|[xyz][ _]?(?:min|max|pos)){_UNIT}"
)
_DETECTION = re.compile(r"(?:det(?:ection)?|meas(?:urement)?|plot|report|obs(?:ervation)?)(?:[ _.-]?id)?")
_CORNERS = {"x1", "y1", "x2", "y2"}
_TRACK = "To find its tracks, run assocd track on it."
_WIDEST, _TALL = 100, 10  # the most columns that a table of detections has, and the rows from which a table is tall


def refuse_detections(header: Row, rows: int, flag: str) -> None:
    """Refuse a table whose header names the columns of detections. `rows` is its number of rows.

    `x` and `y` might be the ids of two measurements, so by themselves they count only in a tall table. The message
    offers `flag` as the way to have the table read as weights after all.
    """
    if len(header.texts) > _WIDEST:
        return
    names = [text.lower() for text in header.texts]
    if len(letters := "".join(name for name in names if len(name) == 1)) > len("xyz") and letters in ascii_lowercase:
        return  # a series of ids that runs through t, x and y
    times, axes, measures = (sum(bool(rule.fullmatch(name)) for name in names) for rule in (_TIME, _AXIS, _MEASURE))
    measures += 4 * ({name for name in names if re.fullmatch(r"[xy]\d+", name)} == _CORNERS)
    other_signs = times or measures or rows >= _TALL or any(map(_DETECTION.fullmatch, names))
    is_mostly_those = times + axes + measures >= max(2, len(names) / 4) and axes + measures and other_signs
    if is_mostly_those or names_detections(header):
        raise FileError(
            f"line {header.line}: {brief(','.join(filter(None, header.texts)))} heads a list of detections, not "
            f"weights. {_TRACK} For marginals, send a weight for each track and measurement, or a JSON request whose "
            f"gaussian has one scan's detections and the tracks' predictions; or give {flag} if these are weights"
        )


def refuse_boxes(rows: list[Row]) -> None:
    """Refuse MOTChallenge's detections, which have no header. Their ids of -1 cannot be linear weights."""
    rows = [row for row in rows[:_TALL] if row.end]
    if rows and all(is_motchallenge(row) and row.texts[1].startswith("-") for row in rows):
        raise FileError(
            f"line {rows[0].line}: is a box in MOTChallenge's layout, not weights. {_TRACK} If these are logarithms "
            "or costs, give their --scale"
        )
