"""How dense false alarms and new targets are at each detection of a scan.

False alarms are uniform over the sensor's view, in what it measures. Those of a sensor of range and bearing are thus
densest near it. New targets have the density Pd u / (the region's volume) anywhere in view, wherever the sensors have
looked before. A detection that is out of view, or is a bearing alone, starts no track.

For a point, a score s multiplies the density of false alarms by (1 - s) / s.

For a box, it multiplies that density by k = (4 (1 - s) / s)^3.5, and divides that of new targets by k where k is over
1. In both densities, the centre is uniform in the image, and the logarithms of the width and the height are uniform
with a density of 1.
"""

import math

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.tracking import Model, Scan
from assocd.core.views import EVERYTHING

_FEWEST_FALSE_ALARMS = 1e-12  # in a scan, so that every detection has an explanation
_LOWEST_SCORE = 1e-12  # a lower score counts as this, so that its odds are finite
_NEAREST = 0.01  # a share of the view's mean range. False alarms grow no denser nearer to the sensor than that
_LOG_LARGEST = 400  # the most for log(the view's volume / the region's), so that the number of targets stays finite
# For boxes, tuned with their other defaults.
USUAL_SCORE = 0.9  # of every box in a scan that has no scores
_EVEN_SCORE = 0.8  # the score at which k is 1, so that false alarms are as dense as the model says
_STEEPNESS = 3.5  # the exponent in k
STARTING_SCORE = 0.55  # a box with a lower one may continue a track, but starts none
_FEWEST_PLACES = 300  # an image counts as at least so many times a box's area, or no large box could ever start a track


def weigh_unexplained(scan: Scan, model: Model, undetected: float, share: float) -> tuple[Floats, Floats]:
    """Weigh the explanations of each of a scan's m detections other than a known track.

    `undetected` is u, the expected number of targets in the region that were never detected. `share` is the part of the
    region that the sensor sees.

    Returns two (m,) arrays: the log density of false alarms and new targets together, and the new targets' share of it.
    """
    sensor, m = model.sensors[scan.sensor], len(scan.points)
    log_region = sum(math.log(high - low) for low, high in model.region)
    log_volumes: Floats | float = log_region + math.log(share)
    if sensor.kind == "bearing":
        log_volumes = math.log(sensor.view.field_of_view)
    elif sensor.view.max_range < math.inf:
        log_volumes = sensor.view.log_volume(model.dimensions)
        share = math.exp(min(log_volumes - log_region, _LOG_LARGEST))
    # The numbers of false alarms and of new targets that the view would hold, if all of it were like each detection.
    false_alarms = np.full(m, sensor.false_alarms)
    births = np.full(m, sensor.detection_probability * undetected * share)
    if model.is_boxes:
        scores = np.full(m, USUAL_SCORE) if scan.scores is None else scan.scores
        odds = (_odds_against(scores) / _odds_against(_EVEN_SCORE)) ** _STEEPNESS
        false_alarms *= odds
        births *= (scores >= STARTING_SCORE) / np.maximum(odds, 1)
        log_areas = np.log(scan.points[:, 2] * scan.points[:, 3])  # widths and heights are uniform in their logarithms
        log_volumes = np.maximum(log_volumes, log_areas + math.log(_FEWEST_PLACES)) + log_areas
    elif scan.scores is not None:
        false_alarms *= _odds_against(scan.scores)
    if sensor.view != EVERYTHING and sensor.kind != "bearing":
        births *= sensor.view.holds(scan.points, scan.pose)
    if sensor.kind == "range_bearing":  # uniform in range and in bearing, so their density by area falls as 1 / range
        usual = sensor.view.mean_range(model.region, scan.pose)
        false_alarms *= usual / np.maximum(scan.pose.ranges(scan.points), _NEAREST * usual)
    unexplained = np.maximum(false_alarms, _FEWEST_FALSE_ALARMS) + births
    return np.log(unexplained) - log_volumes, np.zeros(m) if sensor.kind == "bearing" else births / unexplained


def _odds_against(scores: Floats | float) -> Floats:
    return np.asarray((1 - scores) / np.maximum(scores, _LOWEST_SCORE))
