"""The order in which a batch's problems are solved. Reader processes work it out too, so this imports no kernel."""

import math
from collections.abc import Sized
from typing import Any

from assocd.core.options import Options
from assocd.inputs.reading import TRACK


def priority_of(fields: Any) -> tuple[float, float]:
    """A problem's sort key, lowest first: its time limit, or infinity if it has no valid one; then `_sampling_rank`."""
    limit = fields.get("time_limit_ms", 0) if type(fields) is dict else 0
    return limit if limit > 0 else math.inf, _sampling_rank(fields)


def _sampling_rank(fields: Any) -> float:
    """Guess the sampling that a request needs, as its tracks over its squared target. Its values are unchecked."""
    if type(fields) is not dict or fields.get("method", "auto") not in ("auto", "sample"):
        return 0.0
    scene = fields.get("gaussian") or fields.get("multisensor") or {}
    lists = scene.get("means"), fields.get("weights"), fields.get(TRACK.weights), fields.get(TRACK.ids)
    tracks = max(min(fields.get(TRACK.size, 0), 1e9), *(len(each) for each in (*lists, ()) if isinstance(each, Sized)))
    return float(tracks / min(max(1e-9, fields.get("target_error", Options.target_error)), 1) ** 2)
