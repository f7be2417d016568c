"""The application factory and its routes."""

from dataclasses import asdict
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware

from assocd import __version__
from assocd.api import schema
from assocd.api.exchange import Exchange
from assocd.api.gateway import Gateway
from assocd.api.pages import add_pages
from assocd.api.responses import document_response, error_response
from assocd.api.service import Service
from assocd.core.errors import AssocdError
from assocd.core.methods import METHODS
from assocd.core.schema import schema_of
from assocd.pipeline.routes import ROUTES, Route
from assocd.settings import Settings, load_settings
from assocd.wire.documents import INFO_PATH, Health, Info, status_document


def create_app(settings: Settings | None = None) -> FastAPI:
    """Make the ASGI application. Without `settings`, they are read from the environment."""
    service = Service(settings or load_settings())
    app = FastAPI(
        title="assocd",
        version=__version__,
        description=schema.DESCRIPTION,
        lifespan=service.running,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False},  # assocd has its own, and sends nothing out
        exception_handlers={AssocdError: _refuse, HTTPException: _no_such_route},
    )

    def add_route(route: Route) -> None:
        about = {"summary": route.summary, "description": route.description}

        @app.post(route.path, **about | schema.operation(route.name, route.answer, body=route.request))
        async def exchange() -> Response:
            return Exchange(service, route)

    for route in ROUTES.values():
        add_route(route)

    @app.get(INFO_PATH, **schema.operation("info", schema_of(Info), errors=[401]))
    async def describe_the_server() -> Any:
        """The version, the methods, the encodings and the limits in force."""
        limits = asdict(service.settings.limits)
        return {"version": __version__, "methods": list(METHODS), "encodings": ["json", "cbor"], "limits": limits}

    @app.get("/health/live", **schema.operation("live", schema_of(Health)))
    async def check_liveness() -> Any:
        """Answers for as long as the process can."""
        return {"status": "live"}

    @app.get("/health/ready", **schema.operation("ready", schema_of(Health), errors=[503]))
    async def check_readiness() -> Any:
        """503 until the kernels are warm, and again while the server drains."""
        service.require_ready(probe=True)
        return {"status": "ready"}

    @app.get("/metrics", **schema.operation("metrics", None, errors=[401]))
    async def read_metrics() -> Response:
        """Prometheus metrics, summed over the workers."""
        return Response(service.metrics.render(), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    add_pages(app)
    schema.install(app)
    app.add_middleware(Gateway, service=service, routes=app.routes)
    if service.settings.cors_origins:
        # Outside the gateway: a browser's preflight has no key, and a page must be able to read a refusal.
        app.add_middleware(
            CORSMiddleware,
            allow_origins=service.settings.cors_origins,
            allow_methods=("GET", "HEAD", "POST"),
            allow_headers=("*",),
            expose_headers=("Retry-After", "Server-Timing", "X-Request-ID"),
        )
    return app


async def _refuse(_request: Request, error: AssocdError) -> Response:
    return error_response(error)


async def _no_such_route(_request: Request, error: HTTPException) -> Response:
    headers = dict(error.headers or {})
    if headers.get("Allow") == "GET":
        headers["Allow"] = "GET, HEAD"
    allowed = headers.get("Allow")
    detail = (
        f"this route takes {allowed}"
        if allowed
        else "no such route; use POST /v1/tracks or POST /v1/marginals; /docs lists the rest"
    )
    response = document_response(status_document(HTTPStatus(error.status_code), detail))
    response.headers.update(headers)
    return response
