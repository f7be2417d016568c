"""The probability of each cell of an S-D assignment's cost tensor, for any number of lists.

    python examples/cost_tensor.py

`cost[i, j, k]` is the cost of an object that is made of item i of one list, item j of another and item k of a third.
Index 0 means none, so `cost[0, j, k]` is an object that the first list missed, and `cost[0, j, 0]` is item j by itself.
A cost of infinity forbids the cell, and `cost[0, 0, 0]` is not used.

Every item becomes a measurement, whose clutter weight is that of the item by itself. It also becomes a track, whose
hypotheses are the objects that begin with it.
"""

from typing import Any

import numpy as np

import assocd


def cell_probabilities(cost: Any) -> tuple[Any, assocd.Result]:
    """Return each cell's probability, in the shape of `cost`, and the whole result."""
    counts = np.array(cost.shape) - 1
    firsts, sensors = np.cumsum(counts) - counts, np.repeat(np.arange(cost.ndim), counts)
    # The cell of each item by itself, and the allowed cells of two or more items.
    alone = tuple((sensors == axis) * (np.arange(sensors.size) - firsts[axis] + 1) for axis in range(cost.ndim))
    objects = ((np.indices(cost.shape) > 0).sum(axis=0) > 1) & (cost != np.inf)
    sets = [(firsts + cell - 1)[cell > 0] for cell in np.argwhere(objects)]
    lists = {
        "tracks": [items[0] for items in sets],
        "measurements": sets,
        "weights": cost[objects],
        "measurement_sensors": sensors,
    }
    result = assocd.solve(
        hypotheses=lists, scale="cost", miss_weights=np.zeros(sensors.size), clutter_weights=cost[alone]
    )
    probabilities = np.zeros(cost.shape)
    probabilities[objects], probabilities[alone] = result.hypothesis_probabilities, result.clutter_probabilities
    return probabilities, result


def example_cost() -> Any:
    """Three lists of one item each. It is likeliest that the first list missed an object which the others saw."""
    cost = np.full((2, 2, 2), np.inf)
    cost[1, 0, 0] = cost[0, 1, 0] = cost[0, 0, 1] = 0
    cost[1, 1, 1], cost[0, 1, 1] = -1, -5
    return cost


if __name__ == "__main__":
    probabilities, result = cell_probabilities(example_cost())
    print(f"one object in all three lists: {probabilities[1, 1, 1]:.5f}, with error estimate {result.error_estimate}")
