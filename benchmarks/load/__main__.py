"""The server's behaviour under load. Linux only."""

import argparse
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import orjson

from assocd.settings import Settings
from benchmarks.load.largest import HUNGRIEST, LARGEST
from benchmarks.load.mixture import run_mixture
from benchmarks.load.traffic import ROUTE, connect, outcome, status_of, uniform
from benchmarks.report import Report, Rows, is_standard_run
from benchmarks.serving import Server, running_server

MIB = 1 << 20
_THREADS: int = Settings.model_fields["threads"].default


_CHECKS = ["check", "measured"]


def overload(server: Server, share: float) -> Rows:
    """Requests arrive on a fixed schedule, whether or not earlier ones have been answered."""

    def call(serial: int) -> str:
        with connect(server) as connection:
            return outcome(connection, uniform(17, 1 + serial % 9, padding=100_000))

    def unhurried(count: int) -> tuple[Counter[str], float]:
        began = time.perf_counter()
        with ThreadPoolExecutor(_THREADS) as pool:
            return Counter(pool.map(call, range(count))), count / (time.perf_counter() - began)

    yield _CHECKS
    capacity = unhurried(100)[1]
    before, count = server.memory(), max(int(4 * capacity * 15 * share), 200)
    server.reset_peak_memory()
    with ThreadPoolExecutor(200) as pool:
        began, calls = time.perf_counter(), []
        for serial in range(count):
            time.sleep(max(began + serial / (4 * capacity) - time.perf_counter(), 0))
            calls.append(pool.submit(lambda serial: (time.perf_counter(), call(serial)), serial))
    starts, results = zip(*(each.result() for each in calls))
    times, outcomes = count / (max(starts) - began) / capacity, Counter(results)
    growth = (server.peak_memory() - before) / MIB
    after, rate = unhurried(100)

    yield ["overload: offered", f"{times:.1f} x {capacity:.0f} requests/s"]
    if outcomes.keys() - {"refused"} != {"right"}:
        raise RuntimeError(f"under overload, some replies must be right and the rest refused; got {_tally(outcomes)}")
    yield ["overload: outcomes", _tally(outcomes)]
    yield ["overload: memory", f"{growth:+.0f} MiB at the peak"]
    _check_all_right("after the overload", after)
    yield ["overload: afterwards", f"{_tally(after)}, {rate:.0f} requests/s"]


def endurance(server: Server, share: float) -> Rows:
    """Small problems; one request in 20 is invalid, and one in 500 goes to a solver thread on a new connection."""

    def call(count: int) -> Counter[str]:
        outcomes: Counter[str] = Counter()
        with connect(server) as connection:
            for serial in range(count):
                case = uniform(6, 1 + serial % 9)
                if serial % 20 == 1:
                    case = uniform(6, -1)
                elif serial % 500 == 0:
                    case = uniform(16, 1)
                    connection.close()
                outcomes[outcome(connection, case)] += 1
        return outcomes

    def run(count: int) -> Counter[str]:
        with ThreadPoolExecutor(2) as pool:
            return sum(pool.map(call, [count // 2] * 2), Counter())

    yield _CHECKS
    run(2_000)
    before, count = server.memory(), 40 * max(int(5_000 * share), 1)
    outcomes = run(count)
    growth = (server.memory() - before) / MIB
    expected = Counter({"right": count - count // 20, "status 422": count // 20})
    if outcomes != expected:
        raise RuntimeError(f"{count:,} requests should give {_tally(expected)}; got {_tally(outcomes)}")
    yield [f"memory over {count:,} requests", f"{growth:+.1f} MiB; {_tally(outcomes)}"]


def neighbours(server: Server, share: float) -> Rows:
    """bp_plain runs in Python, and so competes for the interpreter; mcmc only competes for a core."""
    long_solves = {
        "mcmc": {"weights": np.ones((30, 30)), "mcmc_steps": 790_000_000},
        "bp_plain": {"weights": np.full((100, 100), 1e30), "tolerance": 1e-300, "max_iterations": 10**7},
    }
    yield _CHECKS
    for method, fields in long_solves.items():
        with connect(server) as long, connect(server) as connection:
            long.request("POST", ROUTE, orjson.dumps(fields | {"method": method}, option=orjson.OPT_SERIALIZE_NUMPY))
            server.wait_for(lambda: server.metric("assocd_running_requests"))
            end, waits, outcomes = time.perf_counter() + max(4 * share, 0.5), [], Counter[str]()
            while (began := time.perf_counter()) < end:
                outcomes[outcome(connection, uniform(6, 2))] += 1
                waits.append(1000 * (time.perf_counter() - began))
                time.sleep(0.002)
            overlapped = server.metric("assocd_running_requests") == 1
            if not overlapped and (status := long.getresponse().status) != 200:
                raise RuntimeError(f"the long `{method}` ended early with status {status}")
        _check_all_right(f"during a long `{method}`", outcomes)
        try:
            server.wait_for(lambda: not server.metric("assocd_running_requests"))
        except AssertionError as error:
            raise RuntimeError(f"the long `{method}` was not stopped when its client hung up") from error
        p99 = float(np.percentile(waits, 99))
        measured = f"p99 {p99:.1f} ms of {len(waits):,}" + ("" if overlapped else "; the long solve ended early")
        yield [f"small requests during a long `{method}`", measured]


def largest(server: Server, share: float) -> Rows:
    """Meanwhile, a small problem and `/health/live` are asked for in turn."""
    trials = [(name, 1) for name in LARGEST] + [(HUNGRIEST, _THREADS)]
    yield ["request", "status", "time", "others", "peak"]
    for name, copies in trials[: max(round(share * len(trials)), 1)]:
        build, status, route = LARGEST[name]
        body, waits, outcomes = build(), [0.0], Counter[str]()
        server.reset_peak_memory()
        with ThreadPoolExecutor(copies) as pool, connect(server) as probe:
            start, calls = time.perf_counter(), [pool.submit(status_of, server, route, body) for _ in range(copies)]
            while not all(each.done() for each in calls):
                began = time.perf_counter()
                probe.request("GET", "/health/live")
                probe.getresponse().read()
                waits.append(time.perf_counter() - began)
                began = time.perf_counter()
                outcomes[outcome(probe, uniform(6, 2))] += 1
                waits.append(time.perf_counter() - began)
                time.sleep(0.005)
        seconds, peak, statuses = time.perf_counter() - start, server.peak_memory() / MIB, {c.result() for c in calls}
        work = name + f", {copies} at once" * (copies > 1)
        if statuses != {status}:
            raise RuntimeError(f"{work}: the status should be {status}; got {sorted(statuses)}")
        _check_all_right(f"beside {work}", outcomes)
        yield [work, str(status), f"{seconds:.1f} s", f"{1000 * max(waits):.0f} ms", f"{peak:,.0f} MiB"]


def mixture(server: Server, share: float) -> Rows:
    yield _CHECKS
    statuses, peak = run_mixture(server, 120 * share, max(round(share * len(LARGEST)), 1))
    yield ["outcomes", _tally(statuses)]
    yield ["peak memory", f"{peak / MIB:,.0f} MiB"]


def _check_all_right(when: str, outcomes: Counter[str]) -> None:
    if outcomes.keys() - {"right"}:
        raise RuntimeError(f"{when}, every reply must be right; got {_tally(outcomes)}")


def _tally(outcomes: Counter[str]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in outcomes.most_common())


def main() -> None:
    parts = {part.__name__: part for part in (overload, endurance, neighbours, largest, mixture)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.load", description=__doc__)
    parser.add_argument("--only", choices=parts, action="append", help="run this part (default: all)")
    parser.add_argument("--smoke", action="store_true", help="a fiftieth of the load, to see that the benchmark runs")
    arguments = parser.parse_args()
    report = Report("load", is_standard_run(parser, arguments))
    for name in arguments.only or parts:
        with running_server() as server:
            report.table(name, parts[name](server, 0.02 if arguments.smoke else 1))


if __name__ == "__main__":
    main()
