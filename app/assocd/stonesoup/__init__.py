"""A data associator for Stone Soup that solves with assocd, in this process or on a server."""

import logging
import math
import warnings
import weakref
from collections.abc import Collection, Iterable
from datetime import datetime
from typing import Any

import numpy as np

import assocd
from assocd.client import Client
from assocd.core.result import Result
from assocd.inputs.arguments import MULTISENSOR

try:
    from ordered_set import OrderedSet  # comes with Stone Soup
    from stonesoup.base import Property
    from stonesoup.dataassociator.probability import JPDA

    from assocd.stonesoup._fast import hypothesise
    from assocd.stonesoup._rows import MISSED, Row, Scan, place, read_hypotheses, with_probabilities
    from assocd.stonesoup._understood import NotUnderstoodError, check_components
except ModuleNotFoundError as error:
    raise ImportError(
        f'assocd.stonesoup needs the stonesoup extra ({error}); in a clone of assocd, run: pip install ".[stonesoup]"'
    ) from error

__all__ = ["AssocdJPDA"]

_read_posterior = MULTISENSOR.fields["posterior"].read


class AssocdJPDA(JPDA):  # type: ignore[misc]
    """A data associator that takes the place of `JPDA`, `JPDAwithEHM2` or `JPDAwithLBP`.

    Each track gets a `MultipleHypothesis` with the miss first. Weights are kept as logarithms, so tiny ones do not
    underflow. Tracks and detections are put in a fixed order, so a scan gives the same bits in every run. After each
    scan, `last_result` holds the `assocd.Result`, with its `error_estimate`.

    `api_key` is a keyword and an attribute, but not a `Property`, so that it stays out of `repr` and YAML. By default
    it is ASSOCD_API_KEY. With `url`, Numba is imported only for the set fit. Without `url` the first scan, even an
    empty one, loads every kernel that the method can need, so that no later scan stalls.

    The fast path makes the hypothesiser's hypotheses and predictions itself, by predicting each track once for each
    timestamp and measurement model, and gating all pairs as arrays. It takes a `PDAHypothesiser` with any settings; a
    `KalmanPredictor` and a `KalmanUpdater`, or their Extended, Unscented, Cubature and Sqrt forms, or the Iterated
    updater; any models; and any subclass of `Detection` that holds numbers and angles. Sensors, sizes and timestamps
    may be mixed.

    The slow path calls the hypothesiser. It serves all else, including a subclass or a replaced method of those
    components, an associator with its own `generate_hypotheses`, and a scan with a NaN or with a predicted covariance
    that is not positive definite. `last_slow_reason` is None after a fast scan, and otherwise a sentence that says why.
    The `assocd` logger gets that sentence at INFO whenever it changes.

    The set fit takes an axis of the state as an angle if its prediction holds a `Bearing` or another class that goes
    round, or if a sensor reads it directly as one.
    """

    url: str = Property(default=None, doc="The address of an assocd server. By default, solve in this process.")
    method: str = Property(default=None, doc="How to solve. By default auto, which is exact wherever that is cheap.")
    tolerance: float = Property(default=None, doc="The deviation from its fixed point that BP must certify.")
    effort: float = Property(default=None, doc="Multiplies the work that auto, exact, sample and jpda_star may spend.")
    timeout: float = Property(default=60.0, doc="The seconds that the server may stay silent.")
    ca_file: str = Property(default=None, doc="PEM certificates of the authorities to trust.")
    cert_file: str = Property(default=None, doc="A PEM client certificate to present.")
    key_file: str = Property(default=None, doc="That certificate's key, unless that is in cert_file.")
    target_error: float = Property(default=None, doc="Work until the estimated error is at most this.")
    posterior: str = Property(default=None, doc="track by default. set fits tracks together, to keep close ones apart.")
    time_limit_ms: float = Property(default=None, doc="Take the best marginals reached in this many milliseconds.")

    def __init__(self, *args: Any, api_key: str | None = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.api_key = api_key
        self.last_result: Result | None = None
        self.last_slow_reason: str | None = None
        self._connection: tuple[dict[str, Any], Client] | None = None

    def associate(
        self, tracks: Iterable[Any], detections: Iterable[Any], timestamp: datetime, **kwargs: Any
    ) -> dict[Any, Any]:
        """Return each track's `MultipleHypothesis`, with the marginal probability of each of its hypotheses.

        `kwargs` reach the predictor and the updater on either path.
        """
        if together := self.posterior is not None and _read_posterior(self.posterior, "/posterior") == "set":
            from assocd.stonesoup import _fitting  # imported here, since it needs Numba

            _fitting.prepare(self.hypothesiser)
        if self.url is None:
            assocd.warm_up("auto" if self.method is None else self.method)
        # Sets are ordered by address and track ids are random, yet order moves rounding and approximate answers.
        ordered = OrderedSet(sorted(detections, key=place))
        scan = self._hypothesise(tracks if isinstance(tracks, Collection) else list(tracks), ordered, timestamp, kwargs)
        rows = dict(sorted(scan.rows.items(), key=lambda entry: (place(entry[0]), entry[1])))

        self.last_result = result = self._solve(list(rows.values()), scan.measurement_count)
        # The first two texts are the same for every scan, so that Python shows each once.
        if result.time_limit_reached and not result.target_met:
            message = "assocd reached its time_limit_ms first; see last_result for its accuracy, or raise the limit"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        elif result.target_met is False:
            message = "assocd missed its target_error; see last_result.error_estimate, and set target_error or effort"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        elif not (result.converged or result.target_met):
            warnings.warn(f"assocd did not converge at {timestamp}; see last_result", RuntimeWarning, stacklevel=2)

        assert result.edges is not None
        pairs = iter(result.edges.probabilities.tolist())
        associations = {}
        for (track, row), miss in zip(rows.items(), result.miss_probabilities.tolist()):
            probabilities = [miss if column == MISSED else next(pairs) for column, _ in row]
            associations[track] = with_probabilities(scan.hypotheses[track], probabilities)
        if together:
            _fitting.fit([scan.hypotheses[track] for track in rows], result.edges)
        return associations

    def _hypothesise(
        self, tracks: Collection[Any], detections: Collection[Any], timestamp: datetime, kwargs: dict[str, Any]
    ) -> Scan:
        """Make the scan's hypotheses by the fast path, or else by the slow one, and set `last_slow_reason`."""
        try:
            check_components(self)
            scan = hypothesise(self.hypothesiser, list(tracks), list(detections), timestamp, kwargs)
        except NotUnderstoodError as reason:
            if str(reason) != self.last_slow_reason:
                logging.getLogger("assocd").info("AssocdJPDA takes the slow path: %s", reason)
            self.last_slow_reason = str(reason)
        else:
            self.last_slow_reason = None
            return scan
        return read_hypotheses(self.generate_hypotheses(tracks, detections, timestamp, **kwargs), detections)

    def _solve(self, rows: list[Row], measurement_count: int) -> Result:
        pairs = [(track, *entry) for track, row in enumerate(rows) for entry in row if entry[0] != MISSED]
        solve = assocd.solve if self.url is None else self._client().solve
        return solve(
            edges=dict(zip(("tracks", "measurements", "weights"), np.reshape(pairs, (-1, 3)).T)),
            miss_weights=[dict(row).get(MISSED, -math.inf) for row in rows],
            measurement_count=measurement_count,
            scale="log",
            method=self.method,
            target_error=self.target_error,
            time_limit_ms=self.time_limit_ms,
            tolerance=self.tolerance,
            effort=self.effort,
        )

    def _client(self) -> Client:
        """Return the client, which is kept until a setting changes, and closed when this associator is collected."""
        names = "url", "api_key", "timeout", "ca_file", "cert_file", "key_file"
        settings = {name: getattr(self, name) for name in names}
        if self._connection is None or self._connection[0] != settings:
            if self._connection is not None:
                self._connection[1].close()
            self._connection = None
            self._connection = settings, Client(**settings)
            weakref.finalize(self, self._connection[1].close)
        return self._connection[1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_connection": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks these attributes.
        later = dict.fromkeys(["target_error", "posterior", "time_limit_ms", "last_slow_reason"])
        for name, value in (later | state).items():
            setattr(self, name, value)


def _register_yaml(yaml: Any) -> None:
    """Let Stone Soup's YAML read this component, which it writes as a list of one-key maps. This is an entry point."""

    def construct(constructor: Any, node: Any) -> AssocdJPDA:
        entries = constructor.construct_sequence(node, deep=True)
        return AssocdJPDA(**{name: value for entry in entries for name, value in entry.items()})

    yaml.constructor.add_constructor(f"!{__name__}.{AssocdJPDA.__name__}", construct)
