"""What all input forms share: the numbers of tracks and measurements, and their ids."""

import gc
import re
from collections.abc import Callable, Iterable, Sized
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError, brief
from assocd.core.problem import HypothesisProblem, Problem
from assocd.core.result import Result
from assocd.core.scalars import COUNT, unboxed, unreadable
from assocd.inputs.arguments import PROBLEM
from assocd.inputs.numbers import length_of

Fields = dict[str, Any]


class Reading(NamedTuple):
    """A checked problem, and `finish`, which writes its pairs' or hypotheses' probabilities into a result."""

    problem: Problem | HypothesisProblem
    finish: Callable[[Floats, Result], None]
    detection_probabilities: Floats | None = None  # (n,): existence times Pd, for `lmipda`


class Side(NamedTuple):
    """The names of the fields and the limit that go with tracks, or with measurements."""

    noun: str
    size: str
    weights: str
    ids: str
    limit: str


TRACK = Side("track", "track_count", "miss_weights", "track_ids", "max_tracks")
MEASUREMENT = Side("measurement", "measurement_count", "clutter_weights", "measurement_ids", "max_measurements")

_SURROGATE = re.compile("[\ud800-\udfff]")
_MANY_IDS = 50_000  # past this many ids, repeats are first looked for by sorting their hashes


def is_bare(value: Any) -> bool:
    """Whether `value` is one number, and not a list. A bare miss or clutter weight stands for all."""
    return isinstance(value, Real) or getattr(value, "ndim", None) == 0


def without_bare(fields: Fields) -> Fields:
    """Return `fields` without bare miss and clutter weights, so that those do not imply a count of 1."""
    return {name: value for name, value in fields.items() if name not in PROBLEM.bare or not is_bare(value)}


def stated_count(fields: Fields, side: Side, known: int | None = None, source: str = "") -> int | None:
    """Return the number of tracks or of measurements, or None if nothing fixes it.

    The count, the list of weights and the ids must agree with each other, and with `known`, which comes from the field
    named `source`. Where none of those is given, a bare weight means 1, since that is how MATLAB writes a list of one.
    """
    for name in (side.size, side.weights, side.ids):
        if name not in fields or (name == side.weights and is_bare(fields[name])):
            continue
        count = COUNT(fields[name], "/" + name) if name == side.size else _length(fields[name], name, side)
        if known is None:
            known, source = count, name
        elif count != known:
            hint = {
                0: "leave it out if it is not set",
                1: f"give a value for each {side.noun}" + ", or one bare number for all" * (name == side.weights),
            }
            within = f" in layout {fields['layout']}" if source == "weights" and "layout" in fields else ""
            raise InvalidProblemError.at(
                "/" + name,
                f"is for {brief(count)} {side.noun}s, but {source} has {brief(known)}{within}; "
                + (hint[count] if count in hint and name != side.size else "make them agree"),
            )
    return 1 if known is None and side.weights in fields else known


def _length(value: Any, name: str, side: Side) -> int:
    if type(value) is np.ndarray and value.ndim == 1:
        return len(value)
    if name == side.ids:
        return len(value if type(value) is list else as_names(value, "/" + name))
    if (length := length_of(value, "/" + name)) is None:
        raise InvalidProblemError.at("/" + name, f"must be a list with an entry for each {side.noun}")
    return length


def claim_count(fields: Fields, side: Side, known: int | None, source: str, budget: Budget) -> int:
    """Return `stated_count`, and count it against the limits. Refuse a request that does not fix it."""
    count = stated_count(fields, side, known, source)
    if count is None:
        raise InvalidProblemError.at(
            "/" + side.size,
            f"nothing fixes the number of {side.noun}s, and the largest index may not be the last; "
            f"give {side.size}, {side.weights} or {side.ids}",
        )
    budget.claim(side.limit, count, side.size if side.size in fields else source)
    if count > 100:
        budget.spend(100 * count)
    return count


def read_ids(fields: Fields, side: Side) -> list[str] | None:
    """Return the ids of tracks or of measurements as unique strings, or None if the request has none."""
    if side.ids not in fields:
        return None
    names = as_names(fields[side.ids], "/" + side.ids)
    suspects: Iterable[int] = range(len(names))
    if len(names) > _MANY_IDS:  # a dict of them all would hold the GIL for long each time that it grew
        gc.collect(1)  # walks this list now, and not later together with the other side's
        hashes = np.fromiter((hash(name) for name in names), np.int64, len(names))
        _, groups, sizes = np.unique(hashes, return_inverse=True, return_counts=True)
        suspects = map(int, np.flatnonzero(sizes[groups] > 1))
    positions: dict[str, int] = {}
    for position in suspects:
        name = names[position]
        if (first := positions.setdefault(name, position)) != position:
            raise InvalidProblemError.at(
                f"/{side.ids}/{position}", f"{brief(name)} is also the id of {side.noun} {first}; ids must be unique"
            )
    return names


def as_names(ids: Any, pointer: str) -> list[str]:
    """Convert a list of strings and whole numbers to strings, and refuse anything else."""
    if (
        not isinstance(ids, Sized)
        or isinstance(ids, str | bytes | set | frozenset)
        or not getattr(ids, "ndim", 1)
        or hasattr(ids, "columns")  # a DataFrame would give the names of its columns
    ):
        raise InvalidProblemError.at(pointer, f"must be a list of ids, not {brief(ids)}")
    listed: Any = ids
    try:
        names = list(listed)
    except Exception as error:
        raise unreadable(ids, error, pointer) from error
    for position, given in enumerate(names):
        if type(given) is str and given.isascii():
            continue
        name = unboxed(given, f"{pointer}/{position}")
        if isinstance(name, float) and name.is_integer() and abs(name) < 2**53:
            name = int(name)
        if not isinstance(name, str | Integral) or isinstance(name, bool):
            raise InvalidProblemError.at(f"{pointer}/{position}", f"must be a string or an integer, not {brief(given)}")
        if isinstance(name, str) and _SURROGATE.search(name):
            raise InvalidProblemError.at(f"{pointer}/{position}", "holds half of a surrogate pair, so is not text")
        names[position] = str(name)
    return names


def refuse_fields(fields: Fields, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if name in fields:
            raise InvalidProblemError.at("/" + name, f"{reason}; leave {name} out")
