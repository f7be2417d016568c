import gzip
import json
import os
import select
import signal
import subprocess
import sys
from pathlib import Path

import cbor2
import numpy as np
import pytest

from assocd.cli import main
from assocd.wire import cbor
from tests.clocks import WorkClock
from tests.inputs.test_mixtures import one_dimension
from tests.problems import FORMS, plain

EXAMPLES = Path(__file__).parents[2] / "examples"
COMMAND = [sys.executable, "-m", "assocd", "solve"]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
LINE = b'{"weights": [[3]]}\n'

# With these pair weights and all others 1, the joint events weigh 1 + (1 + 2 + 3 + 4) + (1 * 4 + 2 * 3) = 21.
PAIRS = [[1, 2], [3, 4]]
TABLE = [
    ["track", "x", "y", "miss"],
    *(
        [name, *(f"{weight / 21:.4f}" for weight in weights)]
        for name, *weights in [("a", 5, 8, 8), ("b", 9, 8, 4), ("clutter", 7, 5)]
    ),
]
IDS = {"track_ids": ["a", "b"], "measurement_ids": ["x", "y"]}


@pytest.fixture
def solve(tmp_path, capsys):
    def run(content, *flags):
        path = content
        if not isinstance(content, Path):
            path = tmp_path / "input"
            if isinstance(content, np.ndarray):
                with path.open("wb") as file:
                    np.save(file, content)
            elif isinstance(content, bytes):
                path.write_bytes(content)
            else:
                path.write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
        status = main(["solve", str(path), *flags])
        out, err = capsys.readouterr()
        return status, out, "".join(line for line in err.splitlines(True) if "compiling kernels" not in line)

    return run


def words(text):
    return [line.split() for line in text.splitlines()]


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        ({"weights": PAIRS, **IDS}, []),
        ({"weights": [[1, 1, 2], [1, 3, 4]], "layout": "MissFirst", **IDS}, []),
        ({"edges": {"tracks": [1, 0, 1, 0], "measurements": [1, 1, 0, 0], "weights": [4, 2, 3, 1]}, **IDS}, []),
        (",x,y\na,1,2\nb,3,4", []),
        (",miss,x,y\na,1,1,2\nb,1,3,4", ["--layout", "miss_first"]),
        (",x,y,miss\na,1,2,1\nb,3,4,1", ["--layout", "miss_last"]),
        (",x,y,a,b\na,1,2,1,0\nb,3,4,0,1", ["--layout", "miss_diagonal"]),
        (",clutter,a,b\nmiss,,1,1\nx,1,1,3\ny,1,2,4", ["--layout", "jpda_events"]),
    ],
)
def test_every_form_gives_the_same_table(solve, content, flags):
    status, out, err = solve(content, *flags)
    assert (status, err) == (0, "")
    assert words(out)[:4] == TABLE
    assert ["exact", "yes"] in words(out)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (EXAMPLES / "scene.json", ["--best-assignments", "2", "--include-clusters"]),
        (EXAMPLES / "scans.jsonl", ["--method", "bp"]),
        (EXAMPLES / "weights.csv", ["--layout", "miss_first"]),
        (np.array([[-np.inf, -900.0], [1.0, 2.0]]), ["--scale", "log"]),
        (np.empty((0, 3)), ["--layout", "miss_last"]),
        (np.empty((0, 0)), ["--layout", "miss_first"]),
        (np.empty((2, 0)), []),
        ("1.5,NaN\n", []),
        ({"problems": [{"weights": PAIRS}, {"weights": [[-1]]}]}, ["--effort", "2"]),
    ],
)
@pytest.mark.parametrize("output", [[], ["--json"]])
def test_local_and_remote_agree(solve, server, content, flags, output):
    assert solve(content, *flags, *output) == solve(content, *flags, *output, "--url", server.url)


def test_json_is_the_services_bytes(solve, http):
    scene = EXAMPLES / "scene.json"
    assert solve(scene, "--json") == (0, http.post("/v1/marginals", content=scene.read_bytes()).text + "\n", "")


@pytest.mark.parametrize("body", ['{"weights": [[1]], "weights": [[2]]}', '{"weights": [["1"]]}', '{"wieghts": 1}'])
@pytest.mark.parametrize("flags", [[], ["--method", "bp"]])
def test_refuses_what_the_service_refuses(solve, http, body, flags):
    status, out, err = solve(body, *flags)
    assert (status, out) == (1, "")
    assert http.post("/v1/marginals", content=body).json()["detail"] in err


def test_a_bad_line_does_not_stop_the_rest(solve):
    status, out, err = solve('{"weights": [[3]]}\n\n{"weights": [[\n{"weights": [[1]]}\n', "--json")
    first, bad, last = map(json.loads, out.splitlines())
    assert (status, bad["code"]) == (1, "invalid_json")
    assert first["marginals"][0] + last["marginals"][0] == pytest.approx([3 / 4, 1 / 2])
    assert "line 3: not JSON at column 15" in err


def test_a_bad_problem_does_not_stop_a_batch(solve):
    status, out, err = solve({"problems": [{"weights": [[-1]]}, {"weights": PAIRS, **IDS}]})
    assert status == 1
    assert "problem 0: /weights/0/0" in err
    assert words(out)[:5] == [["==", "problem", "1", "=="], *TABLE]


def test_flags_override_options_but_not_meaning(solve):
    request = {"weights": PAIRS, "method": "exact", "scale": "Linear"}
    assert json.loads(solve(request, "--json", "--method", "bp", "--scale", "linear")[1])["cluster_counts"] == {"bp": 1}
    status, _, err = solve(request, "--scale", "log")
    assert status == 1
    assert "is linear, which --scale log contradicts" in err


def test_a_bad_flag_is_named(solve):
    status, _, err = solve({"weights": PAIRS}, "--tolerance", "0")
    assert status == 2
    assert "--tolerance: must be" in err


def test_limits_come_from_the_environment(solve, monkeypatch):
    monkeypatch.setenv("ASSOCD_MAX_TRACKS", "1")
    monkeypatch.setenv("ASSOCD_PORT", "not for this command")
    assert "ASSOCD_MAX_TRACKS" in solve({"weights": PAIRS})[2]


def test_a_fault_in_csv_has_the_files_own_place(solve):
    assert (
        "line 5, column 3: -4.0 is negative; if these are logarithms, give --scale log"
        in (solve("Title\n,x,y\na,1,2\n\nb,3,-4\n")[2])
    )
    assert "line 3, column 1: 'a' is also" in solve(",x,y\na,1,2\na,3,4\n")[2]


def test_near_certainty_does_not_look_certain(solve):
    assert words(solve({"weights": [[1e-60, 0], [0, 1e9]]})[1])[2] == ["t1", "0", ">0.9999", "1.0e-09"]
    assert words(solve({"weights": [[1e-60]]})[1])[1][1] == "1.0e-60"


def test_a_wide_problem_is_a_list(solve):
    lines = solve({"weights": [[0] * 50 + [1, 2, 3, 4, 5, 6, 7, 21]]})[1].splitlines()
    assert lines[1] == "t0     0.0200  z57: 0.4200, z56: 0.1400, z55: 0.1200, z54: 0.1000, z53: 0.0800, 3 more: 0.1200"
    assert "clutter is 1 for 50 other measurements" in lines


def test_the_sets_of_the_best_events_are_shown(solve):
    out = solve(plain(FORMS["hypotheses"]) | {"track_ids": ["a", "b"], "measurement_ids": ["x", "y", "z"]})[1]
    assert "  a: x + z (hypothesis 0), b: miss (hypothesis 2)\n" in out
    assert "may exist" not in out


def test_existence_birth_assignments_and_clusters_are_shown(solve):
    out = solve(EXAMPLES / "scene.json", "--best-assignments", "1", "--include-clusters")[1]
    assert words(out)[0][-1] == "existence"
    assert words(out)[4][::3] == ["birth", f"{0.002 / 0.012:.4f}"]
    assert "  Aurora: plot 1, Bjørn: plot 2\n" in out
    assert "Aurora, Bjørn  plot 1, plot 2\n" in out


def test_not_converging_is_a_warning(solve):
    flags = "--method", "bp", "--max-iterations", "1"
    assert "warning: not converged" in solve({"weights": PAIRS}, *flags)[1]
    status, _, err = solve({"weights": PAIRS}, *flags, "--json")
    assert status == 0
    assert "warning: not converged" in err


def test_control_characters_are_spelled_out(solve):
    assert r"a\x1b[2J\x9b\n" in solve({"weights": [[1]], "track_ids": ["a\x1b[2J\x9b\n"]})[1]
    assert r"/\x1b[2J: unknown field" in solve({"\x1b[2J": 1})[2]


def test_files_that_cannot_be_read(solve, tmp_path):
    assert solve(tmp_path) == (1, "", f"assocd: {tmp_path}: is a folder; name one file in it\n")
    assert "no such file" in solve(tmp_path / "absent")[2]


def test_a_bad_url_is_reported_once(solve):
    status, out, err = solve(EXAMPLES / "scans.jsonl", "--url", "not a url")
    assert (status, out, err.count("\n")) == (1, "", 1)


def test_help_does_not_load_the_solvers():
    run = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True)
    assert "--layout" in run.stdout
    assert "numba" not in run.stderr


def test_a_pipe_is_answered_as_it_is_written_and_ctrl_c_ends_it(solve):
    solve(LINE.decode())  # fills the cache, so there must be no word of compiling
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen([*COMMAND, "-", "--json"], bufsize=0, **PIPES, **restore) as process:
        process.stdin.write(LINE * 2)
        assert json.loads(process.stdout.readline())["miss_probabilities"] == pytest.approx([0.25])
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == -signal.SIGINT
        assert process.stderr.read() == b"assocd: interrupted\n"


def test_a_closed_pipe():
    with subprocess.Popen([*COMMAND, "-"], **PIPES) as process:
        process.stdout.close()
        process.stdin.write(LINE)
        process.stdin.close()
        assert process.stderr.read().endswith(b"assocd: cannot write the whole answer: Broken pipe\n")
    assert process.returncode == 141


@pytest.mark.slow
def test_compiling_is_announced(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen([*COMMAND, str(EXAMPLES / "scene.json")], env=environment, **PIPES) as process:
        notice = process.stderr.readline()
        process.kill()
    assert b"compiling kernels" in notice


def test_progress_is_shown_on_a_terminal():
    termios = pytest.importorskip("termios")
    screen, terminal = os.openpty()
    try:
        termios.tcsetwinsize(terminal, (24, 80))
        run = subprocess.run([*COMMAND, EXAMPLES / "scans.jsonl", "--json"], stdout=subprocess.PIPE, stderr=terminal)
        assert select.select([screen], [], [], 10)[0]
        assert b"0/3" in os.read(screen, 4096)
        assert run.stdout.count(b"\n") == 3
    finally:
        os.close(screen)
        os.close(terminal)


@pytest.mark.parametrize("flags", [(), ("--json", "--method", "exact")])
@pytest.mark.parametrize("document", [*FORMS.values(), {"problems": list(FORMS.values())}, np.array(PAIRS)])
def test_cbor_gives_what_its_json_gives(solve, server, document, flags):
    expected = solve(plain(document), *flags)
    assert expected[0] == 0
    assert solve(cbor.dumps(document), *flags) == expected
    assert solve(gzip.compress(cbor.dumps(document)), *flags, "--url", server.url) == expected


def test_damaged_cbor_is_named_and_latin_1_is_not_taken_for_it(solve):
    status, _, err = solve(cbor2.dumps({"weights": PAIRS})[:-1])
    assert (status, "CBOR" in err, "cut short" in err) == (1, True, True)
    assert solve("°degrees,x,y\na,1,2\nb,3,4\n".encode("latin-1"), "--encoding", "latin-1")[0] == 0


def test_a_missed_target_is_a_warning(solve):
    crowd = {"weights": [[1] * 30] * 30, "effort": 1e-6}
    status, out, _ = solve(crowd)
    assert (status, "target missed" in out) == (0, True)
    status, out, err = solve(crowd, "--json")
    assert (status, json.loads(out)["target_met"], "target missed" in err) == (0, False, True)
    assert "warning" not in solve(crowd, "--target-error", "1")[1]


def test_fusion_and_posterior_go_inside_multisensor(solve):
    scene = plain(FORMS["multisensor"]["multisensor"])
    flagged = solve({"multisensor": scene}, "--fusion", "sequential", "--posterior", "set", "--method", "bp")
    assert flagged == solve({"multisensor": scene | {"fusion": "sequential", "posterior": "set"}, "method": "bp"})
    assert flagged[0] == 0
    assert "no multisensor, which --posterior is for" in solve({"weights": PAIRS}, "--posterior", "set")[2]


@pytest.mark.parametrize("form", ["gaussian", "multisensor"])
def test_the_posteriors_of_mixtures_are_shown_by_row(solve, form):
    status, out, _ = solve(one_dimension(form, gate_probability=1))
    table = [line.split() for line in out[out.index("posterior") :].partition("\n\n")[0].splitlines()]
    assert (status, table[0]) == (0, ["posterior", "weight", *["axis", "0"] * (form == "multisensor")])
    assert [row[:3] for row in table[1:]] == [["row", "0", "0.2161"], ["row", "1", "0.7839"]]


def test_a_time_limit_is_taken_and_shown(solve, monkeypatch):
    WorkClock(monkeypatch, pace=10)
    hard = {"weights": (1e3 * np.random.default_rng(0).random((40, 40)) ** 8).tolist(), "target_error": 1e-5}
    assert "not reached" in solve(np.array(PAIRS), "--time-limit-ms", "20000")[1]
    for status, out, _ in (
        solve(hard, "--time-limit-ms", "500"),
        solve({"problems": [hard], "time_limit_ms": 500}, "--seed", "1"),
    ):
        assert (status, "reached, so another run may differ" in out) == (0, True)
        assert "raise --time-limit-ms" in " ".join(out.split())
    assert solve(np.array(PAIRS), "--time-limit-ms", "0")[0] == 2
    assert "--time-limit-ms: 1e-06 ms is too short" in solve(np.array(PAIRS), "--time-limit-ms", "1e-6")[2]


@pytest.mark.parametrize("arguments", [["scene.json"], ["weights.csv", "--layout", "miss_first"]])
def test_with_a_url_no_numba_is_loaded(server, arguments):
    program = (
        "import sys; from assocd.cli import main\n"
        "status = main(['solve', '--json', *sys.argv[1:]])\n"
        "sys.exit(status or ' '.join({'numba', 'llvmlite', 'fastapi'} & set(sys.modules)) or 0)"
    )
    command = [sys.executable, "-c", program, *arguments, "--url", server.url]
    finished = subprocess.run(command, cwd=EXAMPLES, capture_output=True)
    assert (finished.returncode, finished.stderr) == (0, b"")
    assert json.loads(finished.stdout)["exact"]
