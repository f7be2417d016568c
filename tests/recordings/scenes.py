"""Seeded recordings with the target of each detection, and how well tracks agree with those."""

import numpy as np
from scipy.optimize import linear_sum_assignment

CLUTTER = -1


def wanderers(seed, targets=5, count=50, d=2, side=100, speed=0.7, walk=0.1, noise=0.5, pd=0.9, false_alarms=2):
    """Targets with a nearly constant velocity. Returns the scans, and for each the target of every detection."""
    rng = np.random.default_rng(seed)
    places, velocities = rng.uniform(0, side, (targets, d)), rng.normal(0, speed, (targets, d))
    root = walk * np.linalg.cholesky([[1 / 3, 1 / 2], [1 / 2, 1]])
    scans, labels = [], []
    for time in range(count):
        jolts = rng.normal(size=(targets, d, 2)) @ root.T
        places, velocities = places + velocities + jolts[..., 0], velocities + jolts[..., 1]
        seen, alarms = rng.random(targets) < pd, rng.uniform(0, side, (rng.poisson(false_alarms), d))
        scans.append({"detections": np.vstack([rng.normal(places, noise)[seen], alarms]), "time": time})
        labels.append(np.r_[np.flatnonzero(seen), [CLUTTER] * len(alarms)].astype(int))
    return scans, labels


def idf1(labels, ids):
    """Over detections, from each one's target or CLUTTER, and its track or 0."""
    together = np.zeros((max(labels) + 2, max(ids) + 1))
    np.add.at(together, (labels, ids), 1)
    real = together[:CLUTTER, 1:]
    return (
        2 * real[linear_sum_assignment(real, maximize=True)].sum() / (together[:CLUTTER].sum() + together[:, 1:].sum())
    )


def score(results, labels):
    ids = [np.zeros(len(each), int) for each in labels]
    for own, tracks in zip(ids, results, strict=True):
        own[tracks.matches[tracks.matches >= 0]] = tracks.ids[tracks.matches >= 0]
    return idf1(np.concatenate(labels), np.concatenate(ids))


def count_tracks(results):
    return max(tracks.ids.max(initial=0) for tracks in results)
