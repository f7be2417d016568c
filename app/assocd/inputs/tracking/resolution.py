"""Merge the detections that one object gives, where a sensor's `resolution` says that they are one."""

import math

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget, Cost
from assocd.core.errors import TooLargeError
from assocd.core.tracking import Detector, Scan
from assocd.core.views import signed_angles

_LINKING = Cost(200_000, 100)  # for each pair of close detections
_BYTES_A_LINK = 50  # the memory for one such pair
_ROUNDING = 1 + 1e-9  # so that detections on a grid of exactly the resolution are linked


def merge_close(scan: Scan, sensor: Detector, budget: Budget) -> Scan:
    """Replace each chain of detections that are within the sensor's `resolution` of one another by its mean.

    The mean takes the index of the chain's first detection, and its highest score.
    """
    groups = _find_groups(scan, sensor, budget)
    _, firsts, sizes = np.unique(groups, return_index=True, return_counts=True)
    if firsts.size == groups.size:
        return scan
    order, starts, kept = groups.argsort(kind="stable"), sizes.cumsum() - sizes, firsts.argsort()

    def average(values: Floats) -> Floats:
        return np.asarray((np.add.reduceat(values[order], starts).T / sizes).T[kept])

    offsets = scan.points - scan.points[firsts[groups]]
    return scan._replace(
        rows=scan.rows[firsts[kept]],
        points=scan.points[firsts[kept]] + average(signed_angles(offsets) if sensor.kind == "bearing" else offsets),
        scores=None if scan.scores is None else np.maximum.reduceat(scan.scores[order], starts)[kept],
        classes=None if scan.classes is None else scan.classes[firsts[kept]],
        covariances=None if scan.covariances is None else average(scan.covariances),
    )


def _find_groups(scan: Scan, sensor: Detector, budget: Budget) -> Integers:
    """Label each detection with the number of its chain, from 0. The shape is (m,)."""
    points, reach, m = scan.points, sensor.resolution, len(scan.points)
    if sensor.kind == "bearing":  # on a circle, where a chord stands for an angle
        points, reach = np.hstack([np.cos(points), np.sin(points)]), 2 * math.sin(min(reach, math.pi) / 2)
    if scan.classes is not None:  # as one more axis, on which they are out of each other's reach
        points = np.column_stack([points, 2 * reach * np.unique(scan.classes, return_inverse=True)[1]])
    tree, reach = cKDTree(points), reach * _ROUNDING
    # Counting stops at the limit, since a tree cannot be stopped in the middle of a search.
    pairs, step = 0, max(budget.limits.max_pairs // m, 1)
    for first in range(0, m if m > step else 0, step):
        found = int(tree.query_ball_point(points[first : first + step], reach, return_length=True).sum())
        budget.pay(_LINKING, found)
        if (pairs := pairs + found) > 2 * budget.limits.max_pairs + m:
            raise TooLargeError.at(
                f"{scan.pointer}/detections",
                f"the pairs that are within the sensor's resolution pass {budget.name('max_pairs')}; lower the "
                "resolution, or thin the detections out",
            )
    budget.occupy("max_table_bytes", _BYTES_A_LINK * (pairs // 2 if m > step else _most_links(points, reach)))
    links = tree.query_pairs(reach, output_type="ndarray")
    if not len(links):
        return np.arange(m)
    budget.pay(_LINKING, len(links))
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(m, m))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def _most_links(points: Floats, reach: float) -> int:
    """Bound the number of pairs within `reach` by those within it along the first axis, which is quick to count."""
    places = np.sort(points[:, 0])
    return int(places.searchsorted(places + reach, "right").sum()) - places.size * (places.size + 1) // 2
