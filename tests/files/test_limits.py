"""A file past a limit is refused without being read in full, and one at the limit is read."""

import tracemalloc

import pytest

import assocd
from assocd.files import cells, market, octave
from assocd.files.content import Content
from assocd.files.sources import read_source
from assocd.files.spreadsheets import Dialect

MOST = 20_000
LIMITS = assocd.Limits(max_tracks=MOST, max_measurements=MOST, max_pairs=3 * MOST)
SIDE = 300  # columns, of which 200 rows hold the most pairs

# Each is at a limit for an excess of 0.
TABLES = {
    "rows": lambda excess: "0.5,0\n" * (MOST + excess),
    "rows without a digit": lambda excess: (
        "0.5,0\n" * (MOST - 9) + ("0,0\n" if not excess else "inf,inf\n") * (9 + excess)
    ),
    "rows under a header": lambda excess: "Scan 7\n,a1,a2\n" + "".join(f"t{i},0.5,0\n" for i in range(MOST + excess)),
    "rows among remarks": lambda excess: "0.5;0\n\n# 1 more\n" * (MOST + excess),
    "rows with line breaks": lambda excess: "".join(f'"t\n{i}",0.5,0\n' for i in range(MOST + excess)),
    "list of pairs": lambda excess: (
        "track,measurement,weight\n" + "".join(f"{i % SIDE},{i // SIDE},0.5\n" for i in range(3 * MOST + excess))
    ),
    "weights": lambda excess: ("0.5," * SIDE + "0.0e-12\n") * (200 + excess),
    "weights with decimal commas": lambda excess: ("0,05;" * SIDE + "0,0\n") * (200 + excess),
    "weights beside ids": lambda excess: "".join(
        ["id", *(f" z{j}" for j in range(SIDE)), *(f"\n{i + 1}" + " 1.5" * SIDE for i in range(200 + excess))]
    ),
    "columns": lambda excess: "0.5,2.5," * (MOST // 2 * (1 + 9 * excess)),
}


def read(text, kind="csv", **options):
    return read_source(Content(kind, text.encode()), Dialect(), (), options, 10**8, LIMITS).fields


@pytest.mark.parametrize("name", TABLES)
def test_a_table(monkeypatch, name):
    assert assocd.solve(**read(TABLES[name](0)), method="bp", max_iterations=1, limits=LIMITS).iterations == 1
    split, lengths = cells._split, []
    monkeypatch.setattr(
        cells, "_split", lambda text, *rest, **more: lengths.append(len(text)) or split(text, *rest, **more)
    )
    with pytest.raises(assocd.TooLargeError, match=r"ASSOCD_MAX_(TRACKS|PAIRS|MEASUREMENTS)"):
        read(text := TABLES[name](1))
    assert max(lengths, default=0) < len(text) / 2


@pytest.mark.parametrize(("scale", "nothing"), [("cost", "1e300"), ("cost", "Inf"), ("log", "-1e300"), ("log", "-inf")])
def test_a_weight_of_0_on_another_scale_is_not_counted(scale, nothing):
    assert read(("0," * SIDE + f"{nothing}\n") * 200, scale=scale)["weights"].shape == (200, SIDE + 1)
    with pytest.raises(assocd.TooLargeError, match="ASSOCD_MAX_PAIRS"):
        read(("0," * SIDE + f"{nothing}\n") * 201, scale=scale)


def test_empty_rows_at_the_end_are_not_split():
    assert cells.without_empty_end("0.5,,\n\n" + ",,\n" * 10**6) == "0.5,,\n\n,,\n"


def test_misses_and_clutter_are_no_pairs():
    assert read(("0.5," * SIDE + "2\n") * 200, layout="miss_last")["weights"].shape == (200, SIDE + 1)
    assert read(("0.5," * SIDE + "2\n") * 201, layout="jpda_events")["weights"].shape == (201, SIDE + 1)
    assert read("0.5,2\n" * (MOST + 1), layout="jpda_events")["weights"].shape == (MOST + 1, 2)


def test_short_rows_are_refused_in_a_few_copies_of_their_bytes():
    text = "1;2\n" * (4 << 20)
    tracemalloc.start()
    try:
        with pytest.raises(assocd.TooLargeError, match="ASSOCD_MAX_TRACKS"):
            read(text)
        assert tracemalloc.get_traced_memory()[1] < 4 * len(text)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("market", f"%%MatrixMarket matrix coordinate real general\n% a remark\n999 999 {3 * MOST + 1}\n1 1 1\n"),
        ("market", f"%%MatrixMarket matrix coordinate real general\n{MOST + 1} 9 1\n1 1 1\n"),
        ("market", f"%%MatrixMarket matrix array real general\n201 {SIDE}\n" + "0.5\n" * (201 * SIDE)),
        ("octave", f"# name: W\n# type: sparse matrix\n# nnz: {3 * MOST + 1}\n# rows: 999\n# columns: 999\n1 1 1\n"),
    ],
    ids=["pairs", "tracks", "dense", "octave"],
)
def test_a_header_is_enough(monkeypatch, kind, text):
    for module in (market, octave):
        monkeypatch.delattr(module, "parse_numbers")
    with pytest.raises(assocd.TooLargeError, match=r"ASSOCD_MAX_(TRACKS|PAIRS)"):
        read(text, kind)
