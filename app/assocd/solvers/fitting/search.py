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
from assocd.solvers.fitting.doubts import find_doubts
from assocd.solvers.fitting.estimates import Sightings, estimate_deviations, estimate_rates, find_sightings
from assocd.solvers.fitting.guesses import guess_values
from assocd.solvers.fitting.samples import Sample
from assocd.solvers.fitting.values import Values, as_fields, given_deviations, hold_deviations, shrink
from assocd.solvers.tracking.smoothing import smooth

# Runs a tracker over the sample, from a model's fields. Returns the checked model, and results as `smooth` takes them.
Filter = Callable[[dict[str, Any]], tuple[Model, list[Tracks]]]

_MOST_PASSES = 60
_WORK = 26_000  # for all passes together, in empty scans
_DETECTIONS_A_SCAN = 25  # that take about as long as an empty scan
_WIDENINGS = 3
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
        return find_sightings(self.results, self.sample)


def count_passes(sample: Sample) -> int:
    """About the most passes that a search makes. That depends on the sample alone, and not on a clock."""
    return min(_MOST_PASSES, _WORK // (len(sample.scans) + len(sample.points) // _DETECTIONS_A_SCAN))


class Search:
    """Fits whatever `known` lacks. That holds a model's fields as plain values, with an entry for every sensor."""

    def __init__(self, sample: Sample, known: dict[str, Any], run: Filter) -> None:
        self._sample, self._known, self._run, self._passes_left = sample, known, run, count_passes(sample)
        self._is_free = np.array([given is None for given in given_deviations(known)])
        self._fill = sample.find_fill(sample.points)  # of the false alarms, once it is known which those are

    def find_model(self) -> tuple[dict[str, Any], list[str]]:
        """The model's fields, and warnings where its tracks suggest that it is wrong."""
        trial = self._start()
        while self._passes_left > 0 and (better := self._estimate(trial)).log_likelihood > trial.log_likelihood + _GAIN:
            trial = better
        trial = self._widen(self._climb(trial))
        return as_fields(trial.values, self._sample, self._known, self._fill), find_doubts(
            trial.seen, self._sample, trial.model
        )

    def _try(self, values: Values) -> _Trial:
        self._passes_left -= 1
        values = hold_deviations(values, self._sample, self._known)
        fields = as_fields(values, self._sample, self._known, self._fill)
        model, results = self._run(shrink(fields, self._sample.share * self._fill))
        return _Trial(values, self._sample, model, results, sum(tracks.log_likelihood or 0 for tracks in results))

    def _scale(self, trial: _Trial, factors: Floats) -> _Trial:
        """Try each row of the deviations times its factor."""
        return self._try(trial.values._replace(deviations=trial.values.deviations * factors[:, None]))

    def _start(self) -> _Trial:
        """How well a rough guess does says little about where it leads, so the best two are each improved once."""
        guesses = heapq.nlargest(2, map(self._try, guess_values(self._sample, self._is_free.size - 3)), _likelihood)
        before, self._fill = self._fill, self._sample.find_fill(guesses[0].seen.others)
        for guess in guesses:
            guess.log_likelihood += len(guess.seen.others) * math.log(before / self._fill)
        return max(map(self._estimate, guesses), key=_likelihood)

    def _estimate(self, trial: _Trial) -> _Trial:
        """Take the values that best explain a trial's tracks, if they are likelier than its own."""
        deviations = estimate_deviations(trial.seen, self._sample, trial.values.deviations, self._is_free)
        return max(trial, self._try(estimate_rates(trial.seen, self._sample, deviations)), key=_likelihood)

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
                counted = self._try(estimate_rates(trial.seen, self._sample, trial.values.deviations))
                trial = max(trial, counted, key=_likelihood)
        return trial

    def _widen(self, trial: _Trial) -> _Trial:
        """Double the noises and the walks while that explains as many detections with clearly fewer tracks.

        Real errors have heavy tails, which the likeliest model explains by ending one track and starting another.
        """
        for _ in range(_WIDENINGS):
            wider = self._scale(trial, np.r_[1, np.full(self._is_free.size - 1, 2)])
            tracks, fewer = trial.seen.starts.size, wider.seen.starts.size
            if fewer > min(0.9 * tracks, tracks - 3) or wider.seen.ids.size < 0.99 * trial.seen.ids.size:
                break
            trial = wider
        return trial
