"""SciPy sparse weights, which travel as `edges`. Only stored entries are pairs, on every scale."""

import sys
from typing import Any

from assocd.core.errors import InvalidProblemError
from assocd.core.result import Result
from assocd.core.scalars import COUNT


def is_sparse(weights: Any) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(weights))


def sparse_as_edges(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the same request with `edges` in place of its sparse `weights`."""
    rest = dict(fields)
    given, log_scale = rest.pop("weights"), rest.get("scale") in ("log", "cost")
    if log_scale and given.format in ("bsr", "dia"):
        raise InvalidProblemError.at(
            "/weights", f"{given.format} pads with zeros, which are weight 1 on the {rest['scale']} scale; use csr"
        )
    matrix = given.tocoo(copy=True)
    if "edges" in rest:
        raise InvalidProblemError.at("/edges", "give exactly one of weights, edges and gaussian")
    if matrix.ndim != 2 or rest.pop("layout", "pairs") != "pairs":
        raise InvalidProblemError.at(
            "/weights", "sparse weights must be n x m, in layout pairs; give miss_weights apart"
        )
    if not log_scale:
        matrix.sum_duplicates()  # as SciPy means them; logarithms do not add so, and are refused as repeats
    for name, count in zip(("track_count", "measurement_count"), matrix.shape):
        if COUNT(rest.setdefault(name, count), "/" + name) != count:
            raise InvalidProblemError.at("/" + name, f"weights has {count}; make them agree")
    return rest | {"edges": {"tracks": matrix.row, "measurements": matrix.col, "weights": matrix.data}}


def add_sparse_marginals(result: Result) -> None:
    """Set `marginals` to the result's `edges` as a CSR array."""
    from scipy.sparse import csr_array

    assert result.edges is not None
    shape = result.miss_probabilities.size, result.clutter_probabilities.size
    result.marginals = csr_array((result.edges.probabilities, (result.edges.tracks, result.edges.measurements)), shape)
