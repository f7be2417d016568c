"""Check the coordinates, probabilities and densities of `gaussian` and `multisensor`."""

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.errors import InvalidProblemError
from assocd.core.scalars import is_list, snap_probabilities, unboxed
from assocd.core.schema import Schema
from assocd.inputs.arguments import IF_UNMEASURED
from assocd.inputs.numbers import read_array, refuse_where
from assocd.inputs.reading import Fields
from assocd.inputs.shapes import Shape
from assocd.kernels.finite import all_finite

# Where tracks are mixtures, these have more entries than there are tracks.
_BY_ROW = "covariances", "predicted_measurements", "jacobians", "transition_matrices", "process_noises"


def finite(array: Floats, pointer: str) -> Floats:
    """Return `array`, or refuse its entries that are NaN or infinite."""
    if not all_finite(array.ravel()):
        is_gap = pointer.endswith("/measurements") and np.isnan(array).any()
        refuse_where(~np.isfinite(array), array, pointer, "is not a finite number" + f"; {IF_UNMEASURED}" * int(is_gap))
    return array


def shaped(array: Floats, pointer: str, shape: Shape) -> Floats:
    """Return `array` if it has that `shape`, or refuse it. An empty list fits any shape that starts with 0."""
    if array.shape == shape:
        return array
    if not (len(array) or shape[0]):
        return array.reshape(shape)
    found, wanted = (" x ".join(map(str, each)) for each in (array.shape, shape))
    name = pointer.rpartition("/")[2]
    each = "axis" if name.endswith("periods") else "row of means" if name in _BY_ROW else "track or measurement"
    hint = f"give one entry for each {each}, along the first index"
    if not array.size and name != "covariances":
        hint += ", or leave it out"
    elif array.ndim == 2 and len(array) == shape[1]:
        hint += "; if its points are columns, transpose it"
    elif array.ndim == 3 and array.shape == shape[::-1]:
        hint += "; in MATLAB, send permute(S, [3 1 2])"
    fault = f"has shape {found}" if array.size else "is empty"
    raise InvalidProblemError.at(pointer, f"{fault}, but the scene needs {wanted}; {hint}")


def read_each(schema: Schema, part: Fields, within: str, name: str, count: int) -> Floats:
    """Read `part[name]` as a list of `count` numbers in the range that `schema` declares for it."""
    pointer, allowed = f"{within}/{name}", schema.fields[name].values
    values = shaped(finite(read_array(part[name], 1, pointer), pointer), pointer, (count,))
    rule = "is negative"
    if allowed.high == 1:
        values, rule = snap_probabilities(values), "is not a probability, from 0 to 1"
    refuse_where((values < allowed.low) | (values > allowed.high), values, pointer, rule)
    return values


def refuse_both(part: Fields, within: str, one: str, each: str) -> None:
    if one in part and each in part:
        raise InvalidProblemError.at(f"{within}/{each}", f"give {one} or {each}, not both")


def one_or_each(schema: Schema, part: Fields, within: str, one: str, each: str, count: int) -> Floats:
    """Read `count` numbers from the singular field `one`, which is repeated, or from the plural field `each`.

    One of the two is required, unless the singular has a default or `count` is 0.
    """
    refuse_both(part, within, one, each)
    if each in part:
        return read_each(schema, part, within, each, count)
    pointer, field = f"{within}/{one}", schema.fields[one]
    if one not in part and field.default is None and count:
        raise InvalidProblemError.at(pointer, f"is missing; give {one} or {each}")
    value = unboxed(part.get(one, field.default or 0), pointer)
    if is_list(value):
        raise InvalidProblemError.at(pointer, f"must be one number; for a list, use {each}")
    return np.full(count, field.read(value, pointer))
