"""Small problems that between them reach every kernel, with doubles and with wide numbers."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.limits import Limits
from assocd.core.methods import METHODS
from assocd.core.options import Options
from assocd.core.tracking import first_state
from assocd.inputs.arguments import Gaussian, Multisensor, as_fields
from assocd.inputs.tracking.models import read_model, shape_model
from assocd.pipeline import answer
from assocd.pipeline.stacks import solve_stack
from assocd.pipeline.tracks import step

Step = Callable[[], object]

_SMALL = np.arange(1.0, 10.0).reshape(3, 3)
_QUICK: dict[str, Any] = {
    "lmipda_detection_probability": 0.5,
    "mcmc_steps": 10,
    "max_iterations": 20,
    "target_error": 1,
}
_EDGES: dict[str, Any] = {
    "edges": {"tracks": [0], "measurements": [0], "weights": [0]},
    "miss_weights": [0],
    "clutter_weights": [0],
}
_SETS: dict[str, Any] = {
    "hypotheses": {"tracks": [0], "measurements": [[0, 1]], "weights": [1]},
    "miss_weights": [1],
    "measurement_count": 2,
}
_SENSOR: Any = {
    "measurements": [0],
    "measurement_matrix": 1,
    "noise_covariance": 1,
    "detection_probability": 0.5,
    "clutter_density": 1,
}


def solve(weights: Any = None, limits: Limits | None = None, **arguments: Any) -> None:
    answer(as_fields(weights, arguments), Budget(limits or Limits()))


def _inputs(method: str) -> None:
    """Solve what any method can need: a list of edges, weights of 0, pruning, and the extras."""
    solve(**_EDGES, **_QUICK, scale="log", method=method, prune_below=2)
    with_zeros = partial(solve, _SMALL, miss_weights=np.zeros(3), method=method, **_QUICK)
    with suppress(InvalidProblemError):  # from a method that cannot take them
        with_zeros(include_clusters=True, best_assignments=2)


def _pruned(method: str) -> None:
    """Solve problems that are too wide for exact until their stand-ins, or light pairs, are dropped."""
    solve(np.where(np.eye(64), 1e300, 1.0), method=method)
    if method == "auto":
        solve(np.eye(64) + 1e-10 * np.tri(64) + 1e-30)


def _patched(scale: float, target: float) -> None:
    """Reach the patches, by leaving too little memory for exact and little work for the rest."""
    limits = Limits(max_table_bytes=2_000, max_operations=3_000_000)
    solve(scale * np.tile(_SMALL, (2, 2)), max_iterations=20, target_error=target, limits=limits)


def _sampled_sets() -> None:
    """Sample hypotheses, once with too little work for a beam, so that the chains search for their starts."""
    for limits in (Limits(), Limits(max_operations=1)):
        solve(**_SETS, method="sample", target_error=1, limits=limits)


def _stacked() -> None:
    list(solve_stack([{"weights": [[1.0]]}], Budget(Limits()), 0))


def _tracked() -> None:
    model = read_model(shape_model({"boxes": {"width": 1, "height": 1}}))
    step(first_state(model), model, {"detections": []}, "", Options(), Budget(Limits()))


def fit_two_tracks() -> None:
    solve(Multisensor([0, 0], [1, 1], [_SENSOR], posterior="set"), method="bp")


def all_steps(method: str | None = None) -> list[Step]:
    """List the steps for one `method` on pairs, or for everything.

    Neighbouring steps share parts of kernels, which each process compiles for itself.
    """
    found: list[Step] = []
    for name in METHODS if method is None else [method]:
        plain = [partial(solve, scale * _SMALL, method=name, **_QUICK) for scale in (1, 1e300)]
        if name == "auto":
            found += [
                plain[0],
                partial(_patched, 1, 1),
                partial(_patched, 1e300, 1),
                plain[1],
                partial(_patched, 1, 1e-3),
            ]
        else:
            found += plain
        if name in ("auto", "exact"):
            found.append(partial(_pruned, name))
        if name == (method or "sample"):
            found.append(partial(_inputs, name))
    if method is None:
        found += [partial(solve, **_SETS, method="exact", best_assignments=1), _sampled_sets]
        found.append(partial(solve, Multisensor([0], [1], [_SENSOR] * 2)))
        found += [fit_two_tracks, _stacked, _tracked]
        found.append(partial(solve, Gaussian([[0]], [[[1]]], [[0]], 0.5, 1, periods=[1])))
    return found
