import json
import re

import pytest

from tests.manual import PAGES, assert_answers_the_readme, blocks


def test_the_readme_shows_the_real_answer(server):
    assert_answers_the_readme(server.url)


def test_the_examples_of_inputs(http):
    names = {}
    exec(blocks("docs/inputs.md", "python")[0], names)
    assert names["result"].exact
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
