"""NumPy arrays among a request's fields: those that came as typed arrays, and those that long lists are turned into."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from assocd.core.budget import Budget
from assocd.core.schema import Field, Schema
from assocd.inputs.fusion_shapes import flatten_sets
from assocd.inputs.numbers import as_doubles
from assocd.inputs.reading import Fields
from assocd.wire.cbor import count_lists

_DTYPE_KINDS = {float: "fiu", int: "iu"}
_NESTED = {list, dict, np.ndarray}
_OPERATIONS_PER_VALUE = 300  # on the lenient path


def _places(part: Any, schema: Schema, within: str = "") -> Iterator[tuple[Fields, str, str, Field]]:
    """Each field that holds numbers in lists: the object that has it, its name, its pointer and its declaration."""
    for name, value in part.items() if type(part) is dict else ():
        if (field := schema.fields[name]).is_array:
            yield part, name, f"{within}/{name}", field
        elif name in schema.parts and not field.depth:
            yield from _places(value, field.kind, f"{within}/{name}")
        elif name in schema.parts and type(value) is list:
            for index, each in enumerate(value):
                yield from _places(each, field.kind, f"{within}/{name}/{index}")


def take_arrays(fields: Fields, schema: Schema) -> dict[str, Any]:
    """Remove the arrays that already have their field's type, and return them by pointer. Each leaves an empty list."""
    arrays = {}
    for part, name, pointer, field in _places(fields, schema):
        array = part[name]
        if type(array) is np.ndarray and array.ndim == field.depth and array.dtype.kind in _DTYPE_KINDS[field.kind]:
            arrays[pointer], part[name] = array, []
    return arrays


def put_arrays(fields: Fields, schema: Schema, arrays: dict[str, Any]) -> Fields:
    """Put back the arrays that `take_arrays` removed."""
    for part, name, pointer, _ in _places(fields, schema):
        part[name] = arrays.get(pointer, part[name])
    return fields


def as_lists(value: Any, budget: Budget, depth: int = 32) -> Any:
    """Copy a document with lists in place of arrays, as JSON would give it, and charge `budget` for coercing it."""
    kind = type(value)
    if kind is np.ndarray:
        budget.spend(_OPERATIONS_PER_VALUE * (value.size + 10 * count_lists(value.shape)))
        return value.tolist()
    if kind not in _NESTED or not depth:
        return value
    budget.spend(_OPERATIONS_PER_VALUE * (len(value) + 10))
    if kind is dict:
        return {name: as_lists(part, budget, depth - 1) for name, part in value.items()}
    return value if _NESTED.isdisjoint(map(type, value)) else [as_lists(part, budget, depth - 1) for part in value]


def as_arrays(fields: Fields, schema: Schema) -> Fields:
    """Turn the lists of numbers among checked fields into arrays, as the pipeline would."""
    for part, name, pointer, field in _places(fields, schema):
        if type(rows := part[name]) is list and rows:
            part[name] = flatten_sets(rows, len(rows)) if field.is_ragged else as_doubles(rows, field.depth, pointer)
    return fields
