"""The probabilities of a PMBM filter's global hypotheses after a scan, in two ways.

    python examples/pmbm.py

Both functions take the same arguments, for n Bernoulli components and m measurements:

    weights: n x (m + 1). For each component, the weight of a miss and then of each measurement.
    new_or_clutter: for each measurement, the weight of its being a new target or clutter.
    global_hypotheses: for each prior global hypothesis, the set of components that are present, and its weight.

Try `solve_together` first. It is exact for about 8 targets and 20 global hypotheses, and usually meets its target for a
dozen targets. Where its result has `target_met` false, use `solve_one_by_one`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

import assocd

GlobalHypotheses = Sequence[tuple[set[int], float]]

WEIGHTS = np.array([[0.3, 4, 1], [0.2, 2, 3], [0.5, 0, 6]])
NEW_OR_CLUTTER = [0.1, 0.4]
GLOBAL_HYPOTHESES = [({0, 1}, 0.7), ({0, 2}, 0.3)]


def solve_together(
    weights: Any, new_or_clutter: Sequence[float], global_hypotheses: GlobalHypotheses
) -> tuple[Any, assocd.Result]:
    """Solve all global hypotheses as one problem. Return their probabilities, and the whole result.

    Each component is a track, and has a *token*: an extra measurement of clutter weight 0, which must therefore be used
    once. The component uses its token when it is present, and has an empty hypothesis of weight 1 for being absent. One
    more track has a hypothesis for each global one, which uses the tokens of the components that are absent from it.
    """
    n, m = len(weights), len(new_or_clutter)
    rows = [(n, [m + i for i in range(n) if i not in present], prior) for present, prior in global_hypotheses]
    for i in range(n):
        rows += [(i, [], 1), (i, [m + i], weights[i, 0])]  # absent, and missed
        rows += [(i, [m + i, j], weights[i, 1 + j]) for j in range(m)]
    lists = dict(zip(("tracks", "measurements", "weights"), zip(*rows)))
    result = assocd.solve(hypotheses=lists, clutter_weights=[*new_or_clutter] + [0] * n, track_count=n + 1)
    assert result.hypothesis_probabilities is not None
    return result.hypothesis_probabilities[: len(global_hypotheses)], result


def solve_one_by_one(weights: Any, new_or_clutter: Sequence[float], global_hypotheses: GlobalHypotheses) -> Any:
    """Solve each global hypothesis alone, and weigh it by its prior times exp(log_partition). Return the probabilities.

    The method must be `exact`, since an estimated `log_partition` is too far off for this. It raises `TooCostlyError`
    where it cannot finish.
    """
    logs = np.full(len(global_hypotheses), -np.inf)
    for index, (present, prior) in enumerate(global_hypotheses):
        try:
            own = assocd.solve(
                weights[sorted(present)], layout="miss_first", clutter_weights=new_or_clutter, method="exact"
            )
        except assocd.InfeasibleError:
            continue  # this scan rules it out
        logs[index] = np.log(prior) + own.log_partition if prior else -np.inf
    if logs.max() == -np.inf:
        raise ValueError("this scan rules out every global hypothesis")
    return np.exp(logs - np.logaddexp.reduce(logs))


if __name__ == "__main__":
    print("together:  ", solve_together(WEIGHTS, NEW_OR_CLUTTER, GLOBAL_HYPOTHESES)[0])
    print("one by one:", solve_one_by_one(WEIGHTS, NEW_OR_CLUTTER, GLOBAL_HYPOTHESES))
