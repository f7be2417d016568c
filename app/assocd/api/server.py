"""`assocd serve`: run the application under uvicorn."""

import gc
import signal
import ssl
import sys

import uvicorn
from starlette.types import ASGIApp

from assocd.api import logs
from assocd.api.listeners import listen
from assocd.api.logs import logger
from assocd.api.workers import run_workers
from assocd.core.errors import AssocdError
from assocd.kernels.processor import check_processor
from assocd.settings import SettingsError, load_settings, stray_settings

# Seconds for which a worker may stay silent, on a busy machine, before it counts as hung.
_WORKER_PATIENCE = 60


def serve() -> None:
    """Serve until SIGTERM or SIGINT, with the settings in the environment. Raises `SettingsError`."""
    settings = load_settings()
    try:
        check_processor()
    except AssocdError as error:
        raise SettingsError(error.detail) from None
    logs.configure(settings.log_level)
    for warning in stray_settings():
        logger.warning(warning)
    # Until uvicorn takes the signals, they end the start quietly. Afterwards it raises them again, to the same end.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))

    with listen(settings) as listener:
        config = uvicorn.Config(
            "assocd.api.server:_worker_app",
            factory=True,
            workers=settings.workers,
            http="assocd.api.connection:Connection",
            ws="none",
            lifespan="on",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=settings.keep_alive_seconds,
            timeout_worker_healthcheck=_WORKER_PATIENCE,
            timeout_graceful_shutdown=int(settings.upload_timeout_seconds) + 1,
            ssl_certfile=settings.tls_cert_file,
            ssl_keyfile=settings.tls_key_file,
            ssl_ca_certs=settings.tls_client_ca_file,
            ssl_cert_reqs=ssl.CERT_REQUIRED if settings.tls_client_ca_file else ssl.CERT_NONE,
        )
        if settings.workers == 1:
            uvicorn.Server(config).run([listener])
        else:
            run_workers(config, listener)


def _worker_app() -> ASGIApp:
    gc.disable()  # imports make many objects and no garbage
    from assocd.api.app import create_app  # only now, so that a wrong setting is refused without the wait

    gc.freeze()
    gc.enable()
    settings = load_settings()
    logs.configure(settings.log_level)
    # A solver thread that runs Python must hand the interpreter back to the event loop sooner than the usual 5 ms.
    sys.setswitchinterval(0.0005)
    return create_app(settings)
