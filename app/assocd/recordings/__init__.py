"""`assocd.track` and `assocd.fit_model`, which take a whole recording."""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from assocd.core.limits import Limits
from assocd.core.options import read_options
from assocd.core.tracks import Tracks
from assocd.inputs.tracking.arguments import TrackingModel
from assocd.inputs.tracking.models import shape_model
from assocd.recordings.fitting import fit_scans
from assocd.recordings.runner import Runner
from assocd.recordings.work import list_scans, track_scans
from assocd.tracker import Keywords, check_client, new_warnings, split_keywords

if TYPE_CHECKING:
    from assocd.client import Client

_DEFAULT_LIMITS = Limits()


def track(
    scans: Iterable[Mapping[str, Any] | ArrayLike],
    *,
    client: "Client | None" = None,
    limits: Limits = _DEFAULT_LIMITS,
    **keywords: Unpack[Keywords],
) -> list[Tracks]:
    """Track a whole recording, and smooth it, so that each scan's tracks use the later scans too.

    >>> scans = [{"detections": [[10 + time, 20]], "time": time} for time in range(3)]
    >>> model = {"region": [[0, 100], [0, 50]], "speed": 2, "velocity_walk": 0.2, "lifetime": 100}
    >>> [tracks.ids.tolist() for tracks in assocd.track(scans, **model, sensors=[{"noise": 1, "false_alarms": 2}])]
    [[1], [1], [1]]

    Args:
        scans: in the order of their times, or late by up to the model's `max_delay`. Each is a mapping of the arguments
            of `Tracker.update`, or only an (m, d) array of detections.
        client: an `assocd.client.Client`, whose server then does the association.
        limits: size and work limits in this process. `max_table_bytes` also bounds what is kept for smoothing: 3 kB
            for each scan and, in two dimensions, about 200 bytes for each track in it. The first thousand scans show
            whether the limit will be passed.
        **keywords: the model's fields and the options, as for `Tracker`.

    Returns:
        The `Tracks` of each scan, at its own time. A track is in every scan from its first detection to its last, and
        ids count from 1 in the order of those first detections. Each kind of their `warnings` is also issued once, as
        a `UserWarning`.
    """
    model, options = split_keywords(keywords)
    read_options(options, limits)
    check_client(client)
    results, told = track_scans(list_scans(scans), model, Runner(client, limits, options)), set[str]()
    for tracks in results:
        for warning in new_warnings(tracks, told):
            warnings.warn(warning, stacklevel=2)
    return results


def fit_model(
    scans: Iterable[Mapping[str, Any] | ArrayLike],
    *,
    client: "Client | None" = None,
    limits: Limits = _DEFAULT_LIMITS,
    **known: Unpack[TrackingModel],
) -> dict[str, Any]:
    """Find a model for a recording from its detections alone. The same scans always give the same model.

    Only a bounded sample of the scans is tracked, so the work hardly grows with the recording. Read the result: where
    false returns persist they are taken for targets, and a `UserWarning` says so if many tracks are short and still.
    Where false alarms crowd into a part of the region, `false_alarms` is the number that all of it would hold at that
    density.

    Each sensor that the scans name is fitted, except for a `bearing` sensor, which needs its `noise` and
    `false_alarms`. The fit keeps, but never finds, `modes`, `max_delay`, the rates of hiding, and a sensor's `kind`,
    view and `resolution`. It needs 8 detections at 3 different times.

    Args:
        scans, client, limits: as for `track`.
        **known: any of a model's fields, which are kept. Give a sensor's as in `sensors=[{"noise": 2}]`.

    Returns:
        The model's fields as plain numbers and lists, for `track`, `Tracker`, a request or a JSON file.
    """
    check_client(client)
    model, doubts = fit_scans(list_scans(scans), shape_model(known), Runner(client, limits))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return model
