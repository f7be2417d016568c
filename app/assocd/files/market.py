"""A Matrix Market file. SciPy's reader sets memory aside on the header's word, and reads 2,5 as 2."""

import re
from typing import Any

import numpy as np

from assocd.core.budget import Budget
from assocd.files.content import FileError
from assocd.files.size_checks import check_weights
from assocd.files.values import Allowance, parse_numbers, sparse_matrix

_BANNER = re.compile(
    r"\s*%%?MatrixMarket\s+matrix\s+(array|coordinate)\s+(real|double|(?:unsigned-)?integer|pattern)\s+"
    r"(general|symmetric|skew-symmetric)\s",
    re.IGNORECASE,
)
_SIZES = re.compile(r"\n\s*+([^%].*)")
_REMARK = re.compile(r"^[ \t]*%.*$", re.MULTILINE)


def read_market(text: str, scale: str | None, layout: str | None, allowance: Allowance) -> Any:
    """Read a real matrix, general or symmetric: as an array or, from the coordinate format, as a sparse array."""
    if not (banner := _BANNER.match(text)):
        raise FileError("is Matrix Market, but its first line names no real matrix; save a matrix of real numbers")
    form, field, symmetry = (word.lower() for word in banner.groups())
    line = _SIZES.search(text)
    sizes, start = (line[1].split(maxsplit=3), line.end()) if line else ([], 0)
    if len(sizes) != 2 + (form == "coordinate") or not all(re.fullmatch("[0-9]{1,15}", size) for size in sizes):
        wanted = "rows and columns" if form == "array" else "rows, columns and entries"
        raise FileError(f"needs the numbers of {wanted} on the first line after the remarks; save it again")
    n, m, *stored = map(int, sizes)
    mirror = {"general": 0, "symmetric": 1, "skew-symmetric": -1}[symmetry]
    if mirror and n != m:
        raise FileError(f"is {symmetry}, but not square; save it as general")

    budget = Budget(allowance.limits)
    if form == "array":
        allowance.take_shape((n, m))
        if layout in (None, "pairs"):
            budget.claim("max_tracks", n, "weights")
            budget.claim("max_measurements", m, "weights")
        check_weights(text, start, " \t", scale, 0 if layout in (None, "pairs") else n + m, allowance.limits)
        data = _without_remarks(text[start:])
        if not mirror:
            return parse_numbers(data, n * m).reshape(m, n).T
        values = parse_numbers(data, n * (n + mirror) // 2)
        matrix, (columns, rows) = np.zeros((n, n)), np.triu_indices(n, int(mirror < 0))
        matrix[columns, rows], matrix[rows, columns] = mirror * values, values
        return matrix

    width = 2 if field == "pattern" else 3
    allowance.take(width * stored[0])
    for limit, count in (("max_tracks", n), ("max_measurements", m), ("max_pairs", stored[0])):
        budget.claim(limit, count, "weights")
    entries = parse_numbers(_without_remarks(text[start:]), width * stored[0]).reshape(-1, width)
    if field == "pattern":
        entries = np.column_stack([entries, np.ones(len(entries))])
    if mirror:
        entries = np.vstack([entries, entries[entries[:, 0] != entries[:, 1]][:, [1, 0, 2]] * [1, 1, mirror]])
    return sparse_matrix((n, m), entries[:, 0], entries[:, 1], entries[:, 2], first=1)


def _without_remarks(data: str) -> str:
    return _REMARK.sub("", data) if "%" in data else data
