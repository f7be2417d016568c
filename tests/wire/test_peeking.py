import json

import cbor2
import pytest

from assocd.pipeline.routes import BATCH, SOLVE

SMALL, TIMED = {"weights": [[1, 2]]}, {"weights": [[1, 2]], "time_limit_ms": 7}
ENCODERS = [
    lambda document: json.dumps(document).encode(),
    lambda document: json.dumps(document, indent=2).encode(),
    cbor2.dumps,
    lambda document: cbor2.dumps(document, canonical=True),
]


def peek(chunks, document):
    return (BATCH if "problems" in document else SOLVE).decoder.peek_limit(chunks)


@pytest.mark.parametrize("encode", ENCODERS)
@pytest.mark.parametrize("limit", [2, 24, 300, 70_000, 2.5, 0.1, 1e-7])
@pytest.mark.parametrize("columns", [1, 200_000])
def test_a_limit_is_found_at_either_end(encode, limit, columns):
    problem, given = {"weights": [[0.1] * columns]}, {"time_limit_ms": limit}
    for rest in (problem, {"problems": [TIMED, problem, TIMED]}):
        for body in (encode(given | rest), encode(rest | given)):
            for size in (len(body), 50_001, 7 * columns):
                chunks = [body[start : start + size] for start in range(0, len(body), size)]
                assert peek(chunks, rest) == limit


@pytest.mark.parametrize("encode", ENCODERS)
@pytest.mark.parametrize(
    "document",
    [
        SMALL,
        SMALL | {"time_limit_ms": None},
        SMALL | {"time_limit_ms": 0},
        SMALL | {"time_limit_ms": -5},
        SMALL | {"track_ids": ['"time_limit_ms":5'], "measurement_ids": ["time_limit_ms", "5"]},
        {"problems": [TIMED]},
        {"problems": [SMALL, TIMED]},
    ],
)
def test_nothing_else_is_taken_for_one(encode, document):
    assert peek([encode(document)], document) is None
