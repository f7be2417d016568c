"""The inspector and the interactive docs. Every file comes from an installed package, so neither needs the internet."""

import hashlib
from functools import cached_property
from importlib.resources import files
from importlib.resources.abc import Traversable

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException

# Not `mimetypes`: Windows may call a script text/plain, and a browser then refuses to run it.
_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_SWAGGER_FILES = ("swagger-ui-bundle.js", "swagger-ui.css")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
        "worker-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",  # revalidated, so that an upgrade never leaves a browser with a mix of versions
}


def add_pages(app: FastAPI) -> None:
    """Serve `/`, `/docs` and the files that they load."""
    own, swagger = files("assocd.api") / "static", files("fastapi_swagger.resources")
    assets = {file.name: _Asset(file) for file in own.iterdir() if file.name.rpartition(".")[2] in _MEDIA_TYPES}
    assets |= {name: _Asset(swagger / name) for name in _SWAGGER_FILES}

    async def serve_asset(request: Request) -> Response:
        if request.path_params["name"] not in assets:
            raise HTTPException(404)
        return await assets[request.path_params["name"]].respond(request)

    app.add_route("/", assets.pop("inspector.html").respond, include_in_schema=False)
    app.add_route("/docs", assets.pop("docs.html").respond, include_in_schema=False)
    app.add_route("/static/{name}", serve_asset, include_in_schema=False)


class _Asset:
    """A file, read when it is first asked for."""

    def __init__(self, file: Traversable) -> None:
        self._file = file

    @cached_property
    def _content(self) -> bytes:
        return self._file.read_bytes()

    @cached_property
    def _tag(self) -> str:
        return f'"{hashlib.sha256(self._content).hexdigest()[:32]}"'

    async def respond(self, request: Request) -> Response:
        """Send the file, or 304. This uses no thread, so pages still load when the system refuses to start one."""
        headers = _HEADERS | {"ETag": self._tag}
        if self._tag in request.headers.get("if-none-match", ""):
            return Response(status_code=304, headers=headers)
        return Response(self._content, headers=headers, media_type=_MEDIA_TYPES[self._file.name.rpartition(".")[2]])
