import gzip
import io
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.lib import format as npy

from assocd.files.content import FileError, open_content
from assocd.files.npy import read_npy

LINE = b'{"weights": [[1]]}'


@pytest.fixture
def read(tmp_path):
    def read(body, name="file", max_bytes=1000):
        (tmp_path / name).write_bytes(body)
        with open_content(str(tmp_path / name), max_bytes, 100) as content:
            return content._replace(lines=list(content.lines))

    return read


def saved(array, **options):
    stream = io.BytesIO()
    np.save(stream, array, **options)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("body", "kind"),
    [
        (LINE + b"\n\n", "json"),
        (LINE.decode().encode("utf-16"), "json"),
        (b'{"problems": [\n' + LINE + b"\n]}", "json"),
        (b"[\n" + LINE + b"\n]", "json"),
        (b'{"weights":\n [[1]', "json"),
        (LINE + b"\n" + LINE, "lines"),
        (b'{"weights": [[\n' + LINE, "lines"),
        (b"starting up\n" + LINE, "lines"),
        (b"1.5,2\n", "csv"),
        (b"[scan]\n1.5,2\n", "csv"),
        (saved(np.eye(2)), "npy"),
    ],
)
def test_content_tells_the_kind(read, pack, body, kind):
    assert read(pack(body), "misnamed.csv").kind == kind


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_lines_keep_their_numbers(read, encoding, end):
    text = end.join(["", LINE.decode(), " ", LINE.decode(), "bad", ""])
    assert read(text.encode(encoding)).lines == [(2, LINE), (4, LINE), (5, b"bad")]


def test_the_size_limit_is_for_each_line(read):
    lines = read(b"\n".join([LINE, LINE, b"x" * 500, *[LINE] * 20]), max_bytes=50).lines
    assert [number for number, line in lines if line == LINE] == [1, 2, *range(4, 24)]
    assert len(lines[2][1]) == 51


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n", "is empty"),
        (b"PK\x03\x04\x14\x00", r"\.xlsx.*save the sheet as CSV"),
        (b"MATLAB 5.0 MAT-file, Platform", "writematrix"),
        (pickle.dumps([[1.0]]), "pickle"),
        (gzip.compress(LINE)[:-5], "cut short"),
        (gzip.compress(b"1," * 2_000_000), "ASSOCD_MAX_BODY_BYTES"),
    ],
    ids=range(7),
)
def test_other_files_are_refused_with_a_hint(read, body, message):
    with pytest.raises(FileError, match=message):
        read(body)


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "i2", "u1"])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_real_type_and_order(dtype, order):
    assert read_npy(saved(np.array([[1, 2, 3], [4, 5, 6]], dtype, order=order)), 6).tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (saved(np.array([[{}]]), allow_pickle=True), "Python objects"),
        (saved(np.eye(2) * 1j), "complex128"),
        (saved(np.ones(3)), "reshape"),
        (saved(np.eye(2)) * 2, "several arrays"),
        (saved(np.eye(2))[:30], "header is damaged"),
        (saved(np.eye(11)), "ASSOCD_MAX_BODY_VALUES"),
    ],
    ids=range(6),
)
def test_npy_refusals(body, message):
    with pytest.raises(FileError, match=message):
        read_npy(body, 100)


def test_a_lying_npy_header_takes_no_memory():
    stream = io.BytesIO()
    npy.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10_000, 10_000)})
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match="cut short"):
            read_npy(stream.getvalue() + bytes(8), 10**9)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()
