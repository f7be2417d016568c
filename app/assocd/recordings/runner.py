"""Take many scans through a tracker, in this process or on a server."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from assocd.core.budget import Budget
from assocd.core.errors import AssocdError, Fault
from assocd.core.limits import Limits
from assocd.core.options import read_options
from assocd.core.tracking import first_state
from assocd.core.tracks import Tracks
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.models import read_model, shape_model
from assocd.tracker import load_step

if TYPE_CHECKING:
    from assocd.client import Client

# A batch for a server is closed at this many scans, detections, or expected tracks in its answer. That keeps it well
# within a server's default limits.
_SCANS, _DETECTIONS, _TRACKS = 100, 1_000, 50_000


@dataclass(frozen=True)
class Runner:
    """Where and how scans are associated. The arguments are those of `Tracker`."""

    client: "Client | None"
    limits: Limits
    options: Fields = field(default_factory=dict)

    def follow(self, model: Fields, scans: Iterable[Fields]) -> Iterator[Tracks]:
        """Yield the tracks after each scan. A server gets a list in batches, and any other iterable scan by scan."""
        if self.client is not None:
            return self._follow_remotely(self.client, model, scans)
        return self._follow_here(model, scans)

    def _follow_here(self, fields: Fields, scans: Iterable[Fields]) -> Iterator[Tracks]:
        model, options, step = read_model(shape_model(fields)), read_options(self.options, self.limits), load_step()
        if options.time_limit_ms:
            from assocd.warmup import warm_up

            warm_up()
        state = first_state(model)
        for index, scan in enumerate(scans):
            budget = Budget(self.limits)
            budget.limit_time(options.time_limit_ms)
            state, tracks, _ = step(state, model, scan, f"/scans/{index}", options, budget)
            yield tracks

    def _follow_remotely(self, client: "Client", model: Fields, scans: Iterable[Fields]) -> Iterator[Tracks]:
        is_batched = isinstance(scans, list) and "time_limit_ms" not in self.options  # a batch would share the limit
        state, done, tracks, waiting = None, 0, 0, iter(scans)
        for first in waiting:
            batch, detections = [first], len(first["detections"])
            while is_batched and len(batch) < min(_SCANS, _TRACKS // (tracks + 1)) and detections < _DETECTIONS:
                if (scan := next(waiting, None)) is None:
                    break
                batch.append(scan)
                detections += len(scan["detections"])
            try:
                answer = client.update_tracks(model, batch, state, **self.options)
            except AssocdError as error:
                raise renumbered(error, range(done, done + len(batch))) from None
            state, done, tracks = answer.state, done + len(batch), answer.results[-1].ids.size
            yield from answer.results


def renumbered(error: AssocdError, places: Sequence[int]) -> AssocdError:
    """Return `error` with each `/scans/i` replaced by `/scans/places[i]`, the scan's index in the whole recording."""

    def renamed(text: str) -> str:
        return re.sub(r"(?<=/scans/)\d+", lambda index: str(places[int(index[0])]), text)

    faults = [Fault(renamed(pointer), message) for pointer, message in error.errors]
    return type(error)(renamed(error.detail), faults) if faults else error
