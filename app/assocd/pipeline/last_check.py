"""The check that every answer passes before it leaves: all its numbers are finite."""

import math

from assocd.core.arrays import Floats
from assocd.core.errors import InvalidProblemError
from assocd.core.result import Result
from assocd.core.schema import schema_of
from assocd.kernels.finite import all_finite

_FLOATS = {name: field for name, field in schema_of(Result).fields.items() if field.kind is float}
_NUMBERS = [name for name, field in _FLOATS.items() if not field.depth]
_ARRAYS = [name for name, field in _FLOATS.items() if field.depth and name != "marginals"]


def check_finite(result: Result, probabilities: Floats) -> None:
    """Refuse an answer that holds a NaN or an infinity.

    `probabilities` are those of its pairs or hypotheses. They stand for `marginals`, which may be far larger.
    """
    if not all_finite(probabilities):
        raise _refusal("probabilities")
    for name in _ARRAYS:
        if (values := getattr(result, name)) is not None and not all_finite(values.ravel()):
            raise _refusal(name)
    for name in _NUMBERS:
        if not math.isfinite(getattr(result, name) or 0):
            raise _refusal(name)


def _refusal(name: str) -> InvalidProblemError:
    return InvalidProblemError.at(
        "/method",
        f"on this problem the method's arithmetic went out of range, and left {name} without a finite value; "
        'use another method, such as "exact" or "sample", or narrow the range of the weights and units',
    )
