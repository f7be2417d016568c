import json
import re

import numpy as np
import pytest

import assocd
from examples.stonesoup_tracker import HYPOTHESISER
from tests.manual import PAGES, ROOT, assert_answers_the_readme, blocks


def test_the_readme_shows_the_real_answer(server):
    assert_answers_the_readme(server.url)


def results_of(page):
    """Run a page's Python blocks in order, and return the `result` that stands after each."""
    names, results = {}, []
    for block in blocks(page, "python"):
        exec(block, names)
        results.append(names.get("result"))
    return results


def test_the_first_call_for_marginals():
    (result,) = results_of("docs/marginals.md")
    assert result.exact
    np.testing.assert_allclose(result.marginals, [[0.64, 0.12], [0.16, 0.6]])
    np.testing.assert_allclose(result.miss_probabilities, 0.24)


def test_the_example_of_overconfident_bp():
    found = re.search(
        r"on `(.*)` it converges to (\S+), where the marginal\sis (\S+)\.", (ROOT / "docs/marginals.md").read_text()
    )
    weights, belief, marginal = map(json.loads, found.groups())
    assert assocd.solve(weights, method="bp").marginals[0, 0] == pytest.approx(belief, abs=5e-5)
    assert assocd.solve(weights).marginals[0, 0] == pytest.approx(marginal, abs=5e-4)


def test_the_examples_of_several_sensors():
    sensors, lists = results_of("docs/multisensor.md")
    assert sensors.exact
    assert sensors.sensor_miss_probabilities.round().tolist() == [[0, 1], [0, 0]]
    # No hypothesis; each alone (6, 2, 4); the last two together (8).
    np.testing.assert_allclose(lists.hypothesis_probabilities, np.array([6, 10, 12]) / 21)
    assert lists.best_assignments[0].hypotheses.tolist() == [1, 2]


def test_the_example_of_an_associator():
    names = {"hypothesiser": HYPOTHESISER}
    exec(blocks("docs/stonesoup.md", "python")[0], names)  # it connects to nothing before its first scan
    assert names["associator"].hypothesiser is HYPOTHESISER


def test_the_examples_of_inputs(http):
    assert results_of("docs/inputs.md")[-1].exact
    for body in (blocks("docs/inputs.md", "json")[0], blocks("docs/inputs.md", "sh")[0].split("'")[1]):
        assert http.post("/v1/marginals", content=body).json()["exact"]


def test_the_example_of_a_time_limit():
    names = {}
    exec(blocks("docs/time-limits.md", "python")[0].replace("=50", "=50_000"), names)  # for a machine that is busy
    assert (names["result"].target_met, names["result"].time_limit_reached) == (True, False)


def test_the_example_of_an_error(http):
    assert http.post("/v1/marginals", json={"weights": [[1, -3]]}).json() == json.loads(
        blocks("docs/api.md", "json")[0]
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())
    for file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
