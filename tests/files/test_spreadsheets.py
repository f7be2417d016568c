import io
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from assocd.files.content import FileError
from assocd.files.spreadsheets import Dialect, read_sheet

WEIGHTS = [[0.5, 1250.25, 0], [2, 3e-7, 4.5]]
IDS = {"track_ids": ["Å", "B"], "measurement_ids": ["x", "y", "z"]}
NAMED = "track,x,y,z\nÅ,0.5,1250.25,0\nB,2,3e-7,4.5\n"


def read(text, layout="pairs", scale="linear", **dialect):
    fields = read_sheet(text.encode() if isinstance(text, str) else text, Dialect(**dialect), layout, scale).fields
    return fields | {"weights": fields["weights"].tolist()}


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1250.25,0\n2,3e-7,4.5",
        "0.5, 1250.25, 0\r\n2, 3E-07, 4.5\r\n\x1a",
        "0.5,1250.25,0\r2,3D-7,+4.5\r",
        "0,5;1250,25;0\n2;3,0E-07;4,5\n",
        "0,5;1.250,25;0\n2;3e\u22127;4,5\n",
        "0,5\t1\xa0250,25\t0\n2\t3e-7\t4,5\n",
        "0.5|1'250.25|0\n2|3e-7|4.5\n",
        "   .5  1250.25\t0\n   2.  3e-7  4.5\n",
        "0,5 1250,25 0\n2 3e-7 4,5\n",
        '"0.5" , "1,250.25","0"\n"2","3e-7","4.5"\n',
        '"0,5","1250,25",0\n2,3e-7,"4,5"\n',
        "sep=:\n0.5:1250.25:0\n2:3e-7:4.5\n",
        "\n,,,,\n,0.5,1250.25,0,,\n,,,,\n\n,2,3e-7,4.5,,\n,,,,\n",
        "Weights; scan 5,,\n\n0.5,1250.25,0\n2,3e-7,4.5\n",
        "Scan 5, radar A, north, dawn\n0.5,1250.25,0\n2,3e-7,4.5\n",
        "# 1,2,3\n0.5,1250.25,0\n% remark\n2,3e-7,4.5\n# end\n",
        "Gewichte für heute\n0,5;1250,25;0\n2;3e-7;4,5\n".encode("cp1252"),
    ],
)
def test_plain_matrix(text):
    assert read(text) == {"weights": WEIGHTS}


@pytest.mark.parametrize(
    "text",
    [
        *(NAMED.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        NAMED.replace("track", ""),
        NAMED.replace("track,", ""),
        NAMED.replace(",", " "),
        NAMED.replace("track", " ").replace(",", "  "),
        NAMED.replace(",", ";").replace(".", ","),
        "Report\nScan,12\n\n" + NAMED,
    ],
)
def test_header_and_labels(text):
    assert read(text) == {"weights": WEIGHTS, **IDS}


@pytest.mark.parametrize(
    ("layout", "text", "shape"),
    [
        ("pairs", ",x,y\na,1.5,2\nb,3,4", (2, 2)),
        ("miss_first", ",miss,x,y\na,1,1.5,2\nb,1,3,4", (2, 3)),
        ("miss_last", ",x,y,none of these\na,1.5,2,1\nb,3,4,1", (2, 3)),
        ("miss_diagonal", ",x,y,miss,miss\na,1.5,2,1,0\nb,3,4,0,1", (2, 4)),
        ("jpda_events", ",clutter,a,b\nmiss,,1,1\nx,1,1.5,3\ny,1,2,4", (3, 3)),
    ],
)
def test_ids_follow_the_layout(layout, text, shape):
    fields = read(text, layout)
    assert (fields["track_ids"], fields["measurement_ids"]) == (["a", "b"], ["x", "y"])
    assert np.shape(fields["weights"]) == shape


def test_pandas_numbers_are_ids():
    expected = {"weights": [[5, 6], [7, 8]], "track_ids": ["0", "1"], "measurement_ids": ["0", "1"]}
    assert read(",0,1\n0,5,6\n1,7,8\n") == expected
    assert read("Unnamed: 0,0,1\n0,5,6\n1,7,8\n") == expected


def test_the_unused_corner_may_be_empty():
    assert read(",1,2\n3,4,5\n4,6,7\n", "jpda_events") == {"weights": [[0, 1, 2], [3, 4, 5], [4, 6, 7]]}


@pytest.mark.parametrize("word", ["-Inf", "-inf", "-INFINITY", "\u2212\u221e", "-1.#INF"])
def test_minus_infinity(word):
    assert read(f"{word},\u22121.5\n", scale="log") == {"weights": [[-math.inf, -1.5]]}


@pytest.mark.parametrize(
    ("text", "message", "flags", "weights"),
    [
        ("1,234;5\n6;7\n", "line 1, column 1: '1,234' .* --decimal", {"decimal": "point"}, [[1234, 5], [6, 7]]),
        ("9;1.234\n6;7\n", "line 1, column 2: '1.234' .* --decimal", {"decimal": "comma"}, [[9, 1234], [6, 7]]),
        ("0,5\n2,25\n", "line 1, column 1: '0,5' .* --decimal comma", {"decimal": "comma"}, [[0.5], [2.25]]),
        ("4,5\n2,25\n", "line 1, column 1: '4,5' .* --separator comma", {"separator": ","}, [[4, 5], [2, 25]]),
        ("z\n3\n2,25\n", "line 3, column 1: '2,25' .* --decimal comma", {"decimal": "comma"}, [[3], [2.25]]),
        ("a 0,5\nb 2,5\n", "line 1, column 2: '0,5' .* --decimal comma", {"decimal": "comma"}, [[0.5], [2.5]]),
        (
            "1.5,2\n\n,4\n",
            "line 3, column 1: the empty .* --empty-as-zero",
            {"empty_as_zero": True},
            [[1.5, 2], [0, 4]],
        ),
        ("x,y\n1.5,\n", "line 2, column 2: the empty .* --empty-as-zero", {"empty_as_zero": True}, [[1.5, 0]]),
        ("0,1,2\n5,6,7\n", "line 1, column 1: '0' .* --no-header", {"header": True}, [[5, 6, 7]]),
        ("17,40\n0.5,2\n", "line 1, column 1: '17' .* --no-header", {"header": False}, [[17, 40], [0.5, 2]]),
        ("1,0.5\n2,0.3\n", "line 1, column 1: '1' .* --no-labels", {"labels": True}, [[0.5], [0.3]]),
        ("7,0.5\n3,0.3\n9,2\n", "column 1: '7' .* --no-labels", {"labels": False}, [[7, 0.5], [3, 0.3], [9, 2]]),
        ("a,0.5\n12,0.3\n", "line 1, column 1: 'a' .* --labels", {"labels": True}, [[0.5], [0.3]]),
        ("x,y\n1,0.5,2\n2,0.3,4\n", "line 1: 'x' .* --labels", {"labels": True}, [[0.5, 2], [0.3, 4]]),
        (NAMED.encode("cp1252"), r"line 2, column 1: '\\xc5' .* --encoding", {"encoding": "cp1252"}, WEIGHTS),
    ],
)
def test_an_ambiguous_file_is_refused_until_a_flag_settles_it(text, message, flags, weights):
    with pytest.raises(FileError, match=message):
        read(text)
    assert read(text, **flags)["weights"] == weights


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,x,3\n4,5,6\n", "line 1, column 2: 'x' is not a number"),
        ("#DIV/0!,#N/A\n4.5,5\n", "line 1, column 1: '#DIV/0!' is not a number"),
        ("NA,1.5\nNA,5\n", "line 1, column 1: 'NA' is not a number"),
        ("title\n\n1.5,2,3\n4,5\n", "line 4: ends at column 2"),
        ("1.5;2\n3;4,5\n", "line 2, column 2: '4,5' has a decimal comma, but '1.5' at line 1"),
        ("1.5,1e-400\n", "line 1, column 2: '1e-400' is too small"),
        ('1.5,"2"3\n', "line 1: .* quotes"),
        ("miss,x\n0.1,2\n", "'miss' would be a measurement in layout pairs"),
        ("a,1.5\nTotal,1.5\n", "'Total' would be a track"),
        ("track,miss,plot 1\n", "holds no numbers"),
        ("x,y\n,1.5\n,2.5\n", "line 2, column 1: the empty cell"),
        ("x,y\nm,s\n1.5,2\n", "line 1 and line 2 could each be the header"),
        ("x,y\n", "holds no numbers"),
        (b"\x01\x02\x03\x04\x05", "is binary"),
    ],
)
def test_a_fault_is_named_at_its_place(text, message):
    with pytest.raises(FileError, match=message):
        read(text)


@pytest.mark.parametrize("text", ["1.5,2\n,\n3,4\n", "1.5,2,\n3,4,\n", ",1.5,2\n,3,4\n"])
def test_a_blank_row_or_column_is_ambiguous_where_empty_cells_are_weights(text):
    with pytest.raises(FileError, match="all empty"):
        read(text, empty_as_zero=True)


def test_an_empty_cell_on_the_log_scale_is_minus_infinity():
    assert read("-1.5,,2\n", scale="log", empty_as_zero=True) == {"weights": [[-1.5, -math.inf, 2]]}


@given(
    st.integers(1, 4).flatmap(
        lambda width: st.lists(st.lists(st.floats(allow_nan=False), min_size=width, max_size=width), min_size=1)
    ),
    st.sampled_from(",;\t "),
)
def test_what_numpy_saves_comes_back(matrix, separator):
    saved = io.StringIO()
    np.savetxt(saved, matrix, delimiter=separator)
    assert read(saved.getvalue()) == {"weights": matrix}


@given(
    st.lists(st.sampled_from([*'012,,,;.\n\n\n "-\ta', "0.5", "miss", "id"]), max_size=14).map("".join),
    st.sampled_from(["pairs", "miss_last", "miss_diagonal", "jpda_events"]),
    st.fixed_dictionaries(dict.fromkeys(["header", "labels", "empty_as_zero"], st.none() | st.booleans())),
)
def test_any_text_gives_a_matrix_or_a_file_error(text, layout, flags):
    try:
        fields = read(text, layout, **flags)
    except FileError:
        return
    assert min(np.shape(fields["weights"])) > 0
