"""A Matrix Market file. SciPy's reader sets memory aside on the header's word, and reads 2,5 as 2."""

import re
from typing import Any

import numpy as np

from assocd.files.content import FileError
from assocd.files.values import Allowance, parse_numbers, sparse_matrix

_BANNER = re.compile(
    r"\s*%%?MatrixMarket\s+matrix\s+(array|coordinate)\s+(real|double|(?:unsigned-)?integer|pattern)\s+"
    r"(general|symmetric|skew-symmetric)\s",
    re.IGNORECASE,
)
_REMARK = re.compile(r"^[ \t]*%.*$", re.MULTILINE)


def read_market(text: str, allowance: Allowance) -> Any:
    """An array or, for the coordinate format, a sparse array."""
    if not (banner := _BANNER.match(text)):
        raise FileError("is Matrix Market, but its first line names no real matrix; save a matrix of real numbers")
    form, field, symmetry = (word.lower() for word in banner.groups())
    line, _, data = _REMARK.sub("", text).strip().partition("\n")
    sizes = line.split(maxsplit=3)
    if len(sizes) != 2 + (form == "coordinate") or not all(re.fullmatch("[0-9]{1,15}", size) for size in sizes):
        wanted = "rows and columns" if form == "array" else "rows, columns and entries"
        raise FileError(f"needs the numbers of {wanted} on the first line after the remarks; save it again")
    n, m, *stored = map(int, sizes)
    mirror = {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry]
    if mirror and n != m:
        raise FileError(f"is {symmetry}, but not square; save it as general")

    if form == "array":
        allowance.take_shape((n, m))
        if not mirror:
            return parse_numbers(data, n * m).reshape(m, n).T
        values = parse_numbers(data, n * (n + mirror) // 2)
        matrix, (columns, rows) = np.zeros((n, n)), np.triu_indices(n, int(mirror < 0))
        matrix[columns, rows], matrix[rows, columns] = mirror * values, values
        return matrix

    width = 2 if field == "pattern" else 3
    allowance.take(width * stored[0])
    entries = parse_numbers(data, width * stored[0]).reshape(-1, width)
    if field == "pattern":
        entries = np.column_stack([entries, np.ones(len(entries))])
    if mirror:
        entries = np.vstack([entries, entries[entries[:, 0] != entries[:, 1]][:, [1, 0, 2]] * [1, 1, mirror]])
    return sparse_matrix((n, m), entries[:, 0], entries[:, 1], entries[:, 2], first=1)
