"""Prometheus metrics. With several workers they are summed through files in `PROMETHEUS_MULTIPROC_DIR`."""

import os
from functools import cache
from pathlib import Path

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
    multiprocess,
)

from assocd.pipeline.jobs import Job

_SECONDS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_ITERATIONS = (1, 3, 10, 30, 100, 300, 1_000, 3_000, 10_000, 100_000)


class Metrics:
    def __init__(self) -> None:
        registry = self._registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def gauge(name: str, about: str) -> Gauge:
            return Gauge(name, about, registry=registry, multiprocess_mode="livesum")

        requests = Counter(
            "assocd_requests",
            "Requests answered; status 499 is a client that hung up",
            ["route", "status"],
            registry=registry,
        )
        latency = Histogram(
            "assocd_request_duration_seconds",
            "Time from a request's headers to its answer",
            ["route"],
            registry=registry,
            buckets=_SECONDS,
        )
        clusters = Counter("assocd_clusters", "Clusters, by what solved them", ["method"], registry=registry)
        self._requests, self._latency, self._clusters = (
            cache(requests.labels),
            cache(latency.labels),
            cache(clusters.labels),
        )
        self._iterations = Histogram(
            "assocd_iterations", "Message updates, for each problem that ran BP", registry=registry, buckets=_ITERATIONS
        )
        self._unconverged = Counter("assocd_unconverged", "Problems answered with converged: false", registry=registry)
        self._missed = Counter("assocd_missed_targets", "Problems answered with target_met: false", registry=registry)
        self._cut_short = Counter(
            "assocd_time_limits_reached", "Problems answered with time_limit_reached: true", registry=registry
        )
        self._running = gauge("assocd_running_requests", "Requests on a solver thread")
        self._waiting = gauge("assocd_queued_requests", "Requests waiting for a solver thread")
        self._bytes = gauge("assocd_queue_bytes", "Bytes of bodies and answers held")

    def count_request(self, route: str, status: int, seconds: float) -> None:
        self._requests(route, status).inc()
        self._latency(route).observe(seconds)

    def count_job(self, job: Job) -> None:
        clusters: dict[str, int] = {}
        for outcome in job.outcomes:
            for method, count in outcome.clusters.items():
                clusters[method] = clusters.get(method, 0) + count
            if outcome.iterations:
                self._iterations.observe(outcome.iterations)
                if not outcome.converged:
                    self._unconverged.inc()
            if outcome.target_met is False:
                self._missed.inc()
            if outcome.cut_short:
                self._cut_short.inc()
        for method, count in clusters.items():
            self._clusters(method).inc(count)

    def show_jobs(self, running: int, waiting: int) -> None:
        self._running.set(running)
        self._waiting.set(waiting)

    def show_bytes(self, held: int) -> None:
        self._bytes.set(held)

    def render(self) -> bytes:
        folder = os.environ.get("PROMETHEUS_MULTIPROC_DIR")
        if not folder:
            return generate_latest(self._registry)
        _forget_dead_workers(Path(folder))
        registry = CollectorRegistry()
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
        return generate_latest(registry)


def _forget_dead_workers(folder: Path) -> None:
    if os.name != "posix":
        return  # elsewhere, signal 0 is not a harmless question
    for file in folder.glob("gauge_livesum_*.db"):
        try:
            os.kill(int(file.stem.rpartition("_")[2]), 0)
        except OSError:
            file.unlink(missing_ok=True)
