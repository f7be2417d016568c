"""The exact sweep and a ranking in plain Python, as a tracker's author would write it."""

import itertools
import math
from collections import defaultdict
from typing import Any


def sweep(fields: dict[str, Any]) -> list[float]:
    """Each hypothesis's probability, for log weights and positive clutter weights. Tracks go in their own order."""
    part, clutter = fields["hypotheses"], fields["clutter_weights"]
    lists: list[list[tuple[int, int, float]]] = [[] for _ in range(fields["track_count"])]
    for index, (track, members, log) in enumerate(zip(part["tracks"], part["measurements"], part["weights"])):
        lists[track].append((index, sum(1 << j for j in members), math.exp(log - sum(clutter[j] for j in members))))
    later = [0]
    for own in reversed(lists[1:]):
        later.insert(0, later[0])
        for _, bits, _ in own:
            later[0] |= bits

    forward = [{0: 1.0}]
    for own, keep in zip(lists, later):
        table: dict[int, float] = defaultdict(float)
        for used, value in forward[-1].items():
            for _, bits, weight in own:
                if not used & bits:
                    table[(used | bits) & keep] += value * weight
        forward.append(table)

    probabilities, backward = [0.0] * len(part["tracks"]), {0: 1 / forward[-1][0]}
    for own, keep, before in zip(reversed(lists), reversed(later), reversed(forward[:-1])):
        table = defaultdict(float)
        for used, value in before.items():
            for index, bits, weight in own:
                if not used & bits:
                    share = weight * backward[(used | bits) & keep]
                    table[used] += share
                    probabilities[index] += value * share
        backward = table
    return probabilities


def rank(fields: dict[str, Any]) -> list[float]:
    """The log weight of every possible event, best first, for plain weights."""
    part, clutter, logs = fields["hypotheses"], fields["clutter_weights"], []
    rows = list(zip(part["tracks"], part["measurements"], part["weights"]))
    for event in itertools.product(*([row for row in rows if row[0] == each] for each in range(fields["track_count"]))):
        used = [j for row in event for j in row[1]]
        weight = math.prod(row[2] for row in event) * math.prod(c for j, c in enumerate(clutter) if j not in used)
        if weight and len(used) == len(set(used)):
            logs.append(math.log(weight))
    return sorted(logs, reverse=True)
