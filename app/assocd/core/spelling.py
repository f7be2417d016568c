"""What to say of a name that is not known. A typo gets the right name; a name that only looks alike is not offered."""

import re
from collections.abc import Iterable
from difflib import SequenceMatcher

from assocd.core.errors import brief

_ALIKE = 0.79  # a letter wrong in five
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")


def suggest(name: str, known: Iterable[str], may_lack_words: bool = True) -> str:
    """The end of a message about an unknown name: the one that it is a slip for, or else all of them."""
    names, words = list(known), [word.lower() for word in _WORD.findall(name[:60])]
    found = [each for each in names if "".join(words) == each.replace("_", "")]
    if words and not found:
        found = [each for each in names if _likeness(words, each.split("_"))]
        found = [max(found, key=lambda each: _likeness(words, each.split("_")))] if found else []
    if words and not found and may_lack_words:
        found = [each for each in names if each.split("_")[: len(words)] == words]
        found = found if len({each.removesuffix("ies").removesuffix("y") for each in found}) == 1 else []
    return f"did you mean '{found[0]}'?" if found else f"use one of {', '.join(names)}"


def not_known(value: object, known: Iterable[str]) -> str:
    """The message for a value that is none of the known ones."""
    return f"{brief(value)} is not known; {suggest(value if isinstance(value, str) else '', known, False)}"


def _likeness(words: list[str], known: list[str]) -> float:
    """0 unless each word is the known one, cut short or misspelt."""
    if len(words) != len(known):
        joined = "".join(words), "".join(known)
        return _word_likeness(*joined) if abs(len(joined[0]) - len(joined[1])) < 2 else 0.0
    scores = [_word_likeness(word, other) for word, other in zip(words, known)]
    return sum(scores) / len(scores) if all(scores) else 0.0


def _word_likeness(word: str, known: str) -> float:
    if word == known:
        return 1.0
    stem = word.removesuffix("s")
    if (len(stem) > 2 and known.startswith(stem)) or stem == known.removesuffix("s") or sorted(word) == sorted(known):
        return 0.95
    ratio = SequenceMatcher(None, word, known).ratio()
    return min(ratio, 0.94) if ratio > _ALIKE and word[0] == known[0] else 0.0
