"""Find the unit of bearings from their column's name. Values cannot show it: small degrees look like radians."""

import math
import re
from typing import NamedTuple
from unicodedata import normalize

from assocd.core.arrays import Floats
from assocd.core.views import signed_angles

_BEARING = "(?:bearing|azimuth|azi?|brg)(?:angle)?"
_DEGREES, _RADIANS = "deg(?:rees?|s)?", "rad(?:ians?|s)?"
_NORTH = "compass|true|mag(?:netic)?|north|t|(?<=deg)m"
_KNOWN = f"{_DEGREES}|{_RADIANS}|{_NORTH}|rel(?:ative)?|in|(?:cw|clockwise)?from"
_OTHER_UNIT = f"mils?|(?:[mcu\u03bc]|milli|centi)(?:{_DEGREES}|{_RADIANS})|gons?|grad(?:ians?|s)?|arc(?:min|sec)"
BEARING_NAMES = f"(?:{_NORTH}|rel(?:ative)?)?{_BEARING}(?:{_KNOWN}|{_OTHER_UNIT}|\xba){{0,6}}m?"
_DEGREE_SIGN = "[\xb0\xba\u02da\udcb0]"  # the last is its byte in Windows's code pages


class Angles(NamedTuple):
    """How bearings are written. A compass's run clockwise from north, which is y, and others from x toward y."""

    in_degrees: bool
    is_compass: bool

    @property
    def heading(self) -> float:
        """The direction of bearing 0, in radians from x toward y: a scan's `heading`."""
        return math.pi / 2 if self.is_compass else 0.0

    def describe(self) -> str:
        way = "clockwise from north" if self.is_compass else "from x toward y"
        return f"{'degrees' if self.in_degrees else 'radians'} {way}"

    def convert(self, bearings: Floats) -> Floats:
        """Convert a file's bearings to radians from `heading`, turning from x toward y."""
        bearings = -bearings if self.is_compass else bearings
        return signed_angles(bearings * (math.pi / 180)) if self.in_degrees else bearings


ANGLES = {"radians": Angles(False, False), "degrees": Angles(True, False), "compass": Angles(True, True)}


def find_angles(name: str) -> Angles | None:
    """Return the convention that a column's name gives, as in `az_rad`, `bearing [deg]` or `bearing_true`.

    It is None if the name has no unit, or has anything else that might change the unit, such as `mrad` or `deg*10`.
    """
    words = _qualifiers(name)
    if not re.fullmatch(f"(?:{_KNOWN})+", words):
        return None
    in_degrees, in_radians, is_compass = (bool(re.search(each, words)) for each in (_DEGREES, _RADIANS, _NORTH))
    return Angles(not in_radians, is_compass) if in_degrees != in_radians or (is_compass and not in_radians) else None


def has_other_unit(name: str) -> bool:
    """Whether a column's name gives a unit that is neither degrees nor radians."""
    return bool(re.search(rf"{_OTHER_UNIT}|\ddeg|deg[*x]?\d", _qualifiers(name)))


def _qualifiers(name: str) -> str:
    """Strip a name of its punctuation and of its word for a bearing or, if it has none, of its first word."""
    name = normalize("NFKC", re.sub(_DEGREE_SIGN, " deg", name[:100])).casefold()
    rest, count = re.subn(_BEARING, "", re.sub(r"[][\s_.,/()-]", "", name))
    return rest if count else re.sub(r"^(?!compass|true|mag)[^\W_]+|[][\s_.,/()-]", "", name)
