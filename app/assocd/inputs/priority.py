"""The order in which a batch's problems are solved. Readers work it out too, so this imports no kernel."""

import math
from collections.abc import Sized
from typing import Any

from assocd.core.options import Options
from assocd.inputs.reading import TRACK


def priority_of(fields: Any) -> tuple[float, float]:
    """Its time limit, which is infinite if it has no valid one; and its need of sampling. The least go first."""
    limit = fields.get("time_limit_ms", 0) if type(fields) is dict else 0
    return limit if limit > 0 else math.inf, _sampling_rank(fields)


def _sampling_rank(fields: Any) -> float:
    """Roughly in proportion to the sampling that a request may need. Its values are not checked yet."""
    if type(fields) is not dict or fields.get("method", "auto") not in ("auto", "sample"):
        return 0.0
    scene = fields.get("gaussian") or fields.get("multisensor") or {}
    lists = scene.get("means"), fields.get("weights"), fields.get(TRACK.weights), fields.get(TRACK.ids)
    tracks = max(min(fields.get(TRACK.size, 0), 1e9), *(len(each) for each in (*lists, ()) if isinstance(each, Sized)))
    return float(tracks / min(max(1e-9, fields.get("target_error", Options.target_error)), 1) ** 2)
