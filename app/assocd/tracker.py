"""`assocd.Tracker`, which keeps a tracker's state between scans, and runs each step here or on a server."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.limits import Limits
from assocd.core.options import read_options
from assocd.core.schema import list_fields
from assocd.core.tracking import State, first_state
from assocd.core.tracks import Tracks
from assocd.inputs.arguments import present
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.arguments import MODEL, OPTIONS, SCAN, TrackingModel, TrackingOptions
from assocd.inputs.tracking.models import read_model, shape_model
from assocd.inputs.tracking.scans import read_time
from assocd.inputs.tracking.states import decode_state, encode_state
from assocd.solvers.tracking.motion import advance, report

if TYPE_CHECKING:
    from assocd.client import Client

_DEFAULT_LIMITS = Limits()


class Keywords(TrackingModel, TrackingOptions):
    """A model's fields, and the options of its association."""


class Tracker:
    """Turns detections into identified tracks, one scan at a time. Use each tracker from one thread at a time.

    >>> radar = assocd.SensorModel(noise=1, false_alarms=2)
    >>> tracker = assocd.Tracker(region=[[0, 100], [0, 50]], speed=2, velocity_walk=0.2, lifetime=100, sensors=[radar])
    >>> [tracker.update([[10 + time, 20]], time).ids.tolist() for time in range(3)]
    [[], [1], [1]]

    Args:
        state: an earlier tracker's `state`, to go on from.
        client: an `assocd.client.Client`, whose server then does the work. Nothing is compiled or loaded here.
        limits: size and work limits in this process. A server has its own.
        **keywords: the model's fields and the options, which are listed below. With `time_limit_ms` and no
            client, the kernels are compiled or loaded here, so that no scan waits for them.
    """

    def __init__(
        self,
        *,
        state: str | None = None,
        client: "Client | None" = None,
        limits: Limits = _DEFAULT_LIMITS,
        **keywords: Unpack[Keywords],
    ) -> None:
        self._given_model, self._given_options = split_keywords(keywords)
        self._model, self._options = read_model(self._given_model), read_options(self._given_options, limits)
        self._client, self._limits, self._warned = client, limits, set[str]()
        # A server's state stays text until it is needed here.
        self._state: State | str = first_state(self._model) if state is None else self._decode(state)
        check_client(client)
        if client is None and self._options.time_limit_ms:
            from assocd.warmup import warm_up

            warm_up()  # so that no scan's time goes to the compiler

    @property
    def state(self) -> str | None:
        """All that the tracker remembers, as ASCII text to keep or to send. It is None before the first scan.

        The text starts with a format number and ends with a checksum, which guards against accidents and is no
        signature. Text that was cut or changed, or that passes the limits, is refused with an error at `/state`.

        The model and the options are not in it. They may change, if the number of axes stays. Under another number of
        modes, each track's modes start afresh.

        In two dimensions it takes about 220 characters for each track, reported or not, and 160 more for each further
        mode. It does not grow with the number of scans. A tracker without a client can also be copied or pickled.
        """
        if isinstance(self._state, str):
            return self._state
        return None if self._state.time is None else encode_state(self._state)

    def update(
        self,
        detections: ArrayLike,
        time: float | None = None,
        *,
        sensor: int | None = None,
        scores: ArrayLike | None = None,
        classes: ArrayLike | None = None,
        covariances: ArrayLike | None = None,
        origin: ArrayLike | None = None,
        heading: float | None = None,
    ) -> Tracks:
        """Add one scan, and return the tracks after it. An error leaves the tracker as it was.

        A flat list of `detections` is one detection or, where each detection is one number, all of them. Detections
        that are ignored or merged do not change the indices of the others in the result's `matches`.

        The result's `warnings` describe the input below. Each kind is also issued once, as a `UserWarning`.

        Counted once:
        - A scan with the time and content of its sensor's last one or, with `max_delay`, of any of its last 32. The
          current tracks are returned. A scan without a `time` is never a repeat.
        - Detections with the same position and class. The one with the highest score is kept.

        Ignored:
        - A detection with a score of 0, or a box with no area.
        - A detection that is outside its sensor's view by over four standard deviations of its noise. One that is
          outside by less brings no warning, and may continue a track, but starts none.

        Used, but probably wrong:
        - A gap of five lifetimes or more, where all tracks were new at the scan before. Check the unit of time.
        - A scan with most of its detections outside `region` or the image. Check its size and unit.
        - Angles that look like degrees: most bearings beyond 3 pi, a bearing's noise of 0.25 or more, or a heading such
          as 90.
        - A model with only `bearing` sensors and no track, since none can start.
        """
        scan = {"detections": detections, "time": time, "sensor": sensor}
        scan |= {"scores": scores, "classes": classes, "covariances": covariances, "origin": origin, "heading": heading}
        state: State | str
        if self._client is None:
            step, budget = load_step(), Budget(self._limits)
            budget.limit_time(self._options.time_limit_ms)
            state, tracks, _ = step(self._state, self._model, scan, "/scans/0", self._options, budget)
        else:
            answer = self._client.update_tracks(self._given_model, [scan], self.state, **self._given_options)
            state, (tracks,) = answer.state, answer.results
        for warning in new_warnings(tracks, self._warned):
            warnings.warn(warning, stacklevel=2)
        self._state = state
        return tracks

    def predict(self, time: float) -> Tracks:
        """Return the tracks at `time`, no earlier than the newest scan's, without changing the tracker."""
        state = self._decode(self._state) if isinstance(self._state, str) else self._state
        time = read_time(time, "/time")
        if state.time is not None and time < state.time:
            fix = "predict only goes forward, so give that time or a later one"
            raise InvalidProblemError.at("/time", f"{time!r} is before the last scan's time, {state.time!r}; {fix}")
        return report(advance(state, self._model, time), self._model, with_matches=False)

    def _decode(self, text: str) -> State:
        return decode_state(text, self._model, Budget(self._limits))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a copy holds only the arguments and the state, which every later release takes."""
        keywords = self._given_model | self._given_options
        return partial(type(self), state=self.state, client=self._client, limits=self._limits, **keywords), ()


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Fields, Fields]:
    """Split a tracker's keywords into the model's fields, as plain values, and the options as they were given."""
    if "model" in keywords:
        raise InvalidProblemError.at("/model", "give its fields as keywords, as in Tracker(**model)")
    fields = present(keywords, MODEL.fields | OPTIONS, "/model")
    options = {name: fields.pop(name) for name in OPTIONS if name in fields}
    return shape_model(fields), options


def check_client(client: object) -> None:
    """Refuse a `client` that is neither None nor a synchronous client."""
    call = getattr(client, "update_tracks", None)
    if client is not None and (not inspect.ismethod(call) or inspect.iscoroutinefunction(call)):
        raise InvalidProblemError.at(
            "/client", "must be an assocd.client.Client; with asyncio, await an AsyncClient's update_tracks"
        )


def new_warnings(tracks: Tracks, told: set[str]) -> Iterator[str]:
    """Yield the scan's warnings whose kind is not in `told`, and add each kind once its warning has been issued.

    A warning's kind is its text before the first colon.
    """
    for warning in tracks.warnings:
        if (kind := warning.partition(":")[0]) not in told:
            yield warning
            told.add(kind)


@cache
def load_step() -> Callable[..., tuple[State, Tracks, object]]:
    """Import the tracker's step on first use, so that a tracker with a client never imports Numba."""
    from assocd.pipeline.tracks import step

    return step


Tracker.__doc__ = f"{inspect.getdoc(Tracker)}\n\nThe model:\n{list_fields(MODEL.fields)}"
Tracker.__doc__ += f"\n\nThe options, as for `assocd.solve`:\n{list_fields(OPTIONS)}"
Tracker.update.__doc__ = f"{inspect.getdoc(Tracker.update)}\n\nArgs:\n{list_fields(SCAN.fields)}"
