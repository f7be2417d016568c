"""Dates and times of day as seconds."""

import re
from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np
from dateutil import parser

from assocd.core.arrays import Floats
from assocd.core.errors import brief
from assocd.files.cells import Cell

# A date as one number, which would otherwise be taken for a count.
COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:\d{6})?")
WITHOUT_SECONDS = re.compile(r"/\d+ \d\d?:\d\d$")  # as spreadsheets save a date and time
_CLOCK = re.compile(r"(?:(\d{1,6}) days?,? )?(\d{1,6}):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+][\d:]+)?")
_TIME_OR_DATE = re.compile(r"\d\d?:\d\d|\d+[ ./-]+\w+[ ,./-]+\d+|[A-Za-z]{3}\.? \d\d?,? \d{4}")
_SWAPPABLE = re.compile(r"(?<![\d:./-])(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_HOUR = 3_600
_FIX = "give a number, or a date and time such as 2024-03-31 13:05:00.25"


def looks_like_clock(numbers: Floats) -> bool:
    """Whether numeric times look like hhmmss: all are valid as that, and a minute holds five or more on average."""
    ordered = np.unique(numbers)
    is_valid = (ordered >= 0) & (ordered < 240_000) & (ordered % 100 < 60) & (ordered % 10_000 < 6_000)
    return bool(is_valid.all() and 0 < np.count_nonzero(np.diff(ordered // 100)) <= ordered.size / 5)


class Calendar:
    """Reads one file's dates, which must all be written alike.

    Args:
        order: day-first, month-first, or None to find out.
        is_whole: whether `read` is given all the file's times at once.
    """

    def __init__(self, order: str | None, is_whole: bool) -> None:
        self._order, self._is_whole = order, is_whole
        self._has_zones: bool | None = None

    def read(self, texts: list[str], find: Callable[[str], Cell]) -> list[float]:
        """Convert times to seconds since 1970 or, without dates, since midnight. A time without a zone is UTC.

        `find` returns the cell that holds a text, for errors.
        """
        self._settle_order(texts, find)
        seconds = [self._read_one(text, find) for text in texts]
        is_undated = [bool(re.match(r"\d\d?:[^/-]*$", text)) for text in texts]
        if any(is_undated) and not all(is_undated) and "day" not in "".join(texts):
            raise find(texts[is_undated.index(True)]).fault("has no date, but other times have one; add it")
        cycle = _HOUR if re.fullmatch(r"\d+:\d+[.,]\d+", texts[0]) else 24 * _HOUR
        if all(is_undated) and (gaps := np.diff(ordered := np.sort(seconds))).max(initial=0) > cycle / 2:
            late = texts[seconds.index(ordered[gaps.argmax() + 1])]
            raise find(late).fault("could be before or after the times near 0; add the dates and the hours")
        return seconds

    def _settle_order(self, texts: list[str], find: Callable[[str], Cell]) -> None:
        """Decide whether days or months come first, from any that is over 12. Refuse dates that leave it open."""
        dates = {match[0]: (int(match[1]), int(match[3]), text) for text in texts if (match := _SWAPPABLE.search(text))}
        for first, second, text in dates.values():
            if order := "day-first" if first > 12 else "month-first" if second > 12 else None:
                if self._order not in (None, order):
                    raise find(text).fault(f"is not {self._order}, as --dates or another date says; correct one")
                self._order = order
        # Within one day, both readings give the same tracks.
        if self._order is None and len(dates) > self._is_whole:
            text = next((text for first, second, text in dates.values() if first != second), texts[0])
            raise find(text).fault("could have its day or its month first; give --dates day-first or month-first")

    def _read_one(self, text: str, find: Callable[[str], Cell]) -> float:
        if clock := _CLOCK.fullmatch(text):
            days, hours, minutes, seconds, fraction = clock.groups("")
            if fraction and not seconds:  # as spreadsheets write minutes and seconds
                hours, minutes, seconds = "", hours, minutes
            whole = ((int(days or 0) * 24 + int(hours or 0)) * 60 + int(minutes)) * 60 + int(seconds or 0)
            return whole + float("0" + fraction.replace(",", "."))
        try:
            moment = self._parse(text)
            seconds_since = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        except _UnknownZoneError as zone:
            raise find(text).fault(f"has the time zone {brief(zone)}; write its offset, as in +01:00") from None
        except (ValueError, ArithmeticError):
            raise find(text).fault(f"is not a time; {_FIX}") from None
        if self._has_zones not in (None, has_zone := moment.tzinfo is not None):
            raise find(text).fault(f"has {'a' if has_zone else 'no'} time zone, unlike earlier times; give all one")
        self._has_zones = has_zone
        return seconds_since

    def _parse(self, text: str) -> datetime:
        if _ISO.fullmatch(text):
            return datetime.fromisoformat(text)  # far quicker than the parser
        if len(text) > 100 or not (COMPACT.fullmatch(text) or _TIME_OR_DATE.search(text)):
            raise ValueError(text)  # the parser would make a date of a bare number or a word
        is_day_first = self._order == "day-first" and bool(_SWAPPABLE.search(text))
        return parser.parse(text, default=datetime(2000, 1, 1), dayfirst=is_day_first, tzinfos=_offset)


class _UnknownZoneError(Exception):
    """A time zone was given by a short name, which can mean several offsets."""


def _offset(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise _UnknownZoneError(name)
    return offset
