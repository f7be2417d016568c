"""The costliest requests that the default limits allow, one of each shape. Each is built only when asked for."""

import gzip
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import orjson

from assocd.wire import cbor
from assocd.wire.limits import RequestLimits
from benchmarks.load.traffic import ROUTE

_LIMITS = RequestLimits()


class Trial(NamedTuple):
    build: Callable[[], bytes]
    status: int = 200  # that it should get
    route: str = ROUTE


def _encode(**fields: Any) -> bytes:
    return orjson.dumps(fields, option=orjson.OPT_SERIALIZE_NUMPY)


def _as_cbor(**fields: Any) -> bytes:
    return cbor.dumps(fields)


def _edges(factor: int = 1, encode: Callable[..., bytes] = _encode, **options: Any) -> bytes:
    """One cluster with every pair that is allowed. Short indices keep it within the body limit."""
    tracks, measurements = np.divmod(np.arange(_LIMITS.max_pairs), 2_000)
    edges = {"tracks": tracks, "measurements": measurements, "weights": factor * (1 + tracks * measurements % 9)}
    return encode(edges=edges, track_count=int(tracks[-1]) + 1, measurement_count=2_000, **options)


def _dense() -> bytes:
    """As many values as are allowed, of which a quarter are pairs."""
    columns = 4_000
    rows = _LIMITS.max_body_values // (columns + 2) - 1
    row, column = np.indices((rows, columns))
    return _encode(weights=np.where((row + column) % 4, 0, 1 + row * column % 9))


def _scene() -> bytes:
    """A chain of a million tracks, each with five measurements in its gate."""
    places = np.arange(_LIMITS.max_tracks).reshape(-1, 1)
    scene = {"means": places, "covariances": np.full((len(places), 1, 1), 0.5), "measurements": places}
    return _encode(gaussian=scene | {"detection_probability": 0.9, "clutter_density": 0.01})


def _clusters() -> bytes:
    """A million clusters of one pair, each described in the answer."""
    count = _LIMITS.max_tracks
    edges = {"tracks": np.arange(count), "measurements": np.arange(count), "weights": np.full(count, 2)}
    return _encode(edges=edges, track_count=count, measurement_count=count, include_clusters=True)


def _tables() -> bytes:
    """The widest dense cluster whose tables fit."""
    return _encode(weights=np.ones((22, 28)), method="exact", effort=100)


def _rows() -> bytes:
    """The most lists that a body may hold. It is refused, but only once parsed, and in the slowest way."""
    return b'{"weights":[%b[Infinity]]}' % (b"[1]," * (_LIMITS.max_body_values // 3 - 10))


def _ids() -> bytes:
    count = _LIMITS.max_tracks
    edges = {"tracks": np.arange(count), "measurements": np.arange(count), "weights": np.full(count, 2)}
    ids = {f"{side}_ids": [f"{side}-{index}" for index in range(count)] for side in ("track", "measurement")}
    return _encode(edges=edges, **ids)


def _everything() -> bytes:
    """Every track, measurement and pair that is allowed, with ids, and the largest tables while the chains are held.

    A few dense clusters are sampled, one is swept, and all the rest are single pairs.
    """
    count, width = _LIMITS.max_tracks, 400
    cluster, *places = np.indices((25, width, width)).reshape(3, -1)
    sampled = width * cluster + np.array(places)
    swept = sampled.max() + 1 + np.indices((22, 28)).reshape(2, -1)
    tracks, measurements = np.hstack([sampled, swept, np.tile(np.arange(swept.max() + 1, count), (2, 1))])
    weights = np.random.default_rng(0).integers(1, 9, tracks.size, np.uint8)
    edges = {"tracks": tracks, "measurements": measurements, "weights": weights}
    ids = {f"{side}_ids": [f"{index:x}" for index in range(count)] for side in ("track", "measurement")}
    return _as_cbor(edges=edges, **ids, prune_below=1.5, best_assignments=1, target_error=0.001)


def _hypotheses(encode: Callable[..., bytes]) -> bytes:
    """Each track has two hypotheses, of one and of two measurements of its own."""
    count = _LIMITS.max_measurements // 2
    sets = [list(range(index - index % 2, index + 1)) for index in range(2 * count)]
    part = {"tracks": np.arange(2 * count) // 2, "measurements": sets, "weights": np.full(2 * count, 2)}
    return encode(hypotheses=part, track_count=count, measurement_count=2 * count)


def _batch() -> bytes:
    return _encode(problems=[{"weights": np.ones((100, 4)), "method": "bp"}] * _LIMITS.max_batch_problems)


def _lenient() -> bytes:
    """As R writes it, with each number in a list of its own, and with infinities as words."""
    row = b"[%b[1]]" % (b'["-Inf"],' * 1_999)
    return b'{"scale":["log"],"weights":[%b]}' % b",".join([row] * 3_000)


HUNGRIEST = "every limit at once, with exact tables beside the chains"
LARGEST = {
    "5,000,000 edges": Trial(_edges),
    "5,000,000 edges beyond the range of doubles": Trial(lambda: _edges(100, scale="log", max_iterations=2)),
    "5,000,000 edges, `bp_plain`": Trial(lambda: _edges(method="bp_plain", tolerance=1e-300, max_iterations=2)),
    "5,000,000 edges, CBOR": Trial(lambda: _edges(encode=_as_cbor, method="bp")),
    "dense, 20,000,000 values, gzip": Trial(lambda: gzip.compress(_dense(), 1)),
    "dense, 6,000,000 values, as R writes them": Trial(_lenient),
    "Gaussian, 1,000,000 tracks": Trial(_scene),
    "1,000,000 clusters, described": Trial(_clusters),
    "2,000,000 ids": Trial(_ids),
    "1,000,000 hypotheses, CBOR": Trial(lambda: _hypotheses(_as_cbor)),
    "a batch of 10,000": Trial(_batch, route=f"{ROUTE}/batch"),
    "largest exact tables": Trial(_tables),
    HUNGRIEST: Trial(_everything),
    "6,700,000 rows, refused": Trial(_rows, 413),
    "64 MiB cut short, refused": Trial(lambda: b'{"weights":[[' + b"0.25," * (_LIMITS.max_body_bytes // 5 - 3), 400),
}
