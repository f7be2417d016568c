"""How a benchmark keeps its tables in benchmarks/results/."""

import argparse

import pytest

from benchmarks import report

PAGE = "Prose.\n\n<!-- table: one -->\nold one\n<!-- end -->\n\nMore.\n\n<!-- table: two -->\nold two\n<!-- end -->\n"


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "RESULTS", tmp_path)
    (path := tmp_path / "speed.md").write_text(PAGE)
    return path


def test_a_run_replaces_its_own_table_and_nothing_else(page):
    report.Report("speed", keep=True).table("one", iter([["work", "time"], ["a", "1 ms"]]))
    before, _, after = page.read_text().partition("| work | time |\n| --- | --- |\n| a | 1 ms |\n")
    assert before == PAGE.partition("old one")[0] + "\n"
    assert after.endswith(PAGE.partition("old one")[2])
    assert "old one" not in after


def test_a_new_table_goes_at_the_end(page):
    report.Report("speed", keep=True).keep("three", "new")
    assert page.read_text() == PAGE + "<!-- table: three -->\n\nnew\n\n<!-- end -->\n"


def test_a_table_that_fails_halfway_leaves_the_page(page):
    def rows():
        yield ["work", "time"]
        raise RuntimeError("a wrong answer")

    with pytest.raises(RuntimeError):
        report.Report("speed", keep=True).table("one", rows())
    assert page.read_text() == PAGE


@pytest.mark.parametrize(("flags", "is_kept"), [([], True), (["--only", "one"], True), (["--scenes", "2"], False)])
def test_only_a_standard_run_is_kept(page, capsys, flags, is_kept):
    parser = argparse.ArgumentParser()
    parser.add_argument("--only")
    parser.add_argument("--scenes", type=int, default=20)
    report.Report("speed", report.is_standard_run(parser, parser.parse_args(flags))).table("one", iter([["work"]]))
    assert "| work |" in capsys.readouterr().out
    assert (page.read_text() != PAGE) == is_kept
