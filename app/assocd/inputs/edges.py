"""Read `edges`, a list of pairs."""

from functools import partial

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, Numbers
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.problem import Problem
from assocd.core.result import EdgeProbabilities, Result
from assocd.inputs.arguments import EDGES, present
from assocd.inputs.numbers import read_array, refuse_where
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields, Reading, Side, claim_count
from assocd.inputs.weights import read_own_weights, read_scale, read_weights
from assocd.kernels.jit import kernel


def read_edges(fields: Fields, budget: Budget) -> Reading:
    edges = present(fields["edges"], EDGES.fields, "/edges")
    scale = read_scale(fields)
    n = claim_count(fields, TRACK, None, "edges", budget)
    m = claim_count(fields, MEASUREMENT, None, "edges", budget)
    weights = read_weights(edges.get("weights", ()), scale, "/edges/weights")
    budget.claim("max_pairs", weights.size, "edges")
    tracks = read_in_step(edges, "/edges", TRACK, n, weights.size)
    measurements = read_in_step(edges, "/edges", MEASUREMENT, m, weights.size)
    first, second = find_repeat(tracks, measurements, n, m, np.empty(tracks.size, np.int32))
    if second >= 0:
        raise InvalidProblemError.at(
            f"/edges/tracks/{second}",
            f"the pair of track {tracks[first]} and measurement {measurements[first]} is repeated, at positions "
            f"{first} and {second}; list each pair once",
        )
    miss, clutter = read_own_weights(fields, TRACK, n, scale), read_own_weights(fields, MEASUREMENT, m, scale)
    problem = Problem(tracks, measurements, weights, miss, clutter, scale.log)
    return Reading(problem, partial(finish_edges, problem))


def finish_edges(problem: Problem, probabilities: Floats, result: Result) -> None:
    """Write the pairs' `probabilities` into `result.edges`."""
    result.edges = EdgeProbabilities(problem.tracks, problem.measurements, probabilities)


def read_in_step(part: Fields, within: str, side: Side, count: int, size: int) -> Integers:
    """Read the indices of tracks or of measurements: one for each of `size` weights, and each below `count`."""
    pointer, value = f"{within}/{side.noun}s", part.get(f"{side.noun}s", ())
    whole = type(value) is np.ndarray and value.dtype.kind == "i" and value.ndim == 1
    numbers = value if whole else read_array(value, 1, pointer)
    check_in_step(numbers.size, size, within, pointer)
    return as_indices(numbers, side, count, pointer)


def check_in_step(found: int, size: int, within: str, pointer: str) -> None:
    if found != size:
        raise InvalidProblemError.at(
            pointer, f"has {found} entries, but {within}/weights has {size}; the three lists go in step"
        )


def as_indices(numbers: Numbers, side: Side, count: int, pointer: str) -> Integers:
    """Return `numbers` as integers, and refuse any that is not a whole number from 0 and below `count`."""
    if numbers.size and not 0 <= numbers.min() <= numbers.max() < count:
        refuse_where(np.isnan(numbers), numbers, pointer, "is not a whole number")
        hint = "indices start at 0" + ("; if yours start at 1, subtract 1" if numbers.max() == count else "")
        hint += f"; if there are more {side.noun}s, give {side.size}" * (count == 1)
        shown = numbers.astype(np.int64) if np.abs(numbers).max() < 2**53 and not np.any(numbers % 1) else numbers
        wrong = (numbers < 0) | (numbers >= count)
        refuse_where(wrong, shown, pointer, f"is not among the {count} {side.noun}s: {hint}")
    indices = numbers.astype(np.int64)
    if numbers.dtype.kind != "i":
        refuse_where(indices != numbers, numbers, pointer, "is not a whole number")
    return indices


@kernel
def find_repeat(tracks: Integers, measurements: Integers, n: int, m: int, earlier: Indices) -> tuple[int, int]:
    """Return two positions that hold the same pair, or (-1, -1).

    `earlier` (pairs,) is scratch space, in which each pair is linked to the one before it of the same track.
    """
    latest, seen = np.full(n, -1), np.full(m, -1)
    for position in range(tracks.size):
        earlier[position], latest[tracks[position]] = latest[tracks[position]], position
    for track in range(n):
        position = latest[track]
        while position >= 0:
            later = seen[measurements[position]]
            if later >= 0 and tracks[later] == track:
                return position, later
            seen[measurements[position]], position = position, earlier[position]
    return -1, -1
