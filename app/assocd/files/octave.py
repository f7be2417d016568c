"""The variables of a text file from Octave's `save`, each of which says its type in the remarks above it."""

import math
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from assocd.core.errors import brief
from assocd.files.content import FileError
from assocd.files.values import DEEPEST, PART, Allowance, Variables, parse_numbers, sparse_matrix

_NAME = re.compile(r"^[#%] name: (.*)$", re.MULTILINE)
_KEY = re.compile(r"^[#%] (\w+): (.*)$", re.MULTILINE)
_REMARK = re.compile(r"^[#%].*$", re.MULTILINE)
_STRING = re.compile(r"^[#%] length: \d+\n(.*)$", re.MULTILINE)
_PRECISION = re.compile(r"\b(?:global|float|double|bool|u?int\d+)[ _]")
_DAMAGED = "has a damaged header; save it again"


class _Block(NamedTuple):
    name: str
    text: str
    keys: dict[str, str]

    @property
    def kind(self) -> str:
        return _PRECISION.sub("", self.keys.get("type", "").strip())

    def count(self, key: str) -> int:
        if not re.fullmatch(r"[0-9]{1,15}", text := self.keys.get(key, "").strip()):
            raise FileError(_DAMAGED)
        return int(text)

    def shape_and_data(self) -> tuple[tuple[int, ...], str]:
        data = _REMARK.sub("", self.text)
        if "ndims" not in self.keys:
            return (self.count("rows"), self.count("columns")), data
        line, _, data = data.strip().partition("\n")
        if not re.fullmatch(r"[0-9]{1,15}(?: +[0-9]{1,15}){1,31} *", line) or len(line.split()) != self.count("ndims"):
            raise FileError(_DAMAGED)
        return tuple(map(int, line.split())), data


def read_octave(text: str, allowance: Allowance) -> Variables:
    blocks = _blocks(text, allowance)
    variables: Variables = {}
    for block in blocks:
        if block.name in variables:
            raise FileError(f"holds {brief(block.name)} twice, as save -append leaves it; save one scan to a file")
        variables[block.name] = _loader(block, blocks, allowance, 0)
    return variables


def _blocks(text: str, allowance: Allowance) -> Iterator[_Block]:
    allowance.take(PART * text.count(" name: "))
    _, *pieces = _NAME.split(text)
    for name, body in zip(pieces[::2], pieces[1::2]):
        yield _Block(name.strip(), body, dict(_KEY.findall(body, 0, 1000)))


def _loader(block: _Block, rest: Iterator[_Block], allowance: Allowance, depth: int) -> Callable[[], Any]:
    """A cell array or a struct is followed by its parts, which it takes from `rest`."""
    if block.kind not in ("cell", "scalar struct", "struct"):
        return partial(_value, block, allowance)
    if depth > 10 * DEEPEST:
        raise FileError("is nested too deeply; save only what is needed")
    shape = block.shape_and_data()[0]
    parts = []
    for _ in range(math.prod(shape) if block.kind == "cell" else block.count("length")):
        if (part := next(rest, None)) is None:
            raise FileError("is cut short; save it again")
        parts.append((part.name, _loader(part, rest, allowance, depth + 1)))

    def load() -> Any:
        if block.kind == "scalar struct":
            return {name: part() for name, part in parts}
        if block.kind == "struct" or len(parts) not in (0, *shape):
            raise FileError("is an array of structs or a matrix of cells; save plain arrays, or one struct of them")
        return [part() for _, part in parts]

    return load


def _value(block: _Block, allowance: Allowance) -> Any:
    if block.kind in ("scalar", "bool"):
        return parse_numbers(_REMARK.sub("", block.text), 1).reshape(1, 1)
    if block.kind in ("string", "sq_string"):
        lines = _STRING.findall(block.text)
        return "".join(lines) if len(lines) < 2 else [line.rstrip() for line in lines]
    if block.kind == "null_matrix":
        return np.empty((0, 0))
    if block.kind == "range":
        return _range(block, allowance)
    if block.kind not in ("matrix", "sparse matrix", "diagonal matrix"):
        raise FileError(f"has the type {brief(block.kind)}; save a real matrix, such as full(real(W))")
    shape, data = block.shape_and_data()
    if block.kind == "sparse matrix":
        allowance.take(3 * block.count("nnz"))
        rows, columns, values = parse_numbers(data, 3 * block.count("nnz")).reshape(-1, 3).T
        return sparse_matrix(shape, rows, columns, values, first=1)
    allowance.take_shape(shape)
    if block.kind == "matrix":
        return parse_numbers(data, math.prod(shape)).reshape(shape, order="F" if "ndims" in block.keys else "C")
    if len(shape) != 2:
        raise FileError(_DAMAGED)
    matrix = np.zeros(shape)
    matrix[np.diag_indices(min(shape))] = parse_numbers(data, min(shape))
    return matrix


def _range(block: _Block, allowance: Allowance) -> Any:
    """Stored as its start, its limit and its step. With a step of 0, its length stands in place of the limit."""
    start, limit, step = parse_numbers(_REMARK.sub("", block.text), 3).tolist()
    if not math.isfinite(start + limit + step):
        raise FileError("is a range without an end; save a matrix")
    rounding = 3 * math.ulp(1) * max(abs(start), abs(limit))
    count = max((limit - start) / step + rounding / abs(step) + 1 if step else limit, 0)
    allowance.take(count)
    return (start + step * np.arange(int(count)))[None]
