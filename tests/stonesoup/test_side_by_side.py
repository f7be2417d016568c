"""The example that compares methods on two close targets."""

import sys

import numpy as np
import pytest

from examples import side_by_side as example
from examples.side_by_side import TRUTH


@pytest.mark.parametrize(
    ("positions", "outcome", "error"),
    [
        (TRUTH + np.array([0.3, 0]), "kept", 0.3),
        (TRUTH[:, ::-1], "swapped", 0),
        (TRUTH[:, [0, 0]], "merged", np.sqrt(2 * np.mean(example.Y**2))),
        (TRUTH + np.array([[4, 0], [0, 0]]), "lost", np.sqrt(8)),
    ],
)
def test_scores(positions, outcome, error):
    assert example.outcome(positions) == outcome
    assert example.error(positions) == pytest.approx(error)


def test_it_prints_a_table_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["side_by_side.py", "--runs", "1", "--plot", str(tmp_path / "tracks.png")])
    example.main()
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert [row[0].strip("`") for row in rows] == list(example.METHODS)
    assert all(sum(map(int, row[1:5])) == 1 and float(row[5]) < 2 * example.NOISE for row in rows)
    assert (tmp_path / "tracks.png").read_bytes().startswith(b"\x89PNG")
