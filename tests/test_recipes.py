"""The examples of docs/multisensor.md, and examples/fusion.py."""

import itertools
import math
import re
import subprocess
import sys

import numpy as np
import pytest

import assocd
from tests.manual import ROOT, blocks
from tests.references import enumerate_marginals


def run(index):
    names = {"np": np, "assocd": assocd}
    exec(blocks("docs/multisensor.md", "python")[index], names)
    return names


def test_two_sensors():
    result = run(0)["result"]
    assert result.exact
    assert result.sensor_miss_probabilities.round().tolist() == [[0, 1], [0, 0]]


def test_a_branch_history():
    # No branch; each alone (6, 2, 4, 1); the first with the third (24). The second and fourth share nothing either (2).
    np.testing.assert_allclose(run(1)["result"].hypothesis_probabilities, np.array([30, 4, 28, 3]) / 40)


def test_a_cost_tensor():
    names = run(2)
    cost, expected = names["cost"], np.zeros((2, 3, 2))
    for (a, b), (c, d) in itertools.product(np.ndindex(3, 2), repeat=2):
        if not (a == c > 0 or b == d > 0):
            unused = sum(cost[0, j, 0] for j in {1, 2} - {a, c}) + cost[0, 0, 1] * (b == d == 0)
            expected[[0, 1], [a, c], [b, d]] += math.exp(-cost[1, a, b] - cost[2, c, d] - unused)
    np.testing.assert_allclose(
        names["result"].hypothesis_probabilities, expected[np.isfinite(cost[1:])] / expected[0].sum()
    )


def test_a_pmbms_global_hypotheses():
    names, totals = run(3), []
    for present, prior in names["global_hypotheses"]:
        rows = names["weights"][sorted(present)]
        totals.append(
            prior * math.exp(enumerate_marginals(rows[:, 1:], rows[:, 0], names["new_or_clutter"]).log_partition)
        )
    np.testing.assert_allclose(names["result"].hypothesis_probabilities[:2], np.divide(totals, sum(totals)))


def test_the_fusion_example_finds_most_ships(server, data_file, tmp_path):
    scans = tmp_path / "scans.jsonl"
    scans.write_text("\n".join(data_file("solent-scans.jsonl").read_text().splitlines()[:3]))
    command = [sys.executable, ROOT / "examples/fusion.py", scans, "--url", server.url]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    jointly, alone = map(float, re.search(r"both +([\d.]+)% +([\d.]+)%", printed).groups())
    assert min(jointly, alone) > 60
    assert "3 scans" in printed


@pytest.mark.parametrize("text", ["", "{}", "["])
def test_the_fusion_example_names_a_wrong_file(tmp_path, text):
    (tmp_path / "scans").write_text(text)
    finished = subprocess.run([sys.executable, ROOT / "examples/fusion.py", tmp_path / "scans"], capture_output=True)
    assert finished.returncode == 1
    assert b"scans" in finished.stderr
    assert b"Traceback" not in finished.stderr
