"""The search for the model under which a sample is likeliest. Each model that is tried costs one pass of a tracker."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.tracking import Model
from assocd.core.tracks import Tracks
from assocd.core.views import View
from assocd.solvers.fitting.doubts import find_doubts
from assocd.solvers.fitting.estimates import (
    Sightings,
    estimate_deviations,
    estimate_rates,
    find_sightings,
    measure_tails,
)
from assocd.solvers.fitting.guesses import guess, guess_values
from assocd.solvers.fitting.samples import FEW, Sample
from assocd.solvers.fitting.values import Values, as_fields, given_deviations, hold_deviations
from assocd.solvers.tracking.motion import predict_undetected
from assocd.solvers.tracking.smoothing import smooth

# Runs a tracker over the sample, from a model's fields. Returns the checked model, and results as `smooth` takes them.
Filter = Callable[[dict[str, Any]], tuple[Model, list[Tracks]]]

_MOST_PASSES = 60
_WORK = 22_000  # for all passes together, in empty scans
_DETECTIONS_A_SCAN = 25  # that take about as long as an empty scan
_HEAVY = 1.25  # the least factor from `measure_tails` that is more than chance
_DOUBLINGS = 3
_RARER = 10  # how much more seldom a moored ship, say, reports than most
_TRACK_COST, _LEAST_SAVING = 3, 9  # in detections that no track took
_ONE_BY_ONE = 0.4  # a lower detection probability suggests reports that come one by one
_GAIN = 0.5  # the least rise in the log likelihood that counts
_FIRST_STEP, _LEAST_STEP = 0.5, 0.15  # of the logarithm of a deviation
_likelihood = attrgetter("log_likelihood")


@dataclass
class _Trial:
    """One pass of the tracker over the sample."""

    values: Values
    sample: Sample
    model: Model
    results: list[Tracks]
    log_likelihood: float

    @cached_property
    def seen(self) -> Sightings:
        smooth(self.results, self.sample.scans, self.model)
        return find_sightings(self.results, self.sample, self.model)

    @property
    def is_one_by_one(self) -> bool:
        return bool(self.values.detection_probabilities.max() < _ONE_BY_ONE)

    @property
    def cost(self) -> int:
        """Low where few tracks take many detections."""
        return len(self.sample.points) - self.seen.ids.size + _TRACK_COST * self.seen.starts.size


def count_passes(sample: Sample) -> int:
    """About the most passes that a search makes. That depends on the sample alone, and not on a clock."""
    return min(_MOST_PASSES, _WORK // (len(sample.scans) + len(sample.points) // _DETECTIONS_A_SCAN))


def _count_unexplained(sample: Sample, model: Model) -> float:
    """The false alarms and first detections that a model expects in all of the sample's scans."""
    total, undetected, time = 0.0, model.initial_count, sample.scans[0].time
    for scan in sample.scans:
        sensor, undetected = model.sensors[scan.sensor], predict_undetected(undetected, model, scan.time - time)
        found = sensor.detection_probability * sensor.view.share_of(model.region, scan.pose) * undetected
        total, undetected, time = total + sensor.false_alarms + found, undetected - found, scan.time
    return total


class Search:
    """Fits whatever `known` lacks. That holds a model's fields as plain values, with an entry for every sensor."""

    def __init__(self, sample: Sample, known: dict[str, Any], run: Filter) -> None:
        self._sample, self._known, self._run, self._passes_left = sample, known, run, count_passes(sample)
        self._is_free = np.array([given is None for given in given_deviations(known)])
        self._fill = self._find_fill(sample)  # of the false alarms, once it is known which those are

    def find_model(self) -> tuple[dict[str, Any], list[str]]:
        """The model's fields, and warnings where its tracks suggest that it is wrong."""
        trial = self._start()
        while self._passes_left > 0 and (better := self._estimate(trial)).log_likelihood > trial.log_likelihood + _GAIN:
            trial = better
        trial = self._add_rare_targets(self._widen(self._climb(self._add_fast_targets(trial))))
        fields = as_fields(trial.values, self._sample, self._known, self._fill)
        return fields, find_doubts(trial.seen, self._sample, trial.model)

    def find_first_tracks(self) -> Sightings:
        """Those of a rough model, which takes only a few passes."""
        return self._start().seen

    def _find_fill(self, false_alarms: Sample) -> float:
        """A sensor's view or its kind may already say where its false alarms are."""
        is_said = any(sensor.keys() & {*View._fields, "kind"} for sensor in self._known["sensors"])
        return 1.0 if is_said else self._sample.find_fill(false_alarms.points)

    def _try(self, values: Values) -> _Trial:
        self._passes_left -= 1
        values = hold_deviations(values, self._sample, self._known)
        model, results = self._run(as_fields(values, self._sample, self._known, self._fill))
        # The sample is of a part of the region, so it is no surprise that nothing was detected elsewhere.
        elsewhere = (1 - self._sample.share * self._fill) * _count_unexplained(self._sample, model)
        log_likelihood = elsewhere + sum(tracks.log_likelihood or 0 for tracks in results)
        return _Trial(values, self._sample, model, results, log_likelihood)

    def _scale(self, trial: _Trial, factors: Floats) -> _Trial:
        """Try each row of the deviations times its factor."""
        return self._try(trial.values._replace(deviations=trial.values.deviations * factors[:, None]))

    def _start(self) -> _Trial:
        """How well a rough guess does says little about where it leads, so the best two are each improved once."""
        guesses = heapq.nlargest(2, map(self._try, guess_values(self._sample, self._is_free.size - 3)), _likelihood)
        before, self._fill = self._fill, self._find_fill(guesses[0].seen.rest)
        for trial in guesses:
            trial.log_likelihood += len(trial.seen.rest.points) * math.log(before / self._fill)
        return max(map(self._estimate, guesses), key=_likelihood)

    def _estimate(self, trial: _Trial) -> _Trial:
        """Take the values that best explain a trial's tracks, if they are likelier than its own."""
        deviations = estimate_deviations(trial.seen, self._sample, trial.values.deviations, self._is_free)
        return max(trial, self._try(estimate_rates(trial.seen, self._sample, deviations)), key=_likelihood)

    def _recount(self, trial: _Trial) -> _Trial:
        """Try the rates that a trial's tracks show, with its own deviations."""
        return self._try(estimate_rates(trial.seen, self._sample, trial.values.deviations))

    def _climb(self, trial: _Trial) -> _Trial:
        """Move one deviation at a time. In a crowd, wrong matches spoil the estimates, and only this gets further."""
        steps = dict.fromkeys(np.flatnonzero(self._is_free).tolist(), -_FIRST_STEP)
        while steps and self._passes_left > 2 * len(steps):
            before = trial
            for row, step in list(steps.items()):
                steps[row] = 0.4 * step
                for move in (step, -step):
                    moved = self._scale(trial, np.where(np.arange(self._is_free.size) == row, math.exp(move), 1))
                    if moved.log_likelihood > trial.log_likelihood + _GAIN:
                        trial, steps[row] = moved, move
                        break
            steps = {row: step for row, step in steps.items() if abs(step) > _LEAST_STEP}
            if trial is not before:
                trial = max(trial, self._recount(trial), key=_likelihood)
        return trial

    def _add_fast_targets(self, trial: _Trial) -> _Trial:
        """Try the speed of the detections that no track took. Where most targets hardly move, those may be the rest."""
        rest, fill, tried = trial.seen.rest, self._fill, []
        if trial.is_one_by_one or sum(len(scan.points) > 0 for scan in rest.scans) < _LEAST_SAVING:
            return trial
        theirs = guess(rest, self._is_free.size - 3, reach=1, share=0.5).deviations
        for calm in (50, 5):  # a guess's velocity_walk is generous, and would let still targets take any detection
            deviations = trial.values.deviations.copy()
            deviations[:2] = np.maximum(deviations[:2], theirs[:2] / [[1], [calm]])
            tried.append(self._try(trial.values._replace(deviations=deviations)))
        if (faster := max(tried, key=_likelihood)).cost <= trial.cost - _LEAST_SAVING:
            self._fill = self._find_fill(faster.seen.rest)
            if (faster := self._recount(faster)).log_likelihood > trial.log_likelihood:
                return faster
        self._fill = fill
        return trial

    def _widen(self, trial: _Trial) -> _Trial:
        """Raise the noises and the walks for heavy tails, which the likeliest model explains by ending tracks.

        First they are raised to cover the tails that the tracks show, and then doubled while that joins many tracks.
        """
        if (factor := measure_tails(trial.seen, self._sample, trial.values.deviations)) > _HEAVY:
            trial = self._widen_by(factor, trial)
        for _ in range(_DOUBLINGS):
            wider, tracks = self._widen_by(2, trial), trial.seen.starts.size
            if wider.seen.starts.size >= tracks - math.sqrt(tracks + 2):  # as it might be by chance
                break
            trial = wider
        return trial

    def _widen_by(self, factor: float, trial: _Trial) -> _Trial:
        """The trial itself, unless a wider one saves at least a track's cost."""
        wider = self._scale(trial, np.r_[1, np.full(self._is_free.size - 1, factor)])
        return wider if wider.cost <= trial.cost - _TRACK_COST else trial

    def _add_rare_targets(self, trial: _Trial) -> _Trial:
        """Try a lower detection probability, where stray reports may be of targets that seldom report.

        Without classes, the tracks that this adds are too often a mixture of neighbours.
        """
        has_classes = any(scan.classes is not None for scan in self._sample.scans)
        if not (trial.is_one_by_one and has_classes and len(trial.seen.rest.points) < FEW * len(self._sample.points)):
            return trial
        rarer = trial.values._replace(detection_probabilities=trial.values.detection_probabilities / _RARER)
        tried = self._try(rarer._replace(false_alarms=rarer.false_alarms / _RARER))
        return tried if tried.seen.links >= trial.seen.links + _LEAST_SAVING else trial
