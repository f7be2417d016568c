"""How near the reported tracks are to the targets."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from assocd.core.arrays import Floats, Integers

CUT = 5.0


class Report(NamedTuple):
    """The tracks of one scan, or its targets."""

    names: Integers
    places: Floats


class Score(NamedTuple):
    """Under each scan's best pairing of tracks and targets. The first three are over all scans."""

    error: float  # the root mean square of the targets' distances, each cut at CUT
    gospa: float  # the root mean square, with p = 2, alpha = 2 and c = CUT
    lost: float  # the share of targets that have no track within CUT
    kept: float  # the share of targets whose first track is within CUT of them at the last scan


def pair_up(points: Floats, others: Floats, cut: float = CUT) -> Integers:
    """For each point, its partner among the others in the best pairing, or -1 for none within the cut."""
    squares = np.minimum(cdist(points, others, "sqeuclidean"), cut**2)
    rows, columns = linear_sum_assignment(squares)
    partners = np.full(len(points), -1)
    partners[rows] = np.where(squares[rows, columns] < cut**2, columns, -1)
    return partners


def squared_gospa(targets: Floats, tracks: Floats, cut: float) -> float:
    """Compute the square of GOSPA with p = 2 and alpha = 2, between (targets, d) and (tracks, d) positions.

    It is the sum of the squared distances in the best pairing, plus cut^2 / 2 for each target or track left over.
    """
    partners = pair_up(targets, tracks, cut)
    found = partners >= 0
    unpaired = len(targets) + len(tracks) - 2 * found.sum()
    return float(np.square(targets[found] - tracks[partners[found]]).sum() + cut**2 / 2 * unpaired)


def rms_gospa(truth: list[Report], reports: list[Report], cut: float) -> float:
    """Compute the root mean square of GOSPA over the scans of a run."""
    squares = [
        squared_gospa(targets.places, tracks.places, cut) for targets, tracks in zip(truth, reports, strict=True)
    ]
    return float(np.sqrt(np.mean(squares)))


def idf1(truth: list[Report], reports: list[Report], cut: float) -> float:
    """Compute IDF1, from 0 to 1, with each target given at most one track for the whole run, and each track one target.

    It is twice the number of times that a target is within the cut of its track, under the pairing that makes that
    greatest, over the number of all the targets' and tracks' positions.
    """
    targets, tracks = (np.unique(np.concatenate([scan.names for scan in run])) for run in (truth, reports))
    together, positions = np.zeros((len(targets), len(tracks))), 0
    for real, report in zip(truth, reports, strict=True):
        cells = np.ix_(np.searchsorted(targets, real.names), np.searchsorted(tracks, report.names))
        together[cells] += cdist(real.places, report.places) < cut
        positions += len(real.names) + len(report.names)
    return float(2 * together[linear_sum_assignment(together, maximize=True)].sum() / positions)


def score(paths: Floats, reports: list[Report], firsts: Integers) -> Score:
    """`firsts` names the track that began on each target, or is -1 where the first to be paired with it counts."""
    scans = []
    for places, report in zip(paths, reports, strict=True):
        partners = pair_up(places, report.places)
        found = partners >= 0
        total = np.square(places[found] - report.places[partners[found]]).sum()
        names = np.append(report.names, -1)[partners]
        firsts = np.where(firsts < 0, names, firsts)
        error = (total + CUT**2 * np.sum(~found)) / len(places)
        scans.append([error, squared_gospa(places, report.places, CUT), 1 - found.mean()])
    error, gospa, lost = np.mean(scans, axis=0).tolist()
    kept = (firsts[:, None] == reports[-1].names) & (cdist(paths[-1], reports[-1].places) < CUT)
    return Score(error**0.5, gospa**0.5, lost, float(kept.any(axis=1).mean()))
