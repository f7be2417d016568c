"""Files as other programs write them, through the command, here and on a server."""

import io
import json
import shutil
import struct
import subprocess
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse

import assocd
from assocd.cli import main
from assocd.files.content import FileError, open_content
from assocd.files.sources import read_source
from assocd.files.spreadsheets import Dialect
from tests.references import enumerate_marginals

CASES = Path(__file__).parents[1] / "cases" / "files"
W = np.array([[2.5, 3.5], [1.25, 4.5]])
V = np.array([[2, 3], [1, 4]])
WIDE = np.array([[2.5, 0, 3.5], [1.25, 4.5, 0]])
TRIALS = 150
PAIRS = "0,0,2.5\n0,1,3.5\n1,0,1.25\n1,1,4.5\n"
NUMBERED = "".join(f"{index},{line}" for index, line in enumerate(PAIRS.splitlines(keepends=True)))


def written(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def mat(**variables):
    return written(scipy_io.savemat, variables, do_compression=True)


def npz(**variables):
    return written(np.savez_compressed, **variables)


def octave(kind, keys, data):
    return f"# name: W\n# type: {kind}\n" + "".join(f"# {key}: {value}\n" for key, value in keys.items()) + data


@pytest.fixture
def path(tmp_path):
    def save(content):
        if isinstance(content, Path):
            return str(content)
        (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / "input")

    return save


@pytest.fixture(params=["here", "server"])
def solve(request, path, capsys):
    url = ["--url", request.getfixturevalue("server").url] if request.param == "server" else []

    def run(content, *flags):
        status = main(["solve", path(content), "--json", *flags, *url])
        out, err = capsys.readouterr()
        assert status == (0 if out else 1), err
        return json.loads(out or "null"), err

    return run


def assert_solved(answer, *problem):
    expected = enumerate_marginals(*problem)
    pairs = answer.get("marginals", np.zeros(expected.pairs.shape))
    if edges := answer.get("edges"):
        pairs[edges["tracks"], edges["measurements"]] = edges["probabilities"]
    np.testing.assert_allclose(pairs, expected.pairs, atol=1e-14, strict=True)
    np.testing.assert_allclose(answer["miss_probabilities"], expected.miss, atol=1e-14, strict=True)


@pytest.mark.parametrize(
    ("name", "weights", "ids"),
    [
        ("octave-sparse.txt", W, None),
        ("octave-diagonal.txt", W * np.eye(2), None),
        ("index-and-id.csv", W, ["101", "108"]),
        ("one-track.csv", W[:1], ["101"]),
        ("edge-list.csv", W, None),
        ("edge-list-with-ids.csv", W, ["a", "b"]),
        ("r-write-table.txt", W, ["1", "2"]),
        ("bare-matrix.json", W, None),
        ("dense.mtx", W, None),
        ("r-named-rows.json", W[:1], None),
        ("octave-captured-value.txt", V, None),
        ("octave-find-results.txt", V, None),
        ("octave-ids-from-find.txt", V, ["1", "3"]),
    ],
)
def test_cases(solve, name, weights, ids):
    answer, _ = solve(CASES / name)
    assert_solved(answer, weights)
    assert answer.get("track_ids") == ids


MATRICES = {
    "mat": mat(L=WIDE),
    "mat, sparse": mat(L=sparse.csc_array(WIDE)),
    "mat, not compressed": written(scipy_io.savemat, {"weights": WIDE.astype(np.float32), "other": 1j}),
    "mat 4": written(scipy_io.savemat, {"L": WIDE}, format="4"),
    "mat 4, sparse": written(scipy_io.savemat, {"L": sparse.csc_array(WIDE)}, format="4"),
    "mat 4, big-endian": struct.pack(">5i2s", 1000, 2, 3, 0, 2, b"L") + WIDE.astype(">f8").tobytes("F"),
    "mat 4, big-endian singles": struct.pack(">5i2s", 1010, 2, 3, 0, 2, b"L") + WIDE.astype(">f4").tobytes("F"),
    "mat, struct": mat(
        request={"weights": WIDE, "method": "exact", "include_clusters": True, "seed": np.empty((0, 0))}
    ),
    "npz": written(np.savez, np.asfortranarray(WIDE)),
    "npz, edges": npz(
        tracks=[0, 0, 1, 1], measurements=[0, 2, 0, 1], weights=WIDE[WIDE > 0], track_count=2, measurement_count=3
    ),
    **{
        f"npz, {form}": written(sparse.save_npz, sparse.coo_array(WIDE).asformat(form))
        for form in ("csr", "csc", "coo")
    },
    "market": written(scipy_io.mmwrite, WIDE),
    "market, sparse": written(scipy_io.mmwrite, sparse.coo_array(WIDE)),
    "octave": octave("matrix", {"ndims": 2}, " 2 3\n2.5\n1.25\n0\n4.5\n3.5\n0\n").encode(),
    "octave, sparse": octave(
        "sparse matrix", {"nnz": 4, "rows": 2, "columns": 3}, "1 1 2.5\n2 1 1.25\n2 2 4.5\n1 3 3.5\n"
    ).encode(),
}


@pytest.mark.parametrize("name", MATRICES)
def test_one_matrix(solve, name):
    assert_solved(solve(MATRICES[name])[0], WIDE)


@pytest.mark.parametrize("hold", [np.array, sparse.coo_array])
def test_symmetric_matrix_market(solve, hold):
    weights = np.array([[1, 2, 3], [2, 4, 0], [3, 0, 5]])
    assert_solved(solve(written(scipy_io.mmwrite, hold(weights), symmetry="symmetric"))[0], weights)


@pytest.mark.parametrize("save", [mat, npz])
def test_variables_named_like_fields(solve, save):
    ids = np.array(["a", "bb"], object if save is mat else str)
    content = save(
        weights=-np.log(W), scale="cost", miss_weights=[0, -np.log(3)], track_ids=ids, measurement_ids=[7.0, 9], t=5
    )
    answer, err = solve(content)
    assert_solved(answer, W, [1, 3])
    assert (answer["track_ids"], answer["measurement_ids"]) == (["a", "bb"], ["7", "9"])
    assert "passed over t" in err
    assert "contradicts" in solve(content, "--scale", "log")[1]


def test_variables_that_are_picked(solve):
    file = CASES / "octave-two-variables.txt"
    assert "holds W and miss" in solve(file)[1]
    assert_solved(solve(file, "--variable", "W")[0], W)
    assert_solved(solve(file, "--variable", "W", "--variable", "miss_weights=miss")[0], W, [0.1, 0.25])


@pytest.mark.parametrize("nest", [lambda scene: npz(**scene), lambda scene: mat(gaussian=scene)])
def test_a_scene(solve, nest):
    scene = {"means": [[0, 0]], "covariances": [[4, 0], [0, 1]], "measurements": [[2, 1]], "gate_probability": 1}
    answer, _ = solve(nest(scene | {"detection_probability": 0.9, "clutter_density": 0.01}))
    assert_solved(answer, [[0.9 * np.exp(-1) / (4 * np.pi)]], [0.1], [0.01])


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_what_octave_saves(solve, tmp_path):
    values = {
        "sparse([2.5 0 3.5; 1.25 4.5 0])": WIDE,
        "struct('weights', [1; 2], 'track_ids', ['ab'; 'cd'], 'scale', 'linear')": [[1], [2]],
        "diag([2 3])": np.diag([2, 3]),
        "0.1:0.1:0.3": [[0.1, 0.2, 0.3]],
        "3:-1:1": [[3, 2, 1]],
        "int32([1 2 3; 4 5 6])": [[1, 2, 3], [4, 5, 6]],
        "struct('weights', [1 2; 3 4], 'track_ids', {{'a', 'b'}}, 'measurement_ids', ['Ø1'; 'xy2'])": [[1, 2], [3, 4]],
    }
    forms = "-text", "-v6", "-v7"
    script = "".join(f"v{index} = {value};" for index, value in enumerate(values))
    script += "".join(f"save {form} saved{form} v*;" for form in forms)
    subprocess.run(["octave-cli", "--no-history", "--eval", script], cwd=tmp_path, check=True)
    for form in forms:
        for index, weights in enumerate(values.values()):
            answer, _ = solve(tmp_path / f"saved{form}", "--variable", f"v{index}")
            assert_solved(answer, weights)
        assert answer["track_ids"] + answer["measurement_ids"] == ["a", "b", "Ø1", "xy2"]


@pytest.mark.parametrize(
    ("text", "flags", "ids"),
    [
        (PAIRS, ["--edges"], None),
        ("a,b,c\n" + PAIRS, ["--edges"], None),
        (",u,v,weight\n" + NUMBERED, ["--edges"], None),
        (",0,1,2\n" + NUMBERED, ["--edges"], None),
        ("level_0,level_1,0\n" + PAIRS, [], None),
        ("# track,measurement,weight\n" + PAIRS, ["--edges"], None),
        ("Scan 5\nTrack;Detection;Likelihood\n" + PAIRS.replace(",", ";").replace(".", ","), [], None),
        ("source,target,weight\n" + PAIRS, [], None),
        ("track_id,meas_id,psi\n" + PAIRS, [], ["0", "1"]),
        ("i,j,w\n2,2,4.5\n1,1,2.5\n1,2,3.5\n2,1,1.25\n", [], ["1", "2"]),
        ("weight,plot,track\n2.5,0,9\n3.5,1,9\n1.25,0,211000000\n4.5,1,211000000\n", [], ["9", "211000000"]),
        ('"track" "det" "w"\n"1" "a" "p" 2.5\n"2" "a" "q" 3.5\n"3" "b" "p" 1.25\n"4" "b" "q" 4.5\n', [], ["a", "b"]),
        ("weight,det,track,Remarks,\n2.5,p,a,x,0\n3.5,q,a,,1\n1.25,p,b,,2\n4.5,q,b,y,3\n", [], ["a", "b"]),
        ("a\tp\t2.5\na\tq\t3.5\nb\tp\t1.25\nb\tq\t4.5\n", ["--edges"], ["a", "b"]),
        (written(np.savetxt, np.loadtxt(io.StringIO(PAIRS), delimiter=",")), ["--edges"], None),
    ],
)
def test_lists_of_pairs(solve, text, flags, ids):
    answer, _ = solve(text, *flags)
    assert_solved(answer, W)
    assert answer.get("track_ids") == ids


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
def test_what_else_is_in_octaves_workspace_changes_nothing(solve, tmp_path):
    script = r"""
        miss_weights = [50 50]; scale = 'log'; inner = @(i) miss_weights(i); outer = @(x) inner(x) + scale;
        held.f = outer; boxed = {inner, find([1 0 1])}; named = @sin; old = inline('x + 1');
        quoted = sprintf('x\n# name: clutter_weights\n# type: matrix\n# rows: 1\n# columns: 2\n 9 9\n');
        clear miss_weights scale; [i, j] = find([1 1; 0 1]); k = find([1 0 1]); l = find([0 1 1]);
        weights = [2 3; 1 4]; track_ids = {'', "é"}; measurement_ids = {"", 'two words'};
        save -text all.txt
    """
    subprocess.run(["octave-cli", "--no-history", "--eval", script], cwd=tmp_path, check=True)
    answer, _ = solve(tmp_path / "all.txt")
    assert_solved(answer, V)
    assert answer["track_ids"] + answer["measurement_ids"] == ["", "é", "", "two words"]


SENSOR = {"measurement_matrix": np.eye(2), "noise_covariance": np.eye(2), "clutter_density": 0.01}
SENSORS = [SENSOR | {"measurements": [[x, 0], [2, 1]], "detection_probability": 0.9} for x in (0.5, -1)]
FUSED = {"means": [[0, 0], [2, 0]], "covariances": np.array([np.eye(2), 2 * np.eye(2)]), "posterior": "set"}


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("holder", ["cells", "structs"])
@pytest.mark.parametrize("nested", [False, True])
def test_sensors_make_a_multisensor(solve, count, holder, nested):
    sensors = np.array(SENSORS[:count], object)
    if holder == "structs":
        sensors = np.array([tuple(each.values()) for each in sensors], [(name, object) for name in SENSORS[0]])
    variables = FUSED | {"sensors": sensors}
    answer, _ = solve(mat(multisensor=variables) if nested else mat(**variables))
    expected = assocd.solve(multisensor=FUSED | {"sensors": SENSORS[:count]})
    assert answer["posterior_means"] == expected.posterior_means.tolist()


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")
@pytest.mark.parametrize("form", ["-text", "-v7"])
def test_octaves_array_of_sensors(solve, tmp_path, form):
    script = f"""
        means = [0 0; 2 0]; covariances = [1 0 0 1; 2 0 0 2]; posterior = 'set';
        sensors = struct('measurements', {{[0.5 0; 2 1], [-1 0; 2 1]}}, 'measurement_matrix', eye(2), 'periods', [], ...
                         'noise_covariance', eye(2), 'clutter_density', 0.01, 'detection_probability', 0.9);
        save {form} scene
    """
    subprocess.run(["octave-cli", "--no-history", "--eval", script], cwd=tmp_path, check=True)
    expected = assocd.solve(multisensor=FUSED | {"sensors": SENSORS})
    assert solve(tmp_path / "scene")[0]["posterior_means"] == expected.posterior_means.tolist()


@pytest.mark.parametrize(
    "header",
    [
        *("frame,x,y", "time,range,bearing", "Time (s),Range [m],Azimuth [deg]", "t,lat,lon", "x_m,y_m,snr_db"),
        *("frame,id,bb_left,bb_top", "timestamp,range", "x1,y1,x2,y2", "det_id,x,y", ",frame_id,cx,cy", "scan;X;Y;Z"),
    ],
)
@pytest.mark.parametrize("before", ["", "Radar 2\n", "# "])
def test_a_list_of_detections_is_refused(solve, header, before):
    separator = ";" if ";" in header else ","
    rows = [separator.join(map(str, [row, *row + np.arange(header.count(separator)) / 4])) for row in range(3)]
    answer, err = solve(before + "\n".join([header, *rows]))
    assert answer is None
    assert all(words in err for words in ("list of detections", "gaussian", "-header if these are weights"))


def test_weights_may_still_have_such_names(solve):
    assert_solved(solve("range,bearing\n2.5,3.5\n1.25,4.5\n", "--header")[0], W)
    assert_solved(solve("x1,x2\n2.5,3.5\n1.25,4.5\n")[0], W)
    assert_solved(solve("track,measurement,weight,range,bearing\n" + PAIRS.replace("\n", ",7,8\n"))[0], W)
    assert solve("track,r,s,t,u,v,w,x,y\nA" + ",2.5" * 8 + "\n")[0]["measurement_ids"] == [*"rstuvwxy"]
    assert "list of detections" in solve("x,y\n" + "2.5,3.5\n" * 10)[1]


@pytest.mark.parametrize(
    "content",
    [
        "track,measurement,weight\n\xe9,p,2.5\ne\u0301,p,3.5\n",
        ",p\n\xe9,2.5\ne\u0301,3.5\n",
        json.dumps({"weights": [[2.5], [3.5]], "track_ids": ["\xe9", "e\u0301"]}),
    ],
)
def test_ids_that_only_look_alike_are_pointed_out(solve, content):
    answer, err = solve(content)
    assert_solved(answer, [[2.5], [3.5]])
    assert r"'\xe9' and 'e\u0301' look alike, but differ in Unicode normal form" in err
    assert "look alike" not in solve(content.replace("e\u0301", "\xe8").replace("e\\u0301", "e"))[1]


def test_one_miss_and_one_clutter_weight_for_all(solve):
    assert_solved(solve(mat(weights=W, miss_weights=0.5, clutter_weights=2))[0], W, [0.5] * 2, [2] * 2)
    assert_solved(
        solve("2.5,3.5\n1.25,4.5\n", "--miss-weights", "0.5", "--clutter-weights", "2")[0], W, [0.5] * 2, [2] * 2
    )
    assert "--miss-weights: -1.0 is negative" in solve("2.5,3.5\n", "--miss-weights", "-1")[1]


def test_the_counts_of_a_list_of_pairs(solve, capsys):
    answer, err = solve(CASES / "edge-list.csv", "--track-count", "3")
    assert_solved(answer, np.vstack([W, [0, 0]]))
    assert "3 tracks, from --track-count, and 2 measurements, from the file's largest index" in err
    assert main(["solve", str(CASES / "edge-list.csv")]) == 0
    assert "2 tracks, from the file's largest index" in capsys.readouterr().out


def test_a_matrix_that_looks_like_pairs(solve):
    matrix = np.loadtxt(io.StringIO(PAIRS), delimiter=",")
    assert_solved(solve(PAIRS, "--no-edges")[0], matrix)
    assert_solved(solve("z0,z1,z2\n" + PAIRS)[0], matrix)


def test_a_header_in_a_remark(solve):
    assert_solved(solve("# track_id,z0,z1\n101,2.5,3.5\n205,1.25,4.5\n", "--labels")[0], W)
    assert solve("# miss z0\n2 3\n", "--layout", "miss_first")[0]["marginals"] == [pytest.approx([0.4, 0.6])]
    assert_solved(solve("# measurement weights\n2.5 3.5\n1.25 4.5\n")[0], W)


def test_the_hint_for_pairs_whose_weights_have_another_name(solve):
    content = npz(tracks=[0, 0], measurements=[0, 1], costs=[1, 2], track_count=1, measurement_count=2, scale="cost")
    assert "--variable tracks=tracks" in solve(content)[1]
    assert_solved(solve(content, "--variable", "costs", "--variable", "tracks=tracks")[0], np.exp([[-1, -2]]))


def test_costs_in_a_sheet(solve):
    assert_solved(solve("0.5,\nInf,-1.5\n", "--scale", "cost", "--empty-as-zero")[0], np.diag(np.exp([-0.5, 1.5])))


@pytest.mark.parametrize(
    "header",
    [
        *("mmsi,", "TrackID,", "Track #,", "icao24,", "object_id,", "uid,", "Unnamed: 0,id,", ",callsign,"),
        *("index,Name,", "track_uuid,", "id_track,", "tracklet,", "tail_number,", "serial,"),
    ],
)
def test_ids_under_usual_names(solve, header):
    numbers = ["0,", "1,"] if header.count(",") > 1 else ["", ""]
    answer, _ = solve(f"{header}z0,z1\n{numbers[0]}7,2.5,3.5\n{numbers[1]}3,1.25,4.5\n")
    assert_solved(answer, W)
    assert answer["track_ids"] == ["7", "3"]


def test_ids_that_passed_through_floats(solve):
    assert_solved(solve(",track_id,z0,z1\n0,101.0,2.5,3.5\n1,108.0,1.25,4.5\n")[0], W)


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        (PAIRS, [], "--edges or --no-edges"),
        ("a,p,2.5\nb,q,3.5\n", [], "--edges or --no-edges"),
        ("u,v,weight\n5,9,2.5\n", [], "--edges or --no-edges"),
        *((f"{header}\n{PAIRS}", [], "--edges or --no-edges") for header in ("i,j,v", "src,dst,w", "track,z,w")),
        *((f"{header}\n{NUMBERED}", [], "--edges or --no-edges") for header in (",u,v,w", ",0,1,2")),
        ('"Var1","Var2","Freq"\n"A","A",2.5\n"B","A",3.5\n', [], "--edges or --no-edges"),
        *(
            (f"track,measurement,{name}\n{PAIRS}", [], "give --scale cost")
            for name in ("nll", "neg_log_lik", "distance")
        ),
        ("# track,measurement,cost\n" + PAIRS, ["--edges"], "give --scale cost"),
        ("# track_id,z0,z1\n1.01e+02,2.5,3.5\n2.05e+02,1.5,4.5\n", [], "line 1, column 1: 'track_id' in a remark"),
        ("# miss z0 z1\n0.5 2.5 3.5\n", [], "give the file's --layout"),
        ("track,measurement,weight\nA,p,2.5\nA,miss,0.1\n", [], "line 3, column 2: 'miss' would be a measurement"),
        (mat(weights=W, miss_weights=sparse.csc_array([[1, 2]])), [], "save full(miss_weights)"),
        ("hull,z0,z1\n101,2.5,3.5\n", [], "--labels or --no-labels"),
        ("z0,z1,mmsi\n2.5,3.5,101\n", [], "move it to the front"),
        ("track,measurement\n0,1\n1,0\n", [], "no weights are left"),
        ("scan,track,measurement,weight\n1,0,0,2.5\n2,1,1,2.5\n", [], "'scan' has several values"),
        ("track,measurement,weight,cost\n0,0,2.5,1\n", [], "could each hold the weights"),
        (mat(weights=sparse.csc_array(W), scale=W), ["--scale", "log"], "rename that variable"),
        ("track,measurement,cost\n" + PAIRS, [], "give --scale cost"),
        ("track,measurement,weight\n" + PAIRS + "0,1,2\n", [], "line 6: repeats the pair of line 3"),
        ("track,measurement,weight\n0,0,-1\n", [], "line 2, column 3: -1.0 is negative"),
        ("track,measurement,weight\n0,-1,1\n", [], "line 2, column 2"),
        ("track,measurement,weight\n0,1,2.5\n0,0\n", [], "should hold a weight"),
        ("track,measurement,weight\n" + PAIRS, ["--track-count", "1"], "line 4, column 1"),
        ("1.5,Inf\n", [], "give --scale cost"),
        (b"MATLAB 7.3 MAT-file, Platform", [], '"-v7"'),
        (mat(W=W * 1j), [], "'W' is complex"),
        (mat(W=W), ["--variable", "V"], "it holds W"),
        (mat(W=W), ["--variable", "mis_weights=W"], "did you mean 'miss_weights'"),
        (mat(W=W), ["--header"], "leave out the flags for CSV"),
        (mat(C=W, miss_weights=[1, 1]), [], "--variable NAME"),
        (mat(costs=W), [], "give --scale cost"),
        (mat(requests=np.array([(1,), (2,)], [("weights", float)])), [], "array of structs"),
        (CASES / "detections.csv", [], "'frame,x,y' heads a list of detections"),
        (mat(weights=W, means=W), [], "holds both means and weights"),
        (npz(weights=np.array([[{}]])), [], "not safe to load"),
        ("1.5,2\n", ["--variable", "W"], "has no variables"),
        ("%%MatrixMarket matrix array real general\n1 1\n2,5\n", [], "decimal point"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n0 1 2.5\n", [], "counted from 1"),
        ("%%MatrixMarket matrix coordinate real general\n99999999999 2 1\n1 1 2.5\n", [], "ASSOCD_MAX_TRACKS"),
        (octave("matrix", {"rows": 2, "columns": 2}, "1 2\n"), [], "cut short"),
        (octave("permutation matrix", {"size": 2}, "2\n1\n"), [], "full("),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals(solve, content, flags, words):
    answer, err = solve(content, *flags)
    assert answer is None
    assert words in err


def read(name, max_values):
    with open_content(name, 1 << 20, max_values) as content:
        return read_source(content, Dialect(), (), {}, max_values, assocd.Limits())


def test_large_contents_are_refused_before_they_take_memory(path):
    zeros = np.zeros((2000, 2000))
    lying = bytearray(npz(weights=zeros))
    lying[(start := lying.rindex(b"PK\x01\x02") + 24) : start + 4] = (1000).to_bytes(4, "little")
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("weights.npy", written(np.save, zeros))
    huge = {"rows": 10**6, "columns": 10**6}
    for content in [
        mat(W=zeros),
        npz(weights=zeros),
        bytes(lying),
        packed.getvalue(),
        octave("diagonal matrix", huge, "1\n"),
        octave("sparse matrix", {"nnz": 10**12, **huge}, "1 1 1\n"),
        octave("double_range", {}, "1 1e300 1e-300\n"),
        "%%MatrixMarket matrix array real symmetric\n99999 99999\n1\n",
        "%%MatrixMarket matrix coordinate real general\n9 9 99999999999\n1 1 1\n",
    ]:
        name = path(content)
        tracemalloc.start()
        try:
            with pytest.raises(FileError):
                read(name, 1000)
            assert tracemalloc.get_traced_memory()[1] < 8 << 20
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("name", [*MATRICES, "struct"])
def test_a_damaged_file_is_read_or_refused(path, name):
    inner = {"weights": sparse.csc_array(W), "track_ids": np.array(["a", "b"], object), "miss_weights": [1, 2]}
    whole = MATRICES.get(name) or written(scipy_io.savemat, {"request": inner})
    rng, refused = np.random.default_rng(0), 0
    for _ in range(TRIALS):
        damaged = bytearray(whole[: rng.integers(len(whole))] if rng.random() < 0.1 else whole)
        for place in rng.integers(len(whole), size=2):
            damaged[place : place + 1] = rng.choice([0, 1, 5, 14, 45, 57, 127, 255], 1).astype(np.uint8).tobytes()
        try:
            read(path(bytes(damaged)), 1000)
        except assocd.AssocdError:
            refused += 1
    assert refused > TRIALS / 10
