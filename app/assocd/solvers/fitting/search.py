"""The search for the model under which a sample is likeliest, by the sum of its scans' log likelihoods.

Each model that is tried costs one *pass* of a tracker over the sample. The passes are counted, so the result does not
depend on a clock. `Search.find_model` takes these steps:

1. `_start` tries the guesses, and improves the two likeliest.
2. `_estimate` takes new values from the smoothed tracks, and is repeated while the likelihood rises.
3. `_add_fast_targets` tries the speed that the unused detections suggest.
4. `_climb` searches along each deviation in turn.
5. `_widen` raises the noises and the walks, to allow for heavy tails.
6. `_add_rare_targets` tries a lower detection probability, for reports that come one by one.
"""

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
_WORK = 22_000  # the time for all passes together, in units of the time that an empty scan takes
_DETECTIONS_A_SCAN = 25  # so many detections take about as long as an empty scan
_HEAVY = 1.25  # a factor from `measure_tails` must be over this to be more than chance
_DOUBLINGS = 3  # the most times that `_widen` doubles the noises and the walks
_RARER = 10  # how many times more seldom a rare target, such as a moored ship, reports than most
_TRACK_COST = 3  # of a track in `_Trial.cost`, where an unused detection costs 1
_LEAST_SAVING = 9  # in detections: what a trial must gain to show that there are fast targets, or rare ones
_FEWEST_SCANS = 9  # that must have unused detections, for fast targets to be sought among those
_CALMING = 50, 5  # divisors of a guess's velocity_walk, which is so wide that still targets would take any detection
_ONE_BY_ONE = 0.4  # a lower detection probability suggests reports that come one by one
_GAIN = 0.5  # the least rise in the log likelihood that counts
_FIRST_STEP, _LEAST_STEP = 0.5, 0.15  # of `_climb`, in the logarithm of a deviation
_SHRINKING = 0.4  # multiplies such a step when it gains in neither direction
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
        """The detections that the smoothed tracks took. The first use smooths `results` in place."""
        smooth(self.results, self.sample.scans, self.model)
        return find_sightings(self.results, self.sample, self.model)

    @property
    def is_one_by_one(self) -> bool:
        return bool(self.values.detection_probabilities.max() < _ONE_BY_ONE)

    @property
    def cost(self) -> int:
        """The number of unused detections, plus `_TRACK_COST` for each track. Low where few tracks take many."""
        return len(self.sample.points) - self.seen.ids.size + _TRACK_COST * self.seen.starts.size


def count_passes(sample: Sample) -> int:
    """The passes that a search may make: 60 for a small sample, and 12 for the largest.

    Only the repeated estimates and the coordinate search stop at this count, so the other steps may add a few.
    """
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
    """A search for the fields of a model that the user did not give.

    Args:
        known: the fields that are given, as plain values, with an entry in `sensors` for every sensor.
        run: makes one pass over the sample.
    """

    def __init__(self, sample: Sample, known: dict[str, Any], run: Filter) -> None:
        self._sample, self._known, self._run, self._passes_left = sample, known, run, count_passes(sample)
        self._is_free = np.array([given is None for given in given_deviations(known)])
        self._fill = self._find_fill(sample)  # from all detections, until tracks show which are false alarms

    def find_model(self) -> tuple[dict[str, Any], list[str]]:
        """Run the whole search. Returns the model's fields, and warnings where its tracks suggest that it is wrong."""
        trial = self._start()
        while self._passes_left > 0 and (better := self._estimate(trial)).log_likelihood > trial.log_likelihood + _GAIN:
            trial = better
        trial = self._add_rare_targets(self._widen(self._climb(self._add_fast_targets(trial))))
        fields = as_fields(trial.values, self._sample, self._known, self._fill)
        return fields, find_doubts(trial.seen, self._sample, trial.model)

    def find_first_tracks(self) -> Sightings:
        """Return the sightings under a rough model, which takes only a few passes."""
        return self._start().seen

    def _find_fill(self, false_alarms: Sample) -> float:
        """The share of the space that these false alarms fill; 1 if a sensor's view or kind says where they are."""
        is_said = any(sensor.keys() & {*View._fields, "kind"} for sensor in self._known["sensors"])
        return 1.0 if is_said else self._sample.find_fill(false_alarms.points)

    def _try(self, values: Values) -> _Trial:
        """Make one pass under these values, with the fields that the user gave in the place of fitted ones."""
        self._passes_left -= 1
        values = hold_deviations(values, self._sample, self._known)
        model, results = self._run(as_fields(values, self._sample, self._known, self._fill))
        # The likelihood is charged for the detections expected in the whole region. The sample covers only a part of
        # that, so the charge for the rest is given back.
        elsewhere = (1 - self._sample.share * self._fill) * _count_unexplained(self._sample, model)
        log_likelihood = elsewhere + sum(tracks.log_likelihood or 0 for tracks in results)
        return _Trial(values, self._sample, model, results, log_likelihood)

    def _scale(self, trial: _Trial, factors: Floats) -> _Trial:
        """Try a trial's values, with each row of the deviations multiplied by its entry in the (3 + s,) `factors`."""
        return self._try(trial.values._replace(deviations=trial.values.deviations * factors[:, None]))

    def _start(self) -> _Trial:
        """Try every guess, improve each of the two likeliest once, and return the better result.

        Two go on because a rough guess's likelihood says little about where it leads.
        """
        guesses = heapq.nlargest(2, map(self._try, guess_values(self._sample, self._is_free.size - 3)), _likelihood)
        before, self._fill = self._fill, self._find_fill(guesses[0].seen.rest)
        for trial in guesses:  # the new fill changes the density of each false alarm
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
        """Search along the logarithm of each free deviation in turn, with steps that shrink when they do not gain.

        In a crowd, wrong matches inflate the estimates from tracks, and only this search gets further.
        """
        steps = dict.fromkeys(np.flatnonzero(self._is_free).tolist(), -_FIRST_STEP)
        while steps and self._passes_left > 2 * len(steps):
            before = trial
            for row, step in list(steps.items()):
                steps[row] = _SHRINKING * step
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
        """Try the speed that the unused detections suggest, and keep it if it lowers the cost and is likelier.

        Where most targets hardly move, the fast ones may so far have been taken for false alarms.
        """
        rest, fill, tried = trial.seen.rest, self._fill, []
        if trial.is_one_by_one or sum(len(scan.points) > 0 for scan in rest.scans) < _FEWEST_SCANS:
            return trial
        theirs = guess(rest, self._is_free.size - 3, reach=1, share=0.5).deviations
        for calm in _CALMING:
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
        """Raise the noises and the walks, to allow for the heavy tails of real errors.

        The likeliest model explains a large error by ending one track and starting another. So the noises and walks are
        first raised by the factor from `measure_tails`. They are then doubled while that cuts the number of tracks by
        more than about its square root. Each step must also lower `_Trial.cost`.

        These rules were chosen on real reports of ships and real paths of people. A rare, wide mode in their place kept
        the ships' identities less well.
        """
        if (factor := measure_tails(trial.seen, self._sample, trial.values.deviations)) > _HEAVY:
            trial = self._widen_by(factor, trial)
        for _ in range(_DOUBLINGS):
            wider, tracks = self._widen_by(2, trial), trial.seen.starts.size
            if wider.seen.starts.size >= tracks - math.sqrt(tracks + 2):  # no fewer than chance might give
                break
            trial = wider
        return trial

    def _widen_by(self, factor: float, trial: _Trial) -> _Trial:
        """Try the noises and the walks times `factor`. Returns `trial` itself unless that saves a track's cost."""
        wider = self._scale(trial, np.r_[1, np.full(self._is_free.size - 1, factor)])
        return wider if wider.cost <= trial.cost - _TRACK_COST else trial

    def _add_rare_targets(self, trial: _Trial) -> _Trial:
        """Divide the detection probabilities and false alarms by `_RARER`. Keep that if tracks take more detections.

        Where reports come one by one and few are unused, those may be of targets that seldom report. This is tried only
        with classes, since without them the tracks that it adds too often mix up neighbours.
        """
        has_classes = any(scan.classes is not None for scan in self._sample.scans)
        if not (trial.is_one_by_one and has_classes and len(trial.seen.rest.points) < FEW * len(self._sample.points)):
            return trial
        rarer = trial.values._replace(detection_probabilities=trial.values.detection_probabilities / _RARER)
        tried = self._try(rarer._replace(false_alarms=rarer.false_alarms / _RARER))
        return tried if tried.seen.links >= trial.seen.links + _LEAST_SAVING else trial
