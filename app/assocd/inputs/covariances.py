"""Check lists of covariance matrices, of shape (count, d, d), and remove the effects of rounding.

Each matrix gets a *verdict*: definite, singular, indefinite or asymmetric, from best to worst.
"""

import math

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.kernels.jit import kernel
from assocd.kernels.triangles import factor

# The asymmetry that is accepted, since a filter in single precision drifts step by step; and how far a matrix may fall
# short of semidefinite and still count as singular. Both are relative to products of the standard deviations.
_DRIFT, _ROUNDING = 1e-3, 1e-5
_DEFINITE, _SINGULAR, _INDEFINITE, _ASYMMETRIC = range(4)
_AT_ONCE = 1_000  # singular matrices that are corrected between two payments to the budget
_IF_DRIFTED = (
    "if a filter's rounding has made it drift, raise its smallest eigenvalues to a little above 0, and update in "
    "Joseph form or in double precision"
)
_FAULTS = {
    _SINGULAR: (
        f"is singular or barely indefinite, so not positive definite; add the measurement noise, or {_IF_DRIFTED}"
    ),
    _INDEFINITE: f"is not positive definite; give the covariance itself, not a factor, or {_IF_DRIFTED}",
    _ASYMMETRIC: (
        f"is not symmetric to {_DRIFT:g} of its standard deviations; give the covariance itself, not a factor, or if "
        "a filter's rounding has made it drift, symmetrise it at each step as (S + S.T) / 2"
    ),
}


def read_covariances(matrices: Floats, pointer: str, budget: Budget, singular_allowed: bool = False) -> Floats:
    """Check the matrices, and return them exactly symmetric.

    They must be positive definite. With `singular_allowed` they may be semidefinite, and those that rounding has left
    just short of that are made so.
    """
    symmetric, verdicts = _verdicts(matrices, np.zeros(matrices.shape[1]), pointer, budget)
    if np.count_nonzero(verdicts):
        _refuse(verdicts, _SINGULAR if singular_allowed else _DEFINITE, pointer)
        singular = np.flatnonzero(verdicts)
        for first in range(0, singular.size, _AT_ONCE):
            part = singular[first : first + _AT_ONCE]
            budget.spend(50_000 + 100 * part.size * matrices.shape[1] ** 3)
            symmetric[part] = _without_negative_part(symmetric[part])
    return symmetric


def _without_negative_part(matrices: Floats) -> Floats:
    """Raise negative eigenvalues to 0. They are those of the correlation matrices, so that units do not matter."""
    deviations = np.sqrt(np.abs(matrices.diagonal(axis1=1, axis2=2)))
    scales = deviations[:, :, None] * deviations[:, None, :]
    values, vectors = np.linalg.eigh(np.divide(matrices, scales, out=np.zeros_like(matrices), where=scales > 0))
    negative = vectors * np.where(values < -1e-14, values, 0)[:, None, :] @ vectors.mT
    return np.asarray(matrices - scales * (negative + negative.mT) / 2)


def read_summands(matrices: Floats, others: Floats, pointer: str, other: str, budget: Budget) -> tuple[Floats, bool]:
    """Check matrices that are only used with one of `others` added, so may be singular or indefinite themselves.

    Returns them exactly symmetric, and whether all are semidefinite. `other` is the name of `others` in an error. No
    variance may be negative by more than _DRIFT times the smallest on that axis in `others`.

    If all sums are positive definite, so is the sum with the mean of `others`. That is checked here, which takes no
    time for each pair. The sum of a pair that may be in a gate is checked when it is factored.
    """
    floor = np.maximum(others.diagonal(axis1=1, axis2=2).min(axis=0, initial=math.inf), 0)
    symmetric, verdicts = _verdicts(matrices, floor, pointer, budget)
    _refuse(verdicts, _INDEFINITE, pointer)
    unproven = np.flatnonzero(verdicts)
    if unproven.size and len(others):
        negative = (symmetric.diagonal(axis1=1, axis2=2) < -_DRIFT * floor).any(axis=1)
        _refuse(negative * _INDEFINITE, _DEFINITE, pointer)
        sums = symmetric[unproven] / 2 + (others / (2 * len(others))).sum(axis=0)
        wrong = np.flatnonzero(_verdicts(sums, np.full_like(floor, math.inf), pointer, budget)[1])
        if wrong.size:
            raise sum_fault(f"{pointer}/{unproven[wrong[0]]}", other)
    return symmetric, bool(verdicts.max(initial=0) <= _SINGULAR)


def are_definite(matrices: Floats) -> Flags:
    return np.asarray(_judge(matrices, np.zeros(matrices.shape[1]))[1] == _DEFINITE)


def sum_fault(pointer: str, other: str) -> InvalidProblemError:
    """The error for the matrix at `pointer`, whose sum with the one named `other` is not positive definite."""
    return InvalidProblemError.at(
        pointer,
        f"plus {other} is singular or indefinite, so not positive definite; give noise on every axis, or {_IF_DRIFTED}",
    )


def _verdicts(matrices: Floats, floor: Floats, pointer: str, budget: Budget) -> tuple[Floats, Integers]:
    """Run `_judge` within the budget, and refuse matrices that seem to be stacked along the last axis."""
    count, size, _ = matrices.shape
    budget.afford(max(count, 1) * size**3, "factoring the covariances", "use fewer dimensions", pointer)
    if not count:  # which needs no room to factor one
        return matrices, np.empty(0, np.int64)
    budget.spend(count * size**3)
    symmetric, verdicts = _judge(matrices, floor)
    if count == size and _ASYMMETRIC in verdicts.tolist() and are_definite(np.moveaxis(matrices, 2, 0).copy()).all():
        raise InvalidProblemError.at(
            pointer, "are not symmetric, and seem to be stacked as d x d x n; in MATLAB, send permute(S, [3 1 2])"
        )
    return symmetric, verdicts


def _refuse(verdicts: Integers, worst: int, pointer: str) -> None:
    """Raise for the first matrix whose verdict is worse than `worst`."""
    wrong = np.flatnonzero(verdicts > worst)
    if wrong.size:
        raise InvalidProblemError.at(f"{pointer}/{wrong[0]}", _FAULTS[int(verdicts[wrong[0]])])


@kernel
def _judge(matrices: Floats, floor: Floats) -> tuple[Floats, Integers]:
    """Return the matrices made symmetric, and the (count,) verdicts.

    `floor` (d,) is the least variance that will be added on each axis, which widens the tolerance for asymmetry.
    """
    count, size, _ = matrices.shape
    symmetric, verdicts = np.empty(matrices.shape), np.empty(count, np.int64)
    trial, loosened = np.empty((size, size)), np.empty((size, size))
    for index in range(count):
        matrix, verdict = matrices[index], _DEFINITE
        for row in range(size):
            for column in range(size):
                lower, upper = matrix[max(row, column), min(row, column)], matrix[min(row, column), max(row, column)]
                spread = math.sqrt(abs(matrix[row, row])) * math.sqrt(abs(matrix[column, column]))
                summed = math.sqrt(abs(matrix[row, row]) + floor[row])
                summed *= math.sqrt(abs(matrix[column, column]) + floor[column])
                if abs(upper - lower) > _DRIFT * summed:
                    verdict = _ASYMMETRIC
                value = symmetric[index, row, column] = trial[row, column] = lower + (upper - lower) / 2
                loosened[row, column] = value / spread if value != 0 else 0.0
            loosened[row, row] += _ROUNDING
        if verdict == _DEFINITE and not factor(trial):
            verdict = _SINGULAR if factor(loosened) else _INDEFINITE
        verdicts[index] = verdict
    return symmetric, verdicts
