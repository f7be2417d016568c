"""Whether the inner loops vectorise, read from the code that LLVM makes for this machine."""

import re
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

from assocd.solvers.exact import tables
from benchmarks.speed.measure import Row


def vectors() -> Iterator[Row]:
    cells = np.ones(256)
    loops: list[tuple[Any, tuple[Any, ...]]] = [
        (tables.scale, (cells, 0, 128, 128, 1.0)),
        (tables.accumulate_half, (cells, 0, 128, 128, 1, 1.0)),
        (tables.dot_half, (cells, 0, 128, 128, 1)),
    ]
    for function, arguments in loops:
        compiled = numba.njit(error_model="numpy")(function)
        compiled(*arguments)
        code = compiled.inspect_llvm(compiled.signatures[0])
        lanes = max(map(int, re.findall(r"f(?:mul|div)[a-z ]* <(\d+) x double>", code)), default=1)
        yield Row(f"inner loop `{function.__name__}`", f"{lanes} doubles at once")
