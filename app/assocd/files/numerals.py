"""Numbers as spreadsheets and programs in any country write them."""

import math
import re

_MINUS = str.maketrans(dict.fromkeys("\u2212\u2012\u2013\u2010\u2011\ufe63\uff0d", "-"))
_WORD = re.compile(r"([-+]?) ?(?:(inf|infinity|\u221e|1[.,]#inf0*)|nan|nan\(ind\)|1[.,]#(?:ind|qnan)0*)", re.IGNORECASE)
_NO_VALUE = re.compile(r"n/?a|null|none|true|false|missing|[-?.]+|#[a-z/0]+[!?]|#n/a|#+|err:\d+", re.IGNORECASE)
_SPOILT = re.compile(r"[-+]?\d*[.,]\d+ ?\D{1,2}|\d+ ?%|\W[-+]?\d*[.,]\d+")


def _pattern(fraction: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{group} '\u2019\xa0\u2009\u202f])\d{{3}}(?:(?P=group)\d{{3}})*"
    return re.compile(rf"[-+]?(?:(?:\d+|{grouped})(?:{fraction})?|{fraction})(?:[eEdD][-+]?\d+)?", re.ASCII)


_PATTERNS = {"point": _pattern(r"\.\d+|(?<=\d)\.", ","), "comma": _pattern(r",\d+", ".")}


def read_number(text: str, decimal: str) -> float | None:
    """A text's value, or None. `decimal` is the decimal mark, "point" or "comma"; the other groups thousands."""
    if not text.isascii():
        text = text.translate(_MINUS)
    if match := _PATTERNS[decimal].fullmatch(text):
        if match["group"]:
            text = text.replace(match["group"], "")
        return float(text.replace(",", ".").lower().replace("d", "e"))
    if word := _WORD.fullmatch(text):
        return float(word[1] + "inf") if word[2] else math.nan
    return None


def is_number(text: str) -> bool:
    return read_number(text, "point") is not None or read_number(text, "comma") is not None


def is_missing(text: str) -> bool:
    """Whether a text is empty, or is what programs write where there is no value."""
    return not text or bool(_NO_VALUE.fullmatch(text.translate(_MINUS)))


def is_name(text: str) -> bool:
    """Whether a text is neither a number nor what stands where one should have been, such as #DIV/0! or 0.5%."""
    return not (is_missing(text) or is_number(text) or _SPOILT.fullmatch(text))


def read_whole(text: str) -> int | None:
    """An index or a numeric id, also where it has passed through a float, as 7.0 or 7.000e+00."""
    if re.fullmatch("[0-9]{1,30}", text):
        return int(text)
    value = read_number(text, "point") if re.fullmatch(r"[0-9]+\.(0{1,2}|[0-9]*[eE]\+?[0-9]+)", text) else None
    if value is None and re.fullmatch("[0-9]+,0{1,2}", text):
        value = read_number(text, "comma")
    return int(value) if value is not None and value.is_integer() and value < 2**53 else None


def is_key(text: str) -> bool:
    """Whether a text can stand for a track or a measurement: a name, or a whole number."""
    return is_name(text) or read_whole(text) is not None
