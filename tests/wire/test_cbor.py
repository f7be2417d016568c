"""A body in CBOR gets the answer of its JSON. The bodies are written here, from the RFCs, and not by assocd."""

import gzip
import json
import struct
import subprocess
import sys
from contextlib import suppress
from functools import partial

import cbor2
import numpy as np
import pytest
from cbor2 import CBORTag
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from assocd.core.budget import Budget
from assocd.core.errors import AssocdError, InvalidJsonError, InvalidProblemError, TooLargeError
from assocd.pipeline.jobs import Job
from assocd.pipeline.routes import BATCH, SOLVE
from assocd.wire import cbor, chunks
from assocd.wire.limits import RequestLimits
from tests.problems import FORMS, plain, with_arrays_as

DTYPES = [order + code for order in "<>" for code in ("u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8")]
WEIGHTS = b"\xa1\x67weights"


def typed(array, order="C"):
    """RFC 8746, section 2.1: the tag's bits are 010, float, signed, little-endian, and two for the length."""
    kind, size = array.dtype.kind, array.itemsize
    little = size > 1 and array.dtype.byteorder != ">"
    tag = 64 + 16 * (kind == "f") + 8 * (kind == "i") + 4 * little + size.bit_length() - 1 - (kind == "f")
    flat = CBORTag(tag, array.tobytes(order))
    return flat if array.ndim == 1 else CBORTag(40 if order == "C" else 1040, [array.shape, flat])


def untyped(tag, _immutable=False):
    if tag.tag == 40:
        return np.reshape(tag.value[1], tag.value[0]).tolist()
    return np.frombuffer(tag.value, {86: "<f8", 78: "<i4"}[tag.tag]).tolist()


def reply(body, route=SOLVE, as_cbor=False, **limits):
    body = body if isinstance(body, bytes) else cbor2.dumps(body)
    return Job(body, route, RequestLimits(**limits), as_cbor).run(Budget(RequestLimits(**limits)))


def as_json(problem):
    return json.dumps(plain(problem)).encode()


def outcome(body):
    try:
        return reply(body)
    except AssocdError as error:
        return type(error), error.detail, error.errors


def parse(body):
    return cbor.parse(body, RequestLimits(), Budget(RequestLimits()))


STYLES = {
    "plain": np.ndarray.tolist,
    "by rows": typed,
    "by columns": partial(typed, order="F"),
    "big-endian doubles": lambda array: typed(array.astype(">f8")),
    "typed rows": lambda array: typed(array) if array.ndim == 1 else [typed(row) for row in array],
    "plain entries": lambda array: CBORTag(1040, [array.shape, CBORTag(41, array.ravel("F").tolist())]),
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_in_every_style(form, style):
    problem, expected = with_arrays_as(STYLES[style], FORMS[form]), reply(as_json(FORMS[form]))
    assert reply(problem) == expected
    assert reply(gzip.compress(cbor2.dumps(CBORTag(55799, problem), indefinite_containers=True))) == expected
    assert reply({"problems": [problem]}, BATCH) == b'{"results":[{"result":%b}]}' % expected


@pytest.mark.parametrize("size", [1, 4, 50_000])
def test_an_answer_holds_what_its_json_holds(monkeypatch, size):
    monkeypatch.setattr(chunks, "_VALUES", size)
    body = as_json({"problems": [*FORMS.values(), {"weights": [[-1]]}, {"weights": [[], []]}, {"weights": []}]})
    answer = cbor2.loads(reply(body, BATCH, as_cbor=True), tag_hook=untyped)
    assert answer == json.loads(reply(body, BATCH))


def test_the_examples_of_rfc_8746():
    expected = [[2, 4, 8], [4, 16, 256]]
    assert parse(bytes.fromhex("d82882820203d8414c000200040008000400100100")).tolist() == expected
    assert parse(bytes.fromhex("d82882820203860204080410190100")) == expected
    assert parse(bytes.fromhex("d9041082820203860204041008190100")) == expected


def test_sets_of_one_size_may_be_a_matrix():
    part = {"tracks": [0, 0, 1], "measurements": np.array([[0, 1], [2, 3], [1, 2]], "u1"), "weights": [1, 2, 3]}
    problem = {"hypotheses": part, "miss_weights": [1, 1], "measurement_count": 4}
    assert reply(with_arrays_as(partial(typed, order="F"), problem)) == reply(as_json(problem))


def test_a_long_typed_array_may_come_in_chunks():
    numbers = np.arange(400.0)
    chunks = b"\xd8\x56\x5f%b%b\xff" % (cbor2.dumps(numbers[:200].tobytes()), cbor2.dumps(numbers[200:].tobytes()))
    whole = cbor2.dumps(typed(numbers))
    assert [part.tolist() for part in parse(b"\x83" + whole + chunks + whole)] == [numbers.tolist()] * 3


@settings(max_examples=150)
@given(
    st.sampled_from(DTYPES).flatmap(lambda dtype: arrays.arrays(dtype, arrays.array_shapes(max_dims=3, max_side=14))),
    st.sampled_from("CF"),
)
def test_any_array_is_read_exactly(array, order):
    np.testing.assert_array_equal(parse(cbor2.dumps([typed(array, order)] * 2))[1], array)


@settings(max_examples=300)
@given(
    st.sampled_from(["weights", "miss_weights", "track_ids", "tolerance", "layout", "edges", "track_count"]),
    st.sampled_from(["<f8", ">i2"]).flatmap(
        lambda dtype: arrays.arrays(dtype, arrays.array_shapes(max_dims=3, max_side=2))
    ),
)
def test_any_array_in_any_field_is_judged_as_its_json_is(field, array):
    problem = {"weights": np.ones((2, 2)), field: array}
    assert outcome(cbor2.dumps(with_arrays_as(typed, problem))) == outcome(as_json(problem))


DOUBLES = CBORTag(86, struct.pack("<2d", 1, 2))


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (WEIGHTS + b"\x81\x82\x01", "cut short"),
        (WEIGHTS + b"\x9b" + b"\x7f" * 8, "cut short"),
        (WEIGHTS + b"\xd8\x56\x5b" + b"\x7f" * 8 + bytes(2_000), "length at byte 11"),
        (WEIGHTS + b"\x80\x00", "more bytes follow"),
        (WEIGHTS + cbor2.dumps(typed(np.ones((20, 20)))) + b"\x1c" * 9, "more bytes follow"),
        (WEIGHTS + b"\x81" * 100_000, "nested too deeply"),
        (WEIGHTS + b"\xd8\x29" * 100_000, "nested too deeply"),
        (WEIGHTS + b"\x61\xff", "text string"),
        (b"\xa1\x01\x01", "key must be a text"),
        ({"weights": CBORTag(86, bytes(15))}, "15 bytes, not a multiple of 8"),
        ({"weights": CBORTag(86, [1])}, "byte string"),
        ({"weights": CBORTag(40, [[2, 2], DOUBLES])}, "2 x 2, but has 2 entries"),
        *(({"weights": CBORTag(40, [shape, DOUBLES])}, "sizes") for shape in ([-1, -2], [1.0, 2], [], [True, 2], 2)),
        ({"weights": [[CBORTag(2, b"\xff" * 200)]]}, "128 bytes"),
        ({"weights": [[CBORTag(2, b"\xff" * 2_000)]]}, "128 bytes"),
        *(
            ({"weights": CBORTag(tag, "a")}, f"tag {tag} has")
            for tag in (0, 4, 25, 28, 29, 30, 35, 36, 76, 87, 256, 258)
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(body, words):
    with pytest.raises(InvalidJsonError, match=f"CBOR.*{words}"):
        reply(body)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"\xa2\x67weights\x80\x67weights\x80", "'weights' is given twice"),
        ({"weights": bytes(16)}, "give a typed array its tag"),
        ({"weights": [[1]], "track_ids": [b"a"]}, "/track_ids/0.*byte string"),
        ({"weights": [[cbor2.CBORSimpleValue(5)]]}, "/weights/0/0: must be a number"),
        ({b"weights": [[1]]}, "unknown field"),
        ([[1, 2]], "a problem is an object"),
    ],
)
def test_what_is_no_problem_is_named(body, words):
    with pytest.raises(InvalidProblemError, match=words):
        reply(body)


@pytest.mark.parametrize("style", ["plain", "by rows"])
def test_values_are_counted_as_in_json(style):
    problem = {"weights": np.ones((300, 1), "u1")}
    for body in (as_json(problem), with_arrays_as(STYLES[style], problem)):
        assert reply(body, max_body_values=920)
        with pytest.raises(TooLargeError, match="ASSOCD_MAX_BODY_VALUES"):
            reply(body, max_body_values=600)


@pytest.mark.parametrize("shape", [[2**40, 0], [0, 2**64 - 1], [0, 2**20, 2**20, 2**20, 2**20]])
def test_an_empty_matrix_cannot_be_of_any_size(shape):
    with pytest.raises(TooLargeError):
        reply({"weights": CBORTag(40, [shape, []])})


def fuzz(count):
    """Damaged requests, each of which must be answered or refused. Returns how many were answered."""
    random, answered = np.random.default_rng(0), 0
    seeds = [*FORMS.values(), {"weights": np.eye(12)}]
    bodies = [cbor2.dumps(with_arrays_as(style, problem)) for problem in seeds for style in STYLES.values()]
    bodies += [b"\xa1\x68problems\x81" + body for body in bodies]
    lies = [bytes([head]) + b"\x7f" * size for head, size in ((0x5A, 4), (0x7B, 8), (0x9A, 4), (0xBB, 8), (0x1B, 8))]
    scraps = [*lies, b"\x9a\x7f\xff\xff\xff" * 30, b"\x81" * 50, b"\x5f", b"\xff", b"\xf7", b"\xd8\x28", b"\x41a", b""]
    for _ in range(count):
        body = bytearray(bodies[random.integers(len(bodies))])
        route = BATCH if body.startswith(b"\xa1\x68problems") else SOLVE
        for _ in range(random.integers(1, 3)):
            at, harm = random.integers(len(body)), random.integers(8)
            if harm == 0:
                del body[at + 1 :]
            elif harm < 3:
                body[at : at + random.integers(2)] = scraps[random.integers(len(scraps))] or b"\x00"
            else:
                body[at] = random.integers(256)
        with suppress(AssocdError):
            json.loads(reply(bytes(body), route, max_operations=10**7))
            answered += 1
    return answered


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_damaged_and_hostile_bodies_under_a_cap_on_memory():
    program = r"""
import resource, psutil, pytest
from tests.wire.test_cbor import *
for problem in FORMS.values():
    reply(as_json(problem))
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + (400 << 20),) * 2)
assert 300 < fuzz(4_000) < 2_000
for item in (b"\x80", b"\xa0", b"\x81", b"\x5f", b"\xd8\x56\x40"):
    with pytest.raises(TooLargeError):
        reply(WEIGHTS + b"\x9f" + item * 20_000_000, max_body_values=1_000_000)
"""
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True, timeout=600)


def run(document, route=SOLVE, limits=None, budget=None):
    limits = limits or RequestLimits()
    return Job(cbor2.dumps(document), route, limits).run(budget or Budget(limits))


def test_undefined_counts_as_null():
    scene = plain(FORMS["multisensor"])
    sensors = [each | {"periods": cbor2.undefined} for each in scene["multisensor"]["sensors"]]
    absent = {
        "method": cbor2.undefined,
        "weights": cbor2.undefined,
        "multisensor": scene["multisensor"] | {"sensors": sensors},
    }
    assert run(scene | absent) == run(scene)
    assert run({"problems": [scene | absent], "time_limit_ms": cbor2.undefined}, BATCH) == run(
        {"problems": [scene]}, BATCH
    )
    with pytest.raises(InvalidProblemError, match="/weights/0/1: is null"):
        run({"weights": [[1, cbor2.undefined]]})


@pytest.mark.parametrize(
    "problem",
    [
        lambda null: null,
        lambda null: [null],
        lambda null: CBORTag(259, {"weights": [[null, 1], [1, 2]], "layout": "jpda_events"}),
        lambda null: {"weights": CBORTag(40, [[2, 2], [null, 1, 1, 2]]), "layout": "jpda_events"},
    ],
)
def test_undefined_counts_as_null_in_a_list(problem):
    assert run({"problems": [problem(cbor2.undefined)]}, BATCH) == run({"problems": [problem(None)]}, BATCH)


def test_what_cbor_x_writes():
    assert run(CBORTag(259, {"weights": [[1]]})) == run({"weights": [[1]]})
    with pytest.raises(InvalidJsonError, match="useRecords: false"):
        run(CBORTag(57343, [57344, ["weights"], [[1]]]))


MANY = 70_000


@pytest.mark.parametrize(
    ("document", "setting"),
    [
        ({"weights": [typed(np.ones(1))] * (MANY + 1)}, "TRACKS"),
        ({"layout": "jpda_events", "weights": [[1]] * (MANY + 2)}, "TRACKS"),
        ({"weights": [[1] * (3 * MANY + 1)]}, "MEASUREMENTS"),
        ({"edges": {"weights": [1] * (3 * MANY + 1)}}, "PAIRS"),
        ({"weights": [[1]], "measurement_ids": ["a"] * (MANY + 1)}, "MEASUREMENTS"),
        ({"problems": [{"weights": [[0] * 10 * MANY]}]}, "BODY_VALUES"),
    ],
    ids=["typed rows", "rows", "row", "edges", "ids", "values"],
)
def test_a_list_past_a_limit_is_refused_by_its_head(monkeypatch, document, setting):
    sizes = {"max_tracks": MANY, "max_measurements": MANY, "max_hypotheses": MANY, "max_pairs": 3 * MANY}
    limits = RequestLimits(**sizes, max_body_values=10 * MANY)
    with pytest.raises(TooLargeError, match=f"ASSOCD_MAX_{setting}"):
        cbor.parse(cbor2.dumps(document), limits, Budget(limits, 100_000))  # which pays for few items


def test_a_list_at_a_limit_is_read():
    limits = RequestLimits(max_tracks=MANY, max_measurements=MANY)
    for document in ({"weights": [[1]] * MANY}, {"weights": [[1, 1]] * (MANY + 1), "layout": "jpda_events"}):
        assert json.loads(run(document, limits=limits))["exact"]
    results = json.loads(run({"problems": [{"weights": [[1]] * (MANY + 1)}, {"weights": [[1]]}]}, BATCH, limits))[
        "results"
    ]
    assert (results[0]["error"]["code"], results[1]["result"]["exact"]) == ("too_large", True)
