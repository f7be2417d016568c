"""Fit a tracker's model to detections alone. Nothing here imports Numba, so a server may do the tracking.

`samples` finds the region, and a bounded sample of the recording. `search` seeks the `values` under which that sample
is likeliest, from `guesses` and then from `estimates` that are made from tracks. `doubts` warns of a fit that looks
wrong. `polar` finds the noise of a range and a bearing, before the search.

A position has d axes, and there are s sensors. A *deviation* is a standard deviation of the model: `speed`, a walk, or
a sensor's noise. A *sighting* is a detection that a smoothed track took. Rates of hiding are not fitted.
"""
