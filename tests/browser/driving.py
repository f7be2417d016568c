"""Driving the pages as a person would."""

import json

import numpy as np
from playwright.sync_api import expect

_DROP = """bytes => {
    const dataTransfer = new DataTransfer();
    dataTransfer.items.add(new File([new Uint8Array(bytes)], "scan.json"));
    document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
}"""
_PASTE = """(area, text) => {
    const clipboardData = new DataTransfer();
    clipboardData.setData("text/plain", text);
    area.select();
    area.dispatchEvent(new ClipboardEvent("paste", { clipboardData, bubbles: true, cancelable: true }));
}"""


def centres(inspector, kind):
    """The middle of each shape of a class in the scene, in pixels."""
    boxes = [shape.bounding_box() for shape in inspector.page.locator(f".plot .{kind}").all()]
    return np.array([[box["x"] + box["width"] / 2, box["y"] + box["height"] / 2] for box in boxes])


class Visit:
    """A page, the requests that it and its workers make, and whatever it should not have done."""

    def __init__(self, browser, site, **options):
        self.site, self.requests, self.faults = site, [], []
        context = browser.new_context(**{"viewport": {"width": 1440, "height": 900}} | options)
        context.on("request", self._note_request)
        self.page = context.new_page()
        self.page.on("pageerror", lambda error: self.faults.append(f"threw {error}"))
        self.page.on("console", self._note_message)

    def _note_request(self, request):
        self.requests.append(request)
        if not request.url.removeprefix("blob:").startswith((self.site + "/", "data:")):
            self.faults.append(f"asked for {request.url}")

    def _note_message(self, message):
        # What the content policy stops is seen here. An error status from the server is no fault of the page's.
        if message.type == "error" and "the server responded with a status of 4" not in message.text:
            self.faults.append(f"logged {message.text}")


class Inspector:
    def __init__(self, visit):
        self.visit, self.page = visit, visit.page
        self.request = self.page.get_by_label("Request", exact=True)
        self.errors = self.page.get_by_role("alert")
        self.wait()

    def wait(self):
        expect(self.page.locator("#results")).to_have_attribute("aria-busy", "false")

    def solve(self, request):
        self.request.fill(request if isinstance(request, str) else json.dumps(request))
        self.page.get_by_role("button", name="Solve").click()
        self.wait()

    def choose(self, label, option):
        self.page.get_by_label(label, exact=True).select_option(label=option)
        self.wait()

    def paste(self, text):
        self.request.evaluate(_PASTE, text)
        self.wait()

    def drop(self, content):
        self.page.get_by_role("button", name="Clear").click()
        self.page.evaluate(_DROP, list(content))
        expect(self.page.get_by_role("status")).not_to_contain_text("has changed")
        self.wait()

    def cells(self, run=0):
        """The heat map's rows, each cell as its full value, after a check that its text and its colour agree."""
        rows = self.page.locator(".run").nth(run).locator(".heat tbody tr")
        read = "cell => [Number(cell.dataset.value), cell.textContent, Number(cell.style.getPropertyValue('--p'))]"
        table = rows.evaluate_all(f"rows => rows.map(row => [...row.querySelectorAll('td')].map({read}))")
        for value, text, shade in (cell for row in table for cell in row):
            assert abs(float(text.lstrip("<>")) - value) <= (1e-3 if text[0] in "<>" else 5.001e-4)
            assert abs(shade - value) < 1e-4
        return [[cell[0] for cell in row] for row in table]

    def assert_shows(self, expected, run=0):
        *tracks, clutter = self.cells(run)
        np.testing.assert_allclose(tracks, np.column_stack([expected.pairs, expected.miss]), rtol=0, atol=1e-12)
        np.testing.assert_allclose(clutter, expected.clutter, rtol=0, atol=1e-12)

    def selected_text(self):
        return self.request.evaluate("area => area.value.slice(area.selectionStart, area.selectionEnd)")
