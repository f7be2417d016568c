"""Names for the array types."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Indices = NDArray[np.int32]
Flags = NDArray[np.bool_]
Wides = NDArray[np.complex128]
Records = NDArray[Any]  # of a structured type, whose fields are read by name
# A named tuple as a plain one, such as `clusters[:]`, which is quicker to pass to a kernel. The kernel rebuilds it.
Packed = tuple[Any, ...]

# In kernels that are compiled once for doubles and once for wide numbers: see assocd.kernels.wide.
Number = Any
Numbers = NDArray[Any]

# Casts for kernels, typed as Python's int. With `signed`, a callee is compiled once, not again for each width or
# constant. With `unsigned`, an index is spared the test for wrap-around that keeps a loop from being vectorised.
signed = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64)
