"""What `assocd track` says on standard error, in terms of the file and of flags."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from assocd.cli.flags import flag_of
from assocd.cli.terminal import has_screen, tell
from assocd.cli.tracking.models import FLAGS
from assocd.core.errors import AssocdError
from assocd.core.tracks import Tracks
from assocd.files.content import KINDS, FileError
from assocd.files.recordings.scans import FileScan, ScanReader
from assocd.inputs.tracking.arguments import OPTIONS
from assocd.recordings.work import Watch
from assocd.tracker import new_warnings

_BAR_DELAY = 1  # seconds of work before a progress bar appears
# Patterns of the tracker's advice, and what the command says in their place.
_ADVICE = {
    "split the recording": "give --live, split the file",
    "give the range first, and then the bearing": "noise cannot make one so negative, so correct or delete it",
    ", and the scan's origin and heading": "",
    "check its ranges, origin and heading": "check --min-range, --max-range and --field-of-view, for a sensor at 0",
    r"(?<=degrees: one is )(\S+) give radians": r"\1 give --angles degrees or --angles compass",
    r"(?<=degrees: it is )(\S+) give radians": r"\1 give --noise as a length and then radians",
    r"^(?:/model)?(/sensors/0/field_of_view: must be .*)": r"\1; give radians, as in 1.571 for 90 degrees",
}


def describe_columns(reader: ScanReader) -> str:
    table = reader.table
    if table.is_motchallenge:
        return "MOTChallenge's boxes" + ", with scores" * ("score" in table.columns)
    units = {} if reader.angles is None else {"bearing": f" ({reader.angles.describe()})"}
    return ", ".join(
        f"{role} from {table.name(columns[0])}{units.get(role, '')}" for role, columns in table.columns.items()
    )


def tell_notes(reader: ScanReader) -> None:
    while reader.notes:
        tell(f"warning: {reader.notes.pop(0)}")


def tell_warnings(scan: FileScan, tracks: Tracks, told: set[str]) -> None:
    """Print each kind of a scan's warnings once. Their row numbers are the scan's and not the file's, so are cut."""
    for warning in new_warnings(tracks, told):
        tell(f"warning: at time {scan.given_time}, {_advise(re.sub(': row .*', '', warning))}")


def explain(error: AssocdError, name: str, scan_at: Callable[[int], FileScan]) -> str:
    """Reword an error about the file `name` in terms of its lines and of flags. `scan_at` finds a scan by its index."""

    def name_scan(match: re.Match[str]) -> str:
        scan = scan_at(int(match[1]))
        return f"line {scan.lines[int(match[2])]}:" if match[2] else f"the scan at time {scan.given_time}:"

    if isinstance(error, FileError):
        return f"{name}: {error.detail.replace(KINDS, 'a CSV file')}"
    message = re.sub(r"^/scans/(\d+)(?:/detections/(\d+))?\S*:", name_scan, error.detail).removeprefix("/scans: ")
    return f"{name}: " * (not message.startswith("/model")) + with_flags(message)


def with_flags(message: str) -> str:
    """Replace the names of fields by their flags, in a message's pointer and in its advice."""
    names = "|".join([*FLAGS, *OPTIONS])

    def as_flags(advice: re.Match[str]) -> str:
        return re.sub(rf"\b(?:{names})\b", lambda name: flag_of(name[0]), advice[0])

    pointer = rf"^(?:/model)?(?:/sensors/0)?/({names})\S*:"
    message, is_of_a_flag = re.subn(pointer, lambda name: f"{flag_of(name[1])}:", _advise(message))
    if is_of_a_flag:  # there a name with an underscore is a field's, and no ordinary word
        message = re.sub(r"\w+_\w+", as_flags, message)
    return re.sub(r"(?:\bset|yourself:) .*", as_flags, message)


def _advise(message: str) -> str:
    for pattern, advice in _ADVICE.items():
        message = re.sub(pattern, advice, message)
    return message


@contextmanager
def progress(work: str, is_wanted: bool = True) -> Iterator[Watch]:
    """Yield a callback that draws a progress bar named `work`, if standard error is a terminal and the work lasts."""
    shape = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    is_shown = is_wanted and has_screen()
    with tqdm(desc=work, total=1, bar_format=shape, delay=_BAR_DELAY, leave=False, disable=not is_shown) as bar:
        yield lambda share: bar.update(min(share, 1) - bar.n)
