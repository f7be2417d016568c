"""Add up the weights of choices that association cannot tell apart, such as one pair under each of a track's modes."""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget, Cost
from assocd.graph.groups import log_sums

_MERGING = Cost(30_000, 100)  # by the number of choices


class Merged(NamedTuple):
    """k choices in g groups, which are in the order of their keys."""

    firsts: Integers  # (g,): each group's first choice
    logs: Floats  # (g,): the logarithm of each group's weight
    groups: Integers  # (k,): each choice's group
    shares: Floats  # (k,): each choice's share of its group's weight

    def share_out(self, probabilities: Floats) -> Floats:
        """The probability of each choice, from those of the groups."""
        return probabilities[self.groups] * self.shares


def merge(keys: Integers, logs: Floats, budget: Budget) -> Merged:
    """Group the choices that have the same key. `logs` are the logarithms of their weights."""
    budget.pay(_MERGING, keys.size)
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    totals = log_sums(groups, logs, firsts.size)
    return Merged(firsts, totals, groups, np.exp(logs - np.where(totals > -math.inf, totals, 0)[groups]))
