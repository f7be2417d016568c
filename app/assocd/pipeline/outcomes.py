"""One problem of a request, from its fields to its answer's bytes."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from assocd.core.budget import Budget
from assocd.core.errors import AssocdError
from assocd.inputs.reading import Fields
from assocd.pipeline import answer
from assocd.pipeline.pieces import cbor_in_pieces, encode_in_pieces, free_in_pieces
from assocd.wire import cbor
from assocd.wire.documents import encode_result
from assocd.wire.parcels import Parcel

_FEW_NODES = 10_000  # tracks and measurements, whose ids and clusters may be freed at once

Parsed = Fields | AssocdError | Parcel


class Syntax(NamedTuple):
    """How an answer is written."""

    media_type: bytes
    pieces: Callable[[Any, Budget], Iterator[bytes]]
    dumps: Callable[[Any], bytes]
    open_batch: Callable[[int], bytes]
    separator: bytes
    open_entry: bytes
    close_entry: bytes
    close_batch: bytes


JSON = Syntax(
    b"application/json", encode_in_pieces, encode_result, lambda _: b'{"results":[', b",", b'{"result":', b"}", b"]}"
)
CBOR = Syntax(
    cbor.MEDIA_TYPE.encode(),
    cbor_in_pieces,
    cbor.dumps,
    lambda count: cbor.head(cbor.MAP, 1) + cbor.dumps("results") + cbor.head(cbor.LIST, count),
    b"",
    cbor.head(cbor.MAP, 1) + cbor.dumps("result"),
    b"",
    b"",
)


class Outcome(NamedTuple):
    """What the metrics, and the rest of a batch, need to know of a result."""

    clusters: Mapping[str, int]
    iterations: int = 0
    converged: bool = True
    target_met: bool | None = None
    error_estimate: float | None = None
    cut_short: bool | None = None


def solve_parsed(
    problem: Parsed, syntax: Syntax, budget: Budget, began: int, share: float = 1.0
) -> tuple[list[bytes], Outcome]:
    """The last two are as for `answer`."""
    fields = problem.open(budget) if isinstance(problem, Parcel) else problem
    if isinstance(fields, AssocdError):
        raise fields
    result = None
    try:
        result = answer(fields, budget, began, share)
        pieces = list(syntax.pieces(result, budget))
    finally:
        if isinstance(problem, Parcel) and not problem.is_small:
            free_in_pieces(fields)
        if result and result.miss_probabilities.size + result.clutter_probabilities.size > _FEW_NODES:
            for records in (result.clusters, result.track_ids, result.measurement_ids):
                free_in_pieces(records)
    accuracy = result.target_met, result.error_estimate, result.time_limit_reached
    return pieces, Outcome(result.cluster_counts, result.iterations, result.converged, *accuracy)
