import os
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.browser.driving import Inspector, Visit

# The headless shell comes first: it has no browser window to build, and so opens a page in half the time.
NAMES = ["chromium-headless-shell", "chromium", "chromium-browser", "chrome"]

expect.set_options(timeout=30_000)


# Not for the session: Playwright keeps an event loop running in this thread, which would break asyncio.run elsewhere.
@pytest.fixture(scope="module")
def chromium():
    names = [os.environ["CHROMIUM"]] if os.environ.get("CHROMIUM") else NAMES
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        reason = f"no Chromium (looked for {', '.join(names)}): install it, or set CHROMIUM to its path"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    with sync_playwright() as playwright:
        offline = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=program, args=[offline])
        yield browser
        browser.close()


@pytest.fixture
def visit(chromium):
    """Opens a page. Afterwards, nothing may have left its site, broken the content policy or thrown."""
    visits = []

    def open_page(site, path="/", **options):
        visits.append(Visit(chromium, site, **options))
        visits[-1].page.goto(site + path)
        return visits[-1]

    yield open_page
    for each in visits:
        each.page.context.close()
    assert [fault for each in visits for fault in each.faults] == []


@pytest.fixture
def inspector(visit, server):
    return Inspector(visit(server.url))


@pytest.fixture
def prefixed_site(server):
    """The server behind a proxy that strips /tools/assocd."""
    prefix = "/tools/assocd"

    class Proxy(BaseHTTPRequestHandler):
        def forward(self):
            if not self.path.startswith(prefix + "/"):
                return self.send_error(404)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            reply = client.request(self.command, self.path.removeprefix(prefix), content=body)
            self.send_response_only(reply.status_code)
            for name, value in reply.headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(reply.content)

        do_GET = do_POST = forward

    with httpx.Client(base_url=server.url, timeout=60) as client, ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{proxy.server_port}{prefix}"
        proxy.shutdown()
