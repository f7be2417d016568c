"""Values in numbered groups: `groups[k]` is the group of value k, and there are `count` groups.

The kernels replace NumPy functions that would hold the GIL.
"""

import math

import numpy as np

from assocd.core.arrays import Floats, Integers, Numbers
from assocd.kernels.jit import kernel


def owners_of(sizes: Numbers) -> Integers:
    """The group of each value, where the values lie group after group and the groups have these `sizes`."""
    owners = np.empty(int(sizes.sum()), np.int64)
    _fill_owners(np.array(sizes, np.int64), owners)
    return owners


def members_of(groups: Integers, count: int) -> tuple[Integers, Integers]:
    """Return the values' indices in a stable sort by group, and where each group starts among them, (count + 1,)."""
    order, starts = np.empty(groups.size, np.int64), np.zeros(count + 1, np.int64)
    _sort(groups, order, starts)
    return order, starts


def sums(groups: Numbers, values: Numbers, count: int) -> Floats:
    """Each group's sum, always as floats: `np.bincount` gives integers where there are no values."""
    return np.asarray(np.bincount(groups, values, count), np.float64)


def largest(groups: Numbers, values: Floats, count: int) -> Floats:
    """Each group's largest value; minus infinity for an empty group."""
    tops = np.full(count, -math.inf)
    np.maximum.at(tops, groups, values)
    return tops


def log_sums(groups: Integers, logs: Floats, count: int) -> Floats:
    """The logarithm of each group's sum of weights."""
    tops = largest(groups, logs, count)
    tops[tops == -math.inf] = 0
    with np.errstate(divide="ignore"):
        return np.asarray(tops + np.log(sums(groups, np.exp(logs - tops[groups]), count)))


@kernel
def _fill_owners(sizes: Integers, owners: Integers) -> None:
    end = 0
    for group in range(sizes.size):
        for place in range(end, end + sizes[group]):
            owners[place] = group
        end += sizes[group]


@kernel
def _sort(groups: Integers, order: Integers, starts: Integers) -> None:
    for group in groups:
        starts[group] += 1
    for group in range(1, starts.size):
        starts[group] += starts[group - 1]
    for place in range(groups.size - 1, -1, -1):
        starts[groups[place]] -= 1
        order[starts[groups[place]]] = place
