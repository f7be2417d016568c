"""A batch's small matrices, read as the blocks of one problem."""

import math
import struct
from collections.abc import Hashable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.problem import Problem
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields, is_bare
from assocd.inputs.weights import Scale, count_positive
from assocd.kernels.wide import MAX_LOG

# The options on which all requests of a stack must agree.
_SHARED = ("scale", "method", "target_error", "time_limit_ms", "tolerance", "max_iterations", "effort", "seed")
_STACKABLE = {"weights", TRACK.weights, MEASUREMENT.weights, *_SHARED}
_SMALL = 400  # the most entries in a matrix that is stacked


class Stack(NamedTuple):
    """Several problems as the blocks of one. The matrices' entries are numbered row by row, block after block."""

    problem: Problem
    ends: Integers  # (3, blocks + 1): where each block's tracks, measurements and entries begin
    entries: Integers  # (pairs,): the number of each pair's entry


def stack_key(fields: Fields) -> Hashable | None:
    """Return a key that is equal for requests which `read_stack` may read together, or None if this one goes alone.

    The types of `fields` must have been checked.
    """
    rows = fields.get("weights")
    if rows is None or not len(rows) or not 0 < len(rows) * len(rows[0]) <= _SMALL:
        return None
    if len(fields) == 1:
        return ()
    stackable = fields.keys() <= _STACKABLE and fields.get("method", "auto") == "auto"
    return tuple(map(fields.get, _SHARED)) if stackable else None


def read_stack(requests: Sequence[Fields], scale: Scale) -> Stack | None:
    """Read requests with the same `stack_key` as one problem.

    Returns None if any has a fault, or a miss or clutter weight of 0. The caller then reads them one by one, which
    names the fault.
    """
    matrices = [each if type(each := fields["weights"]) is list else each.tolist() for fields in requests]
    shapes = np.array([[len(rows) for rows in matrices], [len(rows[0]) for rows in matrices]])
    rows = list(chain.from_iterable(matrices))
    widths = shapes[1].repeat(shapes[0])
    if list(map(len, rows)) != widths.tolist():
        return None
    ends = np.zeros((3, len(requests) + 1), np.int64)
    ends[:, 1:] = np.cumsum([*shapes, shapes[0] * shapes[1]], axis=1)
    values = scale.convert(np.frombuffer(bytearray(struct.pack(f"{ends[2, -1]}d", *chain.from_iterable(rows)))))
    miss = _own_weights(requests, TRACK.weights, ends[0], scale)
    clutter = _own_weights(requests, MEASUREMENT.weights, ends[1], scale)
    if miss is None or clutter is None or count_positive(values, scale.log) < 0:
        return None
    entries = np.flatnonzero(values > (-math.inf if scale.log else 0.0))
    if (weights := values[entries]).min(initial=0) < -MAX_LOG:
        return None
    tracks = np.arange(widths.size).repeat(widths)[entries]
    shifts = ends[1, :-1].repeat(shapes[0]) - (np.cumsum(widths) - widths)
    return Stack(Problem(tracks, entries + shifts[tracks], weights, miss, clutter, scale.log), ends, entries)


def _own_weights(requests: Sequence[Fields], name: str, ends: Integers, scale: Scale) -> Floats | None:
    """Join the requests' miss or clutter weights, as `name` says. None for a wrong length, or a weight not above 0."""
    weights = np.full(ends[-1], float(not scale.log))
    for block, fields in enumerate(requests):
        if name in fields:
            if not is_bare(fields[name]) and len(fields[name]) != ends[block + 1] - ends[block]:
                return None
            weights[ends[block] : ends[block + 1]] = fields[name]
    weights = scale.convert(weights)
    return weights if count_positive(weights, scale.log) == weights.size and weights.min() >= -MAX_LOG else None
