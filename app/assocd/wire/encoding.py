"""The arguments of `assocd.solve` as a request's body, and the answer as the `Result` that it would have given.

Each value goes out in its declared form, so that the server has nothing to be lenient about. What arrays hold is left
for the server to judge.
"""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import orjson

from assocd.core.arrays import Floats, Numbers
from assocd.core.errors import AssocdError, InvalidProblemError
from assocd.core.result import Result
from assocd.core.scalars import COUNT
from assocd.core.schema import Field, Schema
from assocd.inputs.arguments import EDGES, GAUSSIAN, HYPOTHESES, PROBLEM, as_fields, present
from assocd.inputs.fusion_shapes import Sets, flatten_sets, shape_multisensor
from assocd.inputs.numbers import as_doubles, read_array, refuse_where
from assocd.inputs.reading import Fields, as_names, is_bare
from assocd.inputs.shapes import read_weight_matrix, shape_scene
from assocd.inputs.sparse import add_sparse_marginals, is_sparse, sparse_as_edges
from assocd.wire import cbor
from assocd.wire.as_edges import as_edges
from assocd.wire.documents import decode_result

_Writer = Callable[[Any, str], Any]


class Request:
    """One problem. `document` has its fields as plain values and arrays, and `result` reads the answer to it."""

    def __init__(self, weights: Any, arguments: Mapping[str, Any], allow_edges: bool = True) -> None:
        fields = as_fields(weights, arguments)
        self._sparse = is_sparse(fields.get("weights"))
        if self._sparse:
            fields = sparse_as_edges(fields)
        layout = PROBLEM.read(fields, "", "layout")
        self._miss_columns = int(layout != "pairs")
        if "gaussian" in fields:
            fields["gaussian"] = shape_scene(present(fields["gaussian"], GAUSSIAN.fields, "/gaussian"), fields)
        if "edges" in fields:
            fields["edges"] = _with_empty_lists(fields["edges"], EDGES, "/edges")
        if "hypotheses" in fields:
            part = fields["hypotheses"] = _with_empty_lists(fields["hypotheses"], HYPOTHESES, "/hypotheses")
            part["weights"] = read_array(part["weights"], 1, "/hypotheses/weights")
            part["measurements"] = flatten_sets(part["measurements"], part["weights"].size)
        if "multisensor" in fields:
            fields["multisensor"] = shape_multisensor(fields["multisensor"])
        if "weights" in fields:
            fields["weights"] = read_weight_matrix(fields, layout)
            _keep_width(fields)
        scene = fields.get("multisensor")
        self._sensors = len(scene["sensors"]) if scene else 0
        self._size: int = scene["means"].shape[1] if scene else 0
        self.document = write_object(PROBLEM, fields, "")
        self._as_edges = as_edges(self.document) if allow_edges and "weights" in fields else None
        if self._as_edges:
            self.document = self._as_edges.fields

    def reword(self, error: AssocdError) -> None:
        """Put the server's refusal in the terms of what the caller gave."""
        if self._as_edges:
            self._as_edges.reword(error)

    def result(self, answer: Mapping[str, Any]) -> Result:
        result = decode_result(answer)
        if self._as_edges:
            self._as_edges.restore_marginals(result)
        elif self._sparse:
            add_sparse_marginals(result)
        elif result.marginals is not None and not len(result.marginals):
            result.marginals = np.zeros((0, result.clutter_probabilities.size + self._miss_columns))
        if result.sensor_miss_probabilities is not None and not result.miss_probabilities.size:
            result.sensor_miss_probabilities = np.zeros((0, self._sensors))
        if result.posterior_means is not None and not result.miss_probabilities.size:
            result.posterior_means = np.zeros((0, self._size))
            result.posterior_covariances = np.zeros((0, self._size, self._size))
        return result


def count_numbers(value: Any) -> int:
    """Count the numbers in a document's arrays."""
    if type(value) is np.ndarray:
        return value.size
    if type(value) is dict:
        return sum(map(count_numbers, value.values()))
    return sum(map(count_numbers, value)) if type(value) is list and value and type(value[0]) is dict else 0


def to_cbor(value: Any) -> bytes:
    return b"".join(_cbor_chunks(value))


def _cbor_chunks(value: Any) -> list[bytes]:
    """Encode a document as pieces of CBOR. cbor2 would copy each array twice more."""
    if type(value) is np.ndarray:
        return list(cbor.array_chunks(value))
    if type(value) is not dict:
        return [cbor.dumps(value)]
    chunks = [cbor.head(cbor.MAP, len(value))]
    for name, part in value.items():
        chunks += cbor.dumps(name), *_cbor_chunks(part)
    return chunks


def to_json(value: Any) -> bytes:
    """Encode a document as JSON, with NaN and the infinities as words that the server reads. orjson writes null."""
    with suppress(orjson.JSONEncodeError):  # an integer past 64 bits
        if b"null" not in (text := orjson.dumps(value, np.ndarray.tolist, orjson.OPT_SERIALIZE_NUMPY)):
            return text
        if type(value) is np.ndarray:
            lost = value[~np.isfinite(value)]
            if (lost == lost[0]).all():
                return text.replace(b"null", json.dumps(lost[0]).encode())
    if type(value) is dict:
        return b"{%b}" % b",".join(b'"%b":%b' % (name.encode(), to_json(part)) for name, part in value.items())
    if type(value) is list and type(value[0]) is dict:
        return b"[%b]" % b",".join(map(to_json, value))
    return json.dumps(value, default=np.ndarray.tolist, separators=(",", ":")).encode()


def _keep_width(fields: dict[str, Any]) -> None:
    """Add the counts beside a matrix of no rows, since JSON cannot say how many columns it has."""
    rows, columns = fields["weights"].shape
    layout = fields.get("layout", "pairs")
    if rows or not columns or layout == "jpda_events":
        return
    count = columns - (layout in ("miss_first", "miss_last"))
    for name, wanted in (("track_count", 0), ("measurement_count", count)):
        if COUNT(fields.setdefault(name, wanted), "/" + name) != wanted:
            raise InvalidProblemError.at("/" + name, f"weights has {wanted}; make them agree")


def _with_empty_lists(given: Any, schema: Schema, pointer: str) -> Fields:
    """An object's fields, with an empty list for each that is required and absent."""
    return dict.fromkeys(schema.required, ()) | present(given, schema.fields, pointer)


def write_object(schema: Schema, value: Any, pointer: str) -> dict[str, Any]:
    """A mapping's fields as plain values and arrays, each of its declared type."""
    writers = _writers(schema)
    return {name: writers[name](item, f"{pointer}/{name}") for name, item in present(value, writers, pointer).items()}


@cache
def _writers(schema: Schema) -> dict[str, _Writer]:
    return {name: _writer(field) for name, field in schema.fields.items()}


def _writer(field: Field) -> _Writer:
    if isinstance(field.kind, Schema):
        return partial(_objects if field.depth else write_object, field.kind)
    if not field.depth:
        return field.read
    if field.kind is float:
        return _number_or_list if field.may_be_bare else partial(_array, field.depth)
    return as_names if field.kind is str else _sets if field.is_ragged else _indices


def _sets(flattened: Sets, _pointer: str) -> list[list[Any]]:
    sizes, numbers = flattened
    whole = np.abs(numbers).max(initial=0) < 2**53 and not (numbers % 1).any()
    members, ends = (numbers.astype(np.int64) if whole else numbers).tolist(), np.cumsum(sizes).tolist()
    return [members[start:end] for start, end in zip([0, *ends], ends)]


def _objects(schema: Schema, values: list[Any], pointer: str) -> list[dict[str, Any]]:
    return [write_object(schema, each, f"{pointer}/{index}") for index, each in enumerate(values)]


def _array(dimensions: int, value: Any, pointer: str) -> Floats | list[Any]:
    array = read_array(value, dimensions, pointer)
    return array if array.size else array.tolist()


def _indices(value: Any, pointer: str) -> Numbers:
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind == "i":
        return np.ascontiguousarray(value, np.int32 if value.itemsize <= 4 else np.int64)
    numbers = read_array(value, 1, pointer)
    refuse_where(numbers != np.floor(numbers), numbers, pointer, "is not a whole number")
    return numbers if np.abs(numbers).max(initial=0) >= 2**53 else numbers.astype(np.int64)


def _number_or_list(value: Any, pointer: str) -> Any:
    return float(as_doubles(value, 0, pointer)) if is_bare(value) else _array(1, value, pointer)
