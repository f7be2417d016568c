"""Read `weights`, a dense matrix in one of five layouts, and write the marginals back as a matrix."""

import math
from functools import partial

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from assocd.core.arrays import Floats, Integers, signed, unsigned
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.problem import Problem
from assocd.core.result import Result
from assocd.inputs.arguments import PROBLEM
from assocd.inputs.numbers import refuse_where
from assocd.inputs.reading import (
    MEASUREMENT,
    TRACK,
    Fields,
    Reading,
    claim_count,
    is_bare,
    refuse_fields,
    stated_count,
    without_bare,
)
from assocd.inputs.shapes import counts_of, read_weight_matrix
from assocd.inputs.weights import Scale, count_positive, read_own_weights, read_scale, refuse_weights
from assocd.kernels.jit import kernel
from assocd.kernels.wide import MAX_LOG

_RUN = 64  # the weights that `_list_pairs` tests at once, one for each bit of an integer
_SHAPES = {
    "pairs": "n x m",
    "miss_first": "n x (m + 1)",
    "miss_last": "n x (m + 1)",
    "miss_diagonal": "n x (m + n)",
    "jpda_events": "(m + 1) x (n + 1)",
}


def read_matrix(fields: Fields, budget: Budget) -> Reading:
    layout = PROBLEM.read(fields, "", "layout")
    scale = read_scale(fields)
    log_scale = scale.log
    matrix = read_weight_matrix(fields, layout)
    if layout != "pairs":
        given = ("miss_weights", "clutter_weights") if layout == "jpda_events" else ("miss_weights",)
        refuse_fields(fields, given, f"layout {layout} already has these in weights")
    if not matrix.size:
        matrix = _shape_empty(matrix, layout, fields, budget)
    n, m = counts_of(layout, *matrix.shape)
    if n < 0 or m < 0:
        shape = " x ".join(map(str, matrix.shape))
        raise InvalidProblemError.at("/weights", f"is {shape}, but layout {layout} is {_SHAPES[layout]}")
    claim_count(fields, TRACK, n, "weights", budget)
    claim_count(fields, MEASUREMENT, m, "weights", budget)

    if layout == "jpda_events":
        matrix = matrix.copy()
        matrix[0, 0] = 0  # unused, so anything may stand there
    numbers, matrix = matrix, scale.convert(matrix)
    positive = count_positive(matrix.ravel(), log_scale)
    if positive < 0:
        refuse_weights(numbers, scale, "/weights")

    if layout == "jpda_events":
        pairs, miss, clutter = np.ascontiguousarray(matrix[1:, 1:].T), matrix[0, 1:].copy(), matrix[1:, 0].copy()
    else:
        pairs, clutter = matrix, read_own_weights(fields, MEASUREMENT, m, scale)
        miss = read_own_weights(fields, TRACK, n, scale) if layout == "pairs" else _misses(matrix, layout, scale)
    if layout == "miss_diagonal":  # off the diagonal may stand finite logarithms such as -1e300
        positive -= int(np.count_nonzero(matrix[:, m:] > (-math.inf if log_scale else 0.0)))
    elif layout != "pairs":
        positive -= count_positive(miss, log_scale)
        if layout == "jpda_events":
            positive -= count_positive(clutter, log_scale) + log_scale
    budget.claim("max_pairs", positive, "weights")
    tracks, measurements, weights = np.empty(positive, np.int64), np.empty(positive, np.int64), np.empty(positive)
    if _list_pairs(pairs, int(layout == "miss_first"), m, log_scale, tracks, measurements, weights) < positive:
        raise InvalidProblemError.at("/weights", "changed while it was being read; pass a copy")
    problem = Problem(tracks, measurements, weights, miss, clutter, log_scale)
    return Reading(problem, partial(_finish, layout, problem))


def _shape_empty(matrix: Floats, layout: str, fields: Fields, budget: Budget) -> Floats:
    """Give an empty matrix the shape that the request's counts imply.

    JSON cannot say how many columns a matrix of no rows has, and MATLAB writes every empty matrix as [].
    """
    if matrix.shape != (0, 0) or layout == "jpda_events":
        return matrix
    if all(is_bare(fields.get(name)) for name in PROBLEM.bare):  # so they are not two lists of one
        fields = without_bare(fields)
    n, m = stated_count(fields, TRACK) or 0, stated_count(fields, MEASUREMENT) or 0
    if n > budget.limits.max_tracks or m > budget.limits.max_measurements:
        budget.claim(TRACK.limit, n, TRACK.size)
        budget.claim(MEASUREMENT.limit, m, MEASUREMENT.size)
    if layout == "pairs" and m == 0:
        return np.empty((n, 0))
    return np.empty((0, m + (layout in ("miss_first", "miss_last"))))


def _misses(matrix: Floats, layout: str, scale: Scale) -> Floats:
    """Take the (n,) miss weights out of a matrix in layout `miss_first`, `miss_last` or `miss_diagonal`."""
    if layout != "miss_diagonal":
        return matrix[:, 0 if layout == "miss_first" else -1].copy()
    n, m = counts_of(layout, *matrix.shape)
    stray = matrix >= -MAX_LOG if scale.log else matrix > 0
    stray[:, :m] = stray[np.arange(n), m + np.arange(n)] = False
    if stray.any():
        rule = f"is off the diagonal of the last {n} columns, and must be {scale.zero}"
        refuse_where(stray, scale.convert(matrix), "/weights", rule)
    return matrix[:, m:].diagonal().copy()


def _finish(layout: str, problem: Problem, probabilities: Floats, result: Result) -> None:
    """Set `result.marginals` in the request's layout, or in `miss_last` for `miss_diagonal`."""
    n, m = problem.miss_weights.size, problem.clutter_weights.size
    if layout == "jpda_events":
        marginals = np.zeros((m + 1, n + 1))
        marginals[0, 1:], marginals[1:, 0] = result.miss_probabilities, result.clutter_probabilities
        marginals[problem.measurements + 1, problem.tracks + 1] = probabilities
    else:
        marginals = np.zeros((n, m + (layout != "pairs")))
        _place(marginals, int(layout == "miss_first"), problem.tracks, problem.measurements, probabilities)
        if layout != "pairs":
            marginals[:, 0 if layout == "miss_first" else m] = result.miss_probabilities
    result.marginals = marginals


@kernel
def _list_pairs(
    matrix: Floats, first: int, width: int, log_scale: bool, tracks: Integers, measurements: Integers, weights: Floats
) -> int:
    """Fill `tracks`, `measurements` and `weights` with the positive weights in `width` columns from column `first`.

    It stops when they are full, and returns the number of pairs that it wrote.
    """
    nothing = -math.inf if log_scale else 0.0
    count = 0
    for track in range(matrix.shape[0]):
        row = matrix[track]
        for start in range(first, first + width, _RUN):
            # A vector loop marks a run's positive weights in the bits of one integer, so zeros cost no branch.
            marks = 0
            for offset in range(min(_RUN, first + width - start)):
                marks |= signed(row[unsigned(start + offset)] > nothing) << offset
            while marks:
                if count == weights.size:
                    return count
                column, at = start + trailing_zeros(marks), unsigned(count)
                tracks[at], measurements[at], weights[at] = track, column - first, row[unsigned(column)]
                count, marks = count + 1, marks & (marks - 1)
    return count


@kernel
def _place(matrix: Floats, first: int, tracks: Integers, measurements: Integers, values: Floats) -> None:
    """Write each pair's value into `matrix`, in which measurement 0 is column `first`."""
    for pair in range(values.size):
        matrix[tracks[pair], first + measurements[pair]] = values[pair]
