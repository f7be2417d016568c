import json

import numpy as np
from playwright.sync_api import expect

from tests.references import enumerate_marginals
from tests.servers import KEY


def execute(page):
    """The example that was sent, and the part of the page with the reply."""
    operation = page.locator("#operations-assocd-solve")
    operation.locator(".opblock-summary-control").click()
    operation.get_by_role("button", name="Try it out").click()
    expect(operation.locator("textarea")).to_contain_text("weights")
    example = json.loads(operation.locator("textarea").input_value())
    operation.get_by_role("button", name="Execute").click()
    return example, operation.locator(".live-responses-table tbody")


def authorize(page, key):
    page.get_by_role("button", name="Authorize", exact=True).click()
    dialogue = page.locator(".modal-ux")
    dialogue.locator("input").fill(key)
    dialogue.locator("button.authorize").click()
    dialogue.locator("button.btn-done").click()


def try_it_out(page):
    example, reply = execute(page)
    expect(reply.locator(".response-col_status")).to_have_text("200")
    expected = enumerate_marginals(example["weights"], example["miss_weights"], example["clutter_weights"])
    answer = json.loads(reply.locator(".highlight-code code").text_content())
    np.testing.assert_allclose(answer["marginals"], expected.pairs, rtol=0, atol=1e-12)


def test_try_it_out_runs(visit, server):
    try_it_out(visit(server.url, "/docs").page)


def test_try_it_out_behind_a_proxy_prefix(visit, prefixed_site):
    try_it_out(visit(prefixed_site, "/docs", color_scheme="dark").page)


def test_try_it_out_with_a_key(visit, locked_server):
    page = visit(locked_server.url, "/docs").page
    authorize(page, KEY)
    try_it_out(page)
    assert page.context.storage_state() == {"cookies": [], "origins": []}


def test_try_it_out_with_a_wrong_key(visit, locked_server):
    page = visit(locked_server.url, "/docs").page
    authorize(page, "another")
    _, reply = execute(page)
    expect(reply).to_contain_text("the key was not accepted")
    expect(reply).to_contain_text('error="invalid_token"')
