import gzip
import json
import math
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.browser.driving import Inspector
from tests.references import enumerate_marginals
from tests.servers import KEY

PAIRS, MISS, CLUTTER = np.array([[4, 1, 0], [2, 3, 0.5]]), np.array([0.5, 0.25]), np.array([1, 2, 0.1])
EXPECTED = enumerate_marginals(PAIRS, MISS, CLUTTER)
OWN = {"miss_weights": MISS.tolist(), "clutter_weights": CLUTTER.tolist()}
PLAIN = {"weights": PAIRS.tolist(), **OWN}
ONE_SENSOR = '{"multisensor": {"means": [[0]], "covariances": [[[1]]], "sensors": %s}}'


def with_misses(layout, *columns):
    return {"layout": layout, "weights": np.column_stack(columns).tolist(), "clutter_weights": CLUTTER.tolist()}


FORMS = {
    "pairs": PLAIN,
    "miss_first": with_misses("miss_first", MISS, PAIRS),
    "another spelling": with_misses(["MissFirst"], MISS, PAIRS),
    "miss_last": with_misses("miss_last", PAIRS, MISS),
    "miss_diagonal": with_misses("miss_diagonal", PAIRS, np.diag(MISS)),
    "jpda_events": {"layout": "jpda_events", "weights": [[0, *MISS], *np.column_stack([CLUTTER, PAIRS.T]).tolist()]},
    "edges": {"edges": {"tracks": [1, 0, 1, 0, 1], "measurements": [2, 1, 0, 0, 1], "weights": [0.5, 1, 2, 4, 3]}}
    | OWN,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_draws_the_same_right_marginals(inspector, form):
    inspector.solve(FORMS[form])
    inspector.assert_shows(EXPECTED)


@pytest.mark.parametrize("width", [1440, 360])
def test_every_example_solves_and_fits_the_window(visit, server, width):
    inspector = Inspector(visit(server.url, viewport={"width": width, "height": 800}))
    titles = inspector.page.locator("#example option:not([hidden])").all_text_contents()
    assert len(titles) >= 4
    for title in titles:
        inspector.choose("Example", title)
        expect(inspector.errors).to_be_hidden()
        *tracks, clutter = inspector.cells()
        assert np.sum(tracks, axis=0)[:-1] + clutter == pytest.approx(1, abs=0.05)
        if "sensors" not in title:  # where a track can take several measurements
            assert np.sum(tracks, axis=1) == pytest.approx(1)
        assert inspector.page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_methods_are_the_servers(inspector, http):
    offered = inspector.page.locator("#rival option").all_text_contents()
    assert offered[1:] == http.get("/v1/info").json()["methods"]


def test_two_methods_side_by_side(inspector):
    inspector.solve({"method": "mcmc", "weights": [[1e6, 9e5], [9e5, 1e6]]})
    inspector.choose("Method", "exact")
    inspector.choose("Compare with", "bp")
    exact = enumerate_marginals([[1e6, 9e5], [9e5, 1e6]])
    inspector.assert_shows(exact)
    bp = np.array(inspector.cells(1)[:2])[:, :2]
    assert bp[0, 0] > 0.999
    expect(inspector.page.locator("#difference strong")).to_have_text(f"{np.abs(bp - exact.pairs).max():.3f}")
    summary = inspector.page.get_by_role("article", name="bp").locator(".summary")
    expect(summary).to_contain_text("approximate")
    expect(summary).to_contain_text("not from the exact answer")
    expect(summary).not_to_contain_text("not converged")


def test_one_method_may_fail_alone(inspector):
    inspector.solve(PLAIN)
    inspector.choose("Compare with", "lmipda")
    expect(inspector.errors).to_contain_text("lmipda_detection_probability")
    inspector.assert_shows(EXPECTED)
    expect(inspector.page.locator("#difference")).to_have_count(0)


def test_the_answer_is_shown_when_only_the_clusters_cost_too_much(inspector):
    def refuse_clusters(route):
        if "include_clusters" not in route.request.post_data:
            return route.continue_()
        error = {"title": "Too costly", "status": 422, "code": "too_costly", "detail": "too much", "errors": []}
        route.fulfill(status=422, content_type="application/problem+json", body=json.dumps(error))

    inspector.page.context.route("**/v1/marginals", refuse_clusters)
    inspector.solve(PLAIN)
    inspector.assert_shows(EXPECTED)
    expect(inspector.page.locator(".clusters")).to_contain_text("Not listed")


def test_an_unconverged_answer_is_flagged(inspector):
    inspector.solve({"weights": [[90, 70], [60, 80]], "method": "bp_plain", "max_iterations": 2})
    expect(inspector.page.get_by_text("not converged")).to_be_visible()


def test_the_users_numbers_are_sent_as_written(inspector):
    text = '{"scale": "log", "track_ids": [9007199254740993, "b"], "weights": [[0.50, -Infinity], [-inf, 1E0]]}'
    inspector.choose("Method", "exact")
    inspector.solve(text)
    assert inspector.visit.requests[-1].post_data.endswith(text[1:])
    inspector.assert_shows(enumerate_marginals([[0.5, -math.inf], [-math.inf, 1]], log_scale=True))
    expect(inspector.page.locator(".heat tbody th").first).to_have_text("9007199254740993")


@pytest.mark.parametrize(
    ("text", "marked", "place"),
    [
        ('{"track_ids": ["],\\"{", "b"],\n "weights": [[1, 2],\n  [3, -4]]}', "-4", "/weights/1/1 at line 3, column 7"),
        ('{"scale": "log",\n"weights": [[-Infinity, NaN]]}', "NaN", "/weights/0/1 at line 2, column 25"),
        ('{"weights": [[1]], "a/b": 7}', '"a/b"', "line 1, column 20"),
        ('{"wieghts": [[1]]}', '"wieghts"', "/wieghts at line 1, column 2"),
        ('{"weights": [[1]], "method": "exakt"}', '"exakt"', "/method at line 1, column 30"),
        (ONE_SENSOR % '[{\n"measurments": []}]', '"measurments"', "/sensors/0/measurments at line 2, column 1"),
        (ONE_SENSOR % '{\n"measurments": []}', '"measurments"', "measurments at line 2, column 1"),
        ('{"track_ids": ["\U0001f6a2"],\n"weights": [[1 ?]]}', "?", "line 2, column 16"),
    ],
)
def test_an_error_is_shown_at_its_field(inspector, text, marked, place):
    inspector.solve(text)
    expect(inspector.errors.locator("mark")).to_have_text(marked)
    expect(inspector.errors.get_by_role("button")).to_contain_text(place)
    assert inspector.selected_text() == marked
    expect(inspector.page.locator(".run")).to_have_count(0)


def test_broken_requests_end_in_an_error(inspector):
    for text in ["", "{", "{}", "[1]", '{"weights', '{"weights": [[1', '{"weights": [[1]], "weights": [[2]]}', "{a:1}"]:
        inspector.solve(text)
        expect(inspector.errors.locator("strong")).to_have_text(re.compile("^Invalid"))


def test_ids_and_errors_stay_text(inspector):
    ids = ["<img src=x onerror=alert(1)>", "</svg><script>alert(1)</script>"]
    scene = {"means": [[0, 0]], "covariances": [[[1, 0], [0, 1]]], "measurements": [[1, 0]]}
    scene |= {"detection_probability": 0.9, "clutter_density": 0.1}
    inspector.solve({"gaussian": scene, "track_ids": ids[:1], "measurement_ids": ids[1:]})
    expect(inspector.page.locator(".heat bdi")).to_have_text(ids[::-1])
    expect(inspector.page.locator(".plot :is(.track, .measurement) title")).to_have_text(ids)
    expect(inspector.page.locator("main :is(img, script)")).to_have_count(0)
    inspector.solve({"weights": [[ids[0]]]})
    expect(inspector.errors).to_contain_text(ids[0])
    expect(inspector.page.locator("main :is(img, script)")).to_have_count(0)


def test_dropped_files_in_every_encoding(inspector):
    text = json.dumps(PLAIN | {"track_ids": ["Zoë", "\U0001f6a2"]}, ensure_ascii=False, indent=1).replace("\n", "\r\n")
    encodings = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
    files = [(mark + text).encode(encoding) for encoding in encodings for mark in ("", "\ufeff")]
    for content in [*files, gzip.compress(files[0])]:
        inspector.drop(content)
        inspector.assert_shows(EXPECTED)
        expect(inspector.page.locator(".heat tbody bdi")).to_have_text(["Zoë", "\U0001f6a2"])
    inspector.drop('{"track_ids": ["Zoë"]}'.encode("latin-1"))
    expect(inspector.errors).to_contain_text("not UTF-8 text")


def test_other_files_are_opened_or_sent_to_the_command(inspector):
    inspector.drop(json.dumps(PLAIN["weights"]).encode())
    inspector.assert_shows(enumerate_marginals(PLAIN["weights"]))
    for content, kind in [
        (b"track,z0\na,0.5\n", "CSV"),
        (b"track;z0\n\xc5se;0,5\n", "CSV"),
        (b'{"weights": [[1]]}\r\n{"weights": [[2]]}\r\n', "JSON Lines"),
        (b"\x93NUMPY\x01\x00", ".npy"),
    ]:
        inspector.drop(content)
        expect(inspector.errors).to_contain_text(kind)
        expect(inspector.errors).to_contain_text("assocd solve scan.json")


@pytest.mark.parametrize("way", ["paste", "solve"])
def test_text_is_read_as_a_file_of_it_is(inspector, way):
    give = getattr(inspector, way)
    give(f" {PAIRS.tolist()}\n")
    inspector.assert_shows(enumerate_marginals(PAIRS))
    for text, kind in [("track,z0\na,0.5\n", "CSV"), ("4\t1\n2\t3", "CSV"), ('{"a": 1}\n{"a": 2}', "JSON Lines")]:
        give(text)
        expect(inspector.errors).to_contain_text(re.compile(f"{kind}.*assocd solve FILE"))
        expect(inspector.request).to_have_value(text)
    give('"weights": [[1]]')
    expect(inspector.errors).to_contain_text("Invalid JSON")


def test_the_users_choices_outlast_an_example(inspector):
    inspector.choose("Example", "A near tie: BP is overconfident")
    inspector.choose("Method", "bp_plain")
    inspector.page.get_by_label("both fits").check()
    inspector.paste(json.dumps(PLAIN))
    expect(inspector.page.locator(".summary h2")).to_have_text(["bp_plain"])
    expect(inspector.page.get_by_label("both fits")).to_be_checked()


def test_an_examples_methods_do_not_override_a_pasted_request(inspector):
    inspector.choose("Example", "A near tie: BP is overconfident")
    inspector.request.press("Space")
    inspector.paste(json.dumps(PLAIN | {"method": "baa"}))
    expect(inspector.page.locator(".summary h2")).to_have_text(["baa"])


@pytest.mark.parametrize(
    ("request_", "cells"),
    [
        ({"weights": []}, []),
        ({"weights": [[], []]}, [[1], [1]]),
        ({"weights": [], "measurement_count": 2}, [[1, 1]]),
        ({"gaussian": {"means": [], "covariances": [], "measurements": []}}, []),
        ({"gaussian": {"means": [], "covariances": [], "measurements": [[3, 4]], "clutter_density": 1}}, [[1]]),
    ],
)
def test_empty_scans(inspector, request_, cells):
    inspector.solve(request_)
    expect(inspector.page.locator(".heat")).to_be_visible()
    assert inspector.cells() == cells


def test_the_keyboard_reads_full_values(inspector):
    inspector.request.fill(json.dumps(PLAIN))
    inspector.request.press("Control+Enter")
    inspector.wait()
    inspector.page.locator(".heat td[tabindex='0']").focus()
    for key in ("ArrowDown", "ArrowRight"):
        inspector.page.keyboard.press(key)
    name, value = inspector.page.locator(".readout").text_content().split(": ")
    assert (name, float(value)) == ("T1 with M1", pytest.approx(EXPECTED.pairs[1, 1], abs=1e-12))


def test_a_large_request_is_drawn_a_window_at_a_time(inspector):
    n = 20_000
    edges = {"tracks": list(range(n)), "measurements": list(range(n)), "weights": (1 + np.arange(n) / n).tolist()}
    inspector.paste(json.dumps({"edges": edges, "track_count": n, "measurement_count": n}))
    expect(inspector.page.get_by_role("status")).to_contain_text("20,000 tracks")
    assert inspector.page.locator("*").count() < 2000
    assert len(inspector.request.input_value()) < 5000
    inspector.page.get_by_label("Overview").click()
    track = int(inspector.page.locator(".heat tbody th").first.text_content()[1:])
    assert 9000 < track < 11_000
    assert inspector.cells()[0][-1] == pytest.approx(1 / (2 + track / n))


def test_the_key_is_sent_as_a_header_and_kept_nowhere(visit, locked_server):
    inspector = Inspector(visit(locked_server.url))
    key = inspector.page.get_by_label("API key")
    for wrong, reason in [("", "needs a key"), ("clé-€", "not accepted"), ("Bearer other", "not accepted")]:
        key.fill(wrong)
        inspector.solve(PLAIN)
        expect(inspector.errors).to_contain_text(re.compile(f'{reason}.*field "API key"'))
        expect(key).to_be_focused()
    inspector.errors.get_by_role("button", name="Go to the key").click()
    expect(key).to_be_focused()
    for pasted in (KEY, f"Bearer {KEY}", f" authorization: bearer  {KEY} "):
        key.fill(pasted)
        inspector.solve(PLAIN)
        inspector.assert_shows(EXPECTED)
        assert inspector.visit.requests[-1].headers["authorization"] == f"Bearer {KEY}"
    assert not [request for request in inspector.visit.requests if "secret" in request.url]
    assert inspector.page.context.storage_state() == {"cookies": [], "origins": []}
    inspector.page.reload()
    inspector.wait()
    expect(key).to_have_value("")


def test_behind_a_proxy_prefix(visit, prefixed_site):
    inspector = Inspector(visit(prefixed_site))
    inspector.solve(PLAIN)
    inspector.assert_shows(EXPECTED)


def test_the_watch_on_outside_requests_can_fail(inspector, prefixed_site):
    faults = inspector.visit.faults
    with inspector.page.expect_console_message():
        inspector.page.evaluate("url => fetch(url).catch(() => {})", prefixed_site + "/")
    assert "Content Security Policy" in faults[0]
    inspector.page.goto(prefixed_site + "/")
    inspector.wait()
    assert f"asked for {prefixed_site}/" in faults
    faults.clear()


def test_the_estimate_comes_first_and_a_missed_target_is_flagged(inspector):
    inspector.solve({"weights": np.ones((18, 18)).tolist(), "effort": 0})
    expect(inspector.page.locator(".summary dt").first).to_have_text("Error estimate")
    expect(inspector.page.get_by_text("target missed")).to_be_visible()


def test_a_time_limit_is_sent_and_shown(visit, clocked_server):
    inspector = Inspector(visit(clocked_server.url))
    inspector.page.get_by_label("Time limit, ms").fill("20000")
    inspector.solve({"weights": (1e3 * np.random.default_rng(0).random((40, 40)) ** 8).tolist(), "target_error": 1e-5})
    expect(inspector.page.get_by_text("time limit reached")).to_be_visible()
    expect(inspector.page.get_by_text("Raise the time limit")).to_be_visible()
    inspector.solve({"weights": [[1, 2]]})
    expect(inspector.page.get_by_text("time limit reached")).to_have_count(0)
