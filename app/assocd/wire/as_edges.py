"""A mostly empty matrix travels as `edges`, and the caller sees no sign of it.

The server makes the very same problem of both: the pairs by track and then measurement, with their weights as given.
"""

import math
from dataclasses import dataclass

import numpy as np

from assocd.core.arrays import Integers
from assocd.core.errors import AssocdError, Fault
from assocd.core.result import Result
from assocd.inputs.arguments import FORMS
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields, stated_count
from assocd.inputs.shapes import counts_of

_FEW_CELLS = 1_024  # a matrix of up to this many cells is sent as it is
_FULLEST = 0.25  # the largest share of pairs that are not empty; an edge takes the bytes of two cells
_EMPTY = {"linear": 0.0, "log": -math.inf, "cost": math.inf}


@dataclass
class MatrixAsEdges:
    """A request whose matrix was turned into `edges`: its new `fields`, and the matrix's `layout`."""

    fields: Fields
    layout: str

    def restore_marginals(self, result: Result) -> None:
        """Replace the result's `edges` with `marginals` in the matrix's layout, in place."""
        assert result.edges is not None
        n, m = self.fields["track_count"], self.fields["measurement_count"]
        marginals = np.zeros((m + 1, n + 1) if self.layout == "jpda_events" else (n, m + (self.layout != "pairs")))
        marginals[self._cells(result.edges.tracks, result.edges.measurements)] = result.edges.probabilities
        if self.layout != "pairs":
            marginals[self._cells(np.arange(n), self._miss_column(0))] = result.miss_probabilities
        if self.layout == "jpda_events":
            marginals[1:, 0] = result.clutter_probabilities
        result.marginals, result.edges = marginals, None

    def reword(self, error: AssocdError) -> None:
        """Make an error's pointers name the matrix's own cells, in place."""
        if error.errors:
            first = error.errors[0].pointer
            error.errors = [Fault(self._pointer(pointer), message) for pointer, message in error.errors]
            if error.detail.startswith(f"{first}: "):
                error.detail = error.errors[0].pointer + error.detail.removeprefix(first)
                error.args = (error.detail,)

    def _pointer(self, pointer: str) -> str:
        field, _, last = pointer.rpartition("/")
        if not last.isdigit():
            return "/weights" if pointer in ("/edges", "/track_count", "/measurement_count") else pointer
        index, edges = int(last), self.fields["edges"]
        if field == "/edges/weights":
            row, column = self._cells(edges["tracks"][index], edges["measurements"][index])
        elif field == "/miss_weights" and self.layout != "pairs":
            row, column = self._cells(index, self._miss_column(index))
        elif field == "/clutter_weights" and self.layout == "jpda_events":
            row, column = self._cells(-1, index)
        else:
            return pointer
        return f"/weights/{row}/{column}"

    def _miss_column(self, track: int) -> int:
        """The index of the measurement whose column would hold this track's miss; -1 if that comes first."""
        m: int = self.fields["measurement_count"]
        return {"miss_last": m, "miss_diagonal": m + track}.get(self.layout, -1)

    def _cells(self, tracks: Integers | int, measurements: Integers | int) -> tuple[Integers | int, Integers | int]:
        if self.layout == "jpda_events":
            return measurements + 1, tracks + 1
        return tracks, measurements + (self.layout == "miss_first")


def as_edges(fields: Fields) -> MatrixAsEdges | None:
    """Turn a request's matrix into edges. Returns None if it is small or full, or has a fault that edges would hide."""
    matrix = fields["weights"]
    if type(matrix) is not np.ndarray or matrix.size <= _FEW_CELLS or len(fields.keys() & FORMS) > 1:
        return None
    layout, empty = fields.get("layout", "pairs"), _EMPTY[fields.get("scale", "linear")]
    n, m = counts_of(layout, *matrix.shape)
    if n < 1 or m < 1:
        return None
    pairs, own = matrix[:, :m], {}
    if layout == "jpda_events":
        pairs, own = matrix[1:, 1:].T, {"miss_weights": matrix[0, 1:], "clutter_weights": matrix[1:, 0]}
    elif layout == "miss_first":
        pairs, own = matrix[:, 1:], {"miss_weights": matrix[:, 0]}
    elif layout != "pairs":
        own = {"miss_weights": matrix[:, m] if layout == "miss_last" else matrix[:, m:].diagonal()}
        if np.count_nonzero(matrix[:, m:] != empty) > np.count_nonzero(own["miss_weights"] != empty):
            return None
    listed = pairs != empty  # NaN and negative weights too, for the server to refuse
    if own.keys() & fields.keys() or np.count_nonzero(listed) > _FULLEST * listed.size:
        return None
    stated_count(fields, TRACK, n, "weights")
    stated_count(fields, MEASUREMENT, m, "weights")
    tracks, measurements = np.divmod(np.flatnonzero(listed), m)
    rest = {name: value for name, value in fields.items() if name not in ("weights", "layout")}
    rest |= {name: weights.copy() for name, weights in own.items()}
    edges = {"tracks": tracks, "measurements": measurements, "weights": pairs[tracks, measurements]}
    return MatrixAsEdges(rest | {"edges": edges, "track_count": n, "measurement_count": m}, layout)
