import re
from pathlib import Path

import httpx
import pytest

import assocd.api

STATIC = Path(assocd.api.__file__).parent / "static"
TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


@pytest.mark.parametrize("path", ["/", "/docs"])
def test_a_page_links_only_to_relative_addresses_that_exist(http, path):
    page = http.get(path)
    assert page.headers["content-type"] == "text/html; charset=utf-8"
    links = re.findall(r'(?:src|href)="([^"]*)"', page.text)
    assert len(links) > 5
    for link in links:
        assert re.fullmatch(r"[\w.][\w./-]*", link)
        assert http.get("/" + link).status_code == 200


@pytest.mark.parametrize("path", ["/", "/docs", "/static/worker.js"])
def test_the_policy_allows_no_other_origin_and_nothing_inline(http, path):
    rules = dict(rule.split(" ", 1) for rule in http.get(path).headers["content-security-policy"].split("; "))
    assert rules["default-src"] == "'none'"
    assert rules["script-src"] == "'self'"
    assert set(" ".join(rules.values()).split()) == {"'none'", "'self'", "data:"}


@pytest.mark.parametrize("file", sorted(f for f in STATIC.iterdir() if f.suffix != ".html"), ids=lambda f: f.name)
def test_each_file_is_served_with_its_type_and_writes_no_markup(http, file):
    response = http.get(f"/static/{file.name}")
    assert response.content == file.read_bytes()
    assert response.headers["content-type"].startswith(TYPES[file.suffix])
    assert not re.search(r"innerHTML|outerHTML|insertAdjacentHTML|document\.write", response.text)


def test_an_unchanged_file_is_not_sent_again(http):
    tag = http.head("/static/swagger-ui-bundle.js").headers["etag"]
    assert http.get("/static/swagger-ui-bundle.js", headers={"If-None-Match": tag}).status_code == 304
    assert http.get("/static/docs.js", headers={"If-None-Match": tag}).status_code == 200


@pytest.mark.parametrize("name", ["absent.js", "..%2Fpages.py", "__init__.py", "docs.html", ""])
def test_nothing_else_is_served(http, name):
    response = http.get(f"/static/{name}")
    assert (response.status_code, response.json()["code"]) == (404, "not_found")


def test_the_pages_are_not_in_the_schema(http):
    assert not [path for path in http.get("/openapi.json").json()["paths"] if re.match("/$|/docs|/static", path)]


def test_the_pages_need_no_key(locked_server):
    paths = ["/", "/docs", "/static/inspector.js", "/openapi.json", "/v1/info"]
    with httpx.Client(base_url=locked_server.url, timeout=60) as client:
        assert [client.get(path).status_code for path in paths] == [200, 200, 200, 200, 401]
