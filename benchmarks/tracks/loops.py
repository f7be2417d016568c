"""A constant-velocity filter around any way of updating its tracks."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

import assocd
from assocd.core.arrays import Floats, Integers
from assocd.solvers.posteriors.mixtures import Posteriors
from benchmarks.tracks.scenarios import DRIFT, STEP, Look, Scenario
from benchmarks.tracks.scores import Report, Score, score

_SEES = np.eye(2, 4)
_START, _BIRTH = np.diag([1, 1, 0.25, 0.25]), np.diag([2500.0, 2500, 100, 100])
_BORN, _SURVIVES, _DROPPED, _REPORTED = 0.01, 0.99, 0.001, 0.5  # existence probabilities


Update = Callable[[Posteriors, list[Look], Scenario], Posteriors]


def follow(scenario: Scenario, update: Update) -> tuple[Score, float]:
    """With the mean time of an update."""
    n, born = scenario.paths.shape[1], _tracks(np.empty((0, 4)), _BIRTH, _BORN)
    if scenario.starts is not None:
        tracks = _tracks(scenario.starts, _START, 1)
    elif update is true_associations:
        tracks = _tracks(np.zeros((n, 4)), _BIRTH, 1)
    else:
        assert scenario.birth_places is not None
        tracks, born = born, _tracks(scenario.birth_places, _BIRTH, _BORN)
    names, reports, seconds = np.arange(len(tracks.means)), [], 0.0
    firsts = names if names.size else np.full(n, -1)
    for index, looks in enumerate(scenario.looks):
        predicted = (
            tracks.existences * (_SURVIVES if born.means.size else 1),
            tracks.means @ STEP.T,
            STEP @ tracks.covariances @ STEP.T + scenario.process_noise * DRIFT,
        )
        tracks = Posteriors(*(np.concatenate(parts) for parts in zip(predicted, born[:3])))
        names = np.append(names, index * len(born.means) + np.arange(len(born.means)))
        began = time.perf_counter()
        tracks = update(tracks, looks, scenario)
        seconds += time.perf_counter() - began
        alive = tracks.existences >= _DROPPED
        tracks, names = Posteriors(*(each[alive] for each in tracks[:3])), names[alive]
        shown = tracks.existences > _REPORTED
        reports.append(Report(names[shown], tracks.means[shown, :2]))
    return score(scenario.paths, reports, firsts), seconds / len(reports)


def _tracks(means: Floats, covariance: Floats, existence: float) -> Posteriors:
    return Posteriors(np.full(len(means), float(existence)), means, np.tile(covariance, (len(means), 1, 1)))


def request(tracks: Posteriors, looks: list[Look], scenario: Scenario) -> assocd.Multisensor:
    rates: dict[str, Any] = {"detection_probability": scenario.detection, "clutter_density": scenario.clutter}
    sensors = [
        assocd.Sensor(
            measurements=look.points,
            measurement_matrix=_SEES,
            noise_covariance=np.eye(2) if look.noises is None else None,
            measurement_covariances=look.noises,
            **rates,
        )
        for look in looks
    ]
    return assocd.Multisensor(tracks.means, tracks.covariances, sensors, tracks.existences)


def by_assocd(method: str = "auto", fusion: str | None = None, posterior: str | None = None) -> Update:
    def update(tracks: Posteriors, looks: list[Look], scenario: Scenario) -> Posteriors:
        scene = replace(request(tracks, looks, scenario), fusion=fusion, posterior=posterior)
        result: Any = assocd.solve(scene, method=method)
        return Posteriors(result.existence_probabilities, result.posterior_means, result.posterior_covariances)

    return update


def nearest_neighbour(tracks: Posteriors, looks: list[Look], scenario: Scenario) -> Posteriors:
    """Each sensor by its likeliest assignment. A doubtful track takes a point on trial, or none could start."""
    for look in looks:
        n, m, chances = len(tracks.means), len(look.points), tracks.existences * scenario.detection
        offsets = (look.points - tracks.means[:, None, :2])[..., None]
        spreads = tracks.covariances[:, None, :2, :2] + _noises(look)
        squares = (offsets.mT @ np.linalg.solve(spreads, offsets))[..., 0, 0]
        logs = np.log(chances / (1 - chances) / scenario.clutter)[:, None]
        logs = logs - (squares + np.linalg.slogdet(2 * np.pi * spreads).logabsdet) / 2
        bar = np.where(tracks.existences > _REPORTED, 0, np.log(_DROPPED))[:, None]
        rows, columns = linear_sum_assignment(np.hstack([bar - logs, np.zeros((n, n))]))
        rows, columns = rows[columns < m], columns[columns < m]
        existences, odds = (tracks.existences - chances) / (1 - chances), np.exp(logs[rows, columns])
        existences[rows] = (existences[rows] + odds) / (1 + odds)
        tracks = _updated(tracks._replace(existences=existences), rows, columns, look)
    return tracks


def true_associations(tracks: Posteriors, looks: list[Look], _scenario: Scenario) -> Posteriors:
    for look in looks:
        seen = np.flatnonzero(look.origins >= 0)
        tracks = _updated(tracks, look.origins[seen], seen, look)
    return tracks


def _noises(look: Look) -> Floats:
    return np.tile(np.eye(2), (len(look.points), 1, 1)) if look.noises is None else look.noises


def _updated(tracks: Posteriors, rows: Integers, columns: Integers, look: Look) -> Posteriors:
    means, covariances = tracks.means.copy(), tracks.covariances.copy()
    spreads = covariances[rows, :2, :2] + _noises(look)[columns]
    gains = covariances[rows, :, :2] @ np.linalg.inv(spreads)
    means[rows] += (gains @ (look.points[columns] - means[rows, :2])[..., None])[..., 0]
    covariances[rows] -= gains @ spreads @ gains.mT
    return Posteriors(tracks.existences, means, covariances)
