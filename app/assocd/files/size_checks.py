"""Refuse a table that is past a limit before it is split into cells, which takes far longer than counting.

Every count here is a lower bound, so a file within the limits is never refused, and one that slips by is refused later.
"""

import re
from itertools import islice

from assocd.core.budget import Budget
from assocd.core.limits import Limits

# A row that is neither blank nor a remark. A quoted cell may hold line breaks.
_ROW = re.compile(r'^(?![#%]|//)(?=[^\n]*?[\w∞])(?:[^\n"]++|"[^"]*+")++', re.MULTILINE)
_NOT_WEIGHTS = 20  # columns of ids and of misses


def check_rows(text: str, start: int, limit: str, limits: Limits, spare: int = 0) -> None:
    """Refuse a text whose rows from character `start` on, less `spare` rows, pass a limit such as `max_tracks`."""
    allowed = getattr(limits, limit) + spare
    if text.count("\n", start) >= allowed and _has_over(_ROW, text, start, allowed):
        Budget(limits).claim(limit, allowed + 1, "weights")


def check_width(text: str, limits: Limits) -> None:
    """Refuse a text whose first long line has more numbers than any layout allows."""
    allowed = max(limits.max_measurements, limits.max_tracks) + _NOT_WEIGHTS
    start = 0
    while len(text) - start > allowed:
        if (end := text.rfind("\n", start, start + allowed)) < 0:
            line = text[start : text.find("\n", start) % (len(text) + 1)]
            separator = next((each for each in "\t;|," if each in line), " ")
            if line[0] not in "#%/" and _has_over(re.compile(rf"{re.escape(separator)} *[-+.]?\d"), line, 0, allowed):
                Budget(limits).claim("max_measurements", allowed + 1, "weights")
            return
        start = end + 1


def check_weights(text: str, start: int, separators: str, scale: str | None, spare: int, limits: Limits) -> None:
    """Refuse a text whose nonzero weights from character `start` on, less `spare` cells, pass `max_pairs`."""
    allowed, ends = limits.max_pairs + spare, re.escape(separators)
    if len(text) - start < 2 * allowed:
        return
    # Far costs and logarithms stand for weight 0, and are written with an exponent or many digits.
    number = r"[0.,]*+[1-9]" if scale in (None, "linear") else r"\d{1,11}+(?:[.,]\d*+)?+(?![\deEdD])"
    if separators == ",":
        number = number.replace("[.,]", r"\.").replace("[0.,]", "[0.]")
    cell = re.compile(rf"(?:[\n]|[{ends}])[ ]*+[-+]?{number}[^\n{ends}]*+")
    data = re.sub(r'\n(?:[#%]|//).*|"[^"]*"', "", text[start:]) if re.search('[#%/"]', text[start:]) else text[start:]
    if _has_over(cell, "\n" + data, 0, allowed):
        Budget(limits).claim("max_pairs", allowed + 1, "weights")


def _has_over(pattern: re.Pattern[str], text: str, start: int, count: int) -> bool:
    return next(islice(pattern.finditer(text, start), count, None), None) is not None
