"""Replay a file of scans against a running server, and print the latency and a summary.

    python examples/replay.py examples/scans.jsonl [--url http://127.0.0.1:8000] [--request edges_request]

A line that has the field named by --request holds its request there, and any other line is itself the request. Where a
line also has `exact_probabilities` (one for each edge) or `true_measurement` (one for each track, -1 if missed), the
answer is compared with them. Only httpx and NumPy are needed, as in any tracker's own call.
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path
from typing import Any

import httpx
import numpy as np


def likeliest_measurements(answer: dict[str, Any]) -> list[int]:
    best, choices = list(answer["miss_probabilities"]), [-1] * len(answer["miss_probabilities"])
    edges = answer["edges"]
    for track, measurement, probability in zip(edges["tracks"], edges["measurements"], edges["probabilities"]):
        if probability > best[track]:
            best[track], choices[track] = probability, measurement
    return choices


def replay(client: httpx.Client, scans: list[dict[str, Any]], name: str) -> None:
    latencies, differences, hits, exact = [], [], [], 0
    print("scan  tracks  measurements  clusters  exact  iterations      ms")
    for number, scan in enumerate(scans):
        body = json.dumps(scan.get(name, scan))
        began = time.perf_counter()
        response = client.post("/v1/marginals", content=body)
        latencies.append(1000 * (time.perf_counter() - began))
        answer = response.json()
        if response.is_error:
            sys.exit(f"scan {number}: {answer['code']}: {answer['detail']}")
        exact += answer["exact"]
        if "edges" in answer and "exact_probabilities" in scan:
            differences += list(np.abs(np.subtract(answer["edges"]["probabilities"], scan["exact_probabilities"])))
        if "edges" in answer and "true_measurement" in scan:
            hits += list(np.equal(likeliest_measurements(answer), scan["true_measurement"]))
        print(
            f"{number:4}  {len(answer['miss_probabilities']):6}  {len(answer['clutter_probabilities']):12}  "
            f"{sum(answer['cluster_counts'].values()):8}  {answer['exact']!s:5}  {answer['iterations']:10}  "
            f"{latencies[-1]:6.2f}"
        )
    print(f"\n{exact} of {len(scans)} scans exact")
    print(f"latency: median {np.median(latencies):.2f} ms, worst {max(latencies):.2f} ms")
    if differences:
        print(f"largest difference from exact_probabilities: {max(differences):.1e}")
    if hits:
        print(f"likeliest choice is the true one for {sum(hits)} of {len(hits)} tracks")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("--url", default="http://127.0.0.1:8000")
    parser.add_argument("--request", default="edges_request")
    arguments = parser.parse_args()
    try:
        scans = [json.loads(line) for line in arguments.file.read_bytes().splitlines() if line.strip()]
    except (OSError, ValueError) as error:
        sys.exit(f"cannot read {arguments.file} as JSON Lines in UTF-8: {error}")
    if not scans or not all(isinstance(scan, dict) for scan in scans):
        sys.exit(f"{arguments.file} must have a JSON object on each line")
    headers = {"Authorization": f"Bearer {key}"} if (key := os.environ.get("ASSOCD_API_KEY")) else {}
    with httpx.Client(base_url=arguments.url, headers=headers, timeout=60) as client:
        try:
            client.get("/health/ready").raise_for_status()
            replay(client, scans, arguments.request)
        except httpx.HTTPError as error:
            sys.exit(f"no ready server at {arguments.url} (start one with `make serve`): {error}")


if __name__ == "__main__":
    main()
