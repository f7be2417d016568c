"""The variables of a text file from Octave's `save`, each of which says its type in the comments above it.

Dense, sparse and diagonal matrices, ranges, results of `find`, strings, cells and structs are read. What a function
handle or an object holds does not count as a variable.
"""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from assocd.core.errors import brief
from assocd.files.content import FileError
from assocd.files.values import DEEPEST, PART, Allowance, Variables, parse_numbers, sparse_matrix

_NAME = re.compile(r"^[#%] name: (.*)$", re.MULTILINE)
_KEY = re.compile(r"^[#%] (\w+): (.*)$", re.MULTILINE)
_REMARK = re.compile(r"^[#%].*$", re.MULTILINE)
_STRING = re.compile(r"\n[#%] type: (?:global )?(?:null_)?(?:sq_)?string *\n[#%] elements: (\d{1,15}) *")
_LENGTH = re.compile(r"\n[#%] length: (\d{1,15}) *\n")
_PRECISION = re.compile(r"\b(?:global|float|double|bool|u?int\d+)[ _]")
_DAMAGED = "has a damaged header; save it again"


class _Block(NamedTuple):
    name: str
    text: str
    keys: dict[str, str]
    lines: list[str] | None  # of a string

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
    named = _NAME.search(text)
    while named:
        start = end = named.end()
        lines = None
        if string := _STRING.match(text, start):  # whose own lines may look like anything
            lines, end = _string_lines(text, string.end(), int(string[1]), allowance)
        following = _NAME.search(text, end)
        body = text[start : following.start() if following else None]
        yield _Block(named[1].strip(), body, dict(reversed(_KEY.findall(body, 0, 1000))), lines)
        named = following


def _string_lines(text: str, at: int, count: int, allowance: Allowance) -> tuple[list[str], int]:
    """The rows of a string, and where they end. Each has its length in bytes."""
    allowance.take(count)
    lines = []
    for _ in range(count):
        if not (length := _LENGTH.match(text, at)):
            raise FileError("has a string that is damaged or cut short; save it again")
        size = int(length[1])
        letters = len(text[length.end() : length.end() + size].encode(errors="replace")[:size].decode(errors="ignore"))
        at = text.find("\n", length.end() + letters) % (len(text) + 1)
        lines.append(text[length.end() : at])
    return lines, at


def _count_parts(block: _Block) -> int:
    """Count the blocks after this one that belong to it, and so are not variables of the file."""
    if block.kind == "lazy_index":
        return 1
    if block.kind == "cell" or (block.kind == "function handle" and "rows" in block.keys):
        return math.prod(block.shape_and_data()[0])
    if block.kind.endswith("struct"):
        return block.count("length")
    # What an anonymous function has captured, or the fields of an object.
    length = None if block.kind.endswith("string") else _LENGTH.search(block.text)
    return int(length[1]) if length else 0


def _loader(block: _Block, rest: Iterator[_Block], allowance: Allowance, depth: int) -> Callable[[], Any]:
    """Return a function that reads the block's value. The blocks of its parts are taken from `rest` at once."""
    if depth > 10 * DEEPEST:
        raise FileError("is nested too deeply; save only what is needed")
    parts = []
    for _ in range(_count_parts(block)):
        if (part := next(rest, None)) is None:
            raise FileError("is cut short; save it again")
        parts.append((part.name, _loader(part, rest, allowance, depth + 1)))

    def load() -> Any:
        if block.kind == "lazy_index":  # what `find` gives
            return parts[0][1]()
        if block.kind == "scalar struct":
            return {name: part() for name, part in parts}
        if block.kind == "struct":  # each field is a cell array, with an entry for each struct
            fields = [part() for _, part in parts]
            if any(type(each) is not list or len(each) != len(fields[0]) for each in fields):
                raise FileError(_DAMAGED)
            return [dict(zip(dict(parts), values)) for values in zip(*fields)]
        if block.kind != "cell":
            return _value(block, allowance)
        if len(parts) not in (0, *block.shape_and_data()[0]):
            raise FileError("is an array of structs or a matrix of cells; save plain arrays, or one struct of them")
        return [part() for _, part in parts]

    return load


def _value(block: _Block, allowance: Allowance) -> Any:
    if block.kind in ("scalar", "bool"):
        return parse_numbers(_REMARK.sub("", block.text), 1).reshape(1, 1)
    if block.lines is not None:
        return "".join(block.lines) if len(block.lines) < 2 else [line.rstrip() for line in block.lines]
    if block.kind == "null_matrix":
        return np.empty((0, 0))
    if block.kind == "range":
        return _range(block, allowance)
    if block.kind not in ("matrix", "sparse matrix", "diagonal matrix"):
        raise FileError(f"has the type {brief(block.kind)}; save a real matrix, such as full(real(W))")
    shape, data = block.shape_and_data()
    if block.kind == "sparse matrix":
        allowance.take(3 * block.count("nnz"))
        allowance.take_pairs(block.count("nnz"))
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
    """Expand a range from its start, limit and step. With a step of 0, its length is stored in place of the limit."""
    start, limit, step = parse_numbers(_REMARK.sub("", block.text), 3).tolist()
    if not math.isfinite(start + limit + step):
        raise FileError("is a range without an end; save a matrix")
    rounding = 3 * math.ulp(1) * max(abs(start), abs(limit))
    count = max((limit - start) / step + rounding / abs(step) + 1 if step else limit, 0)
    allowance.take(count)
    return (start + step * np.arange(int(count)))[None]
