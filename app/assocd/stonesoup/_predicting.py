"""Predict many tracks with Stone Soup's own predictor, building the transition matrices once for each interval.

A combined model assembles its blocks three times for every prediction, which would be over half of a fast scan.
"""

import copy
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

from stonesoup.models.transition import linear

from assocd.stonesoup._understood import replaced_methods

# The models whose matrices depend on the interval alone. A user's own model is given the prior, and might use it.
_PARTS = {
    linear.ConstantNthDerivative,
    linear.RandomWalk,
    linear.ConstantVelocity,
    linear.ConstantAcceleration,
    linear.NthDerivativeDecay,
    linear.OrnsteinUhlenbeck,
    linear.Singer,
    linear.SingerApproximate,
    linear.KnownTurnRate,
    linear.LinearGaussianTimeInvariantTransitionModel,
}


def predict(predictor: Any, tracks: list[Any], timestamp: datetime, kwargs: dict[str, Any]) -> list[Any]:
    """Return each track's prediction for `timestamp`."""
    model = predictor.transition_model
    if _depends_on_interval_alone(model):
        predictor, twin = copy.copy(predictor), copy.copy(model)
        twin.matrix, twin.covar = _once_an_interval(model.matrix), _once_an_interval(model.covar)
        predictor.transition_model = twin
    predictions = [predictor.predict(track, timestamp=timestamp, **kwargs) for track in tracks]
    if predictor.transition_model is not model:
        for prediction in predictions:
            prediction.transition_model = model
    return predictions


def _depends_on_interval_alone(model: Any) -> bool:
    return (
        type(model) is linear.CombinedLinearGaussianTransitionModel
        and not replaced_methods(model)
        and all(type(part) in _PARTS and not replaced_methods(part) for part in model.model_list)
    )


def _once_an_interval(build: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a model's `matrix` or `covar` so that it is built only once for each time interval."""
    built: dict[timedelta | None, Any] = {}

    def look_up(time_interval: timedelta | None = None, **kwargs: Any) -> Any:
        if time_interval not in built:
            built[time_interval] = build(time_interval=time_interval, **kwargs)
        return built[time_interval]

    return look_up
