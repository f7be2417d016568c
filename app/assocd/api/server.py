"""`assocd serve`: run the application under uvicorn."""

import contextlib
import gc
import os
import signal
import ssl
import subprocess
import sys
import tempfile

import uvicorn
from starlette.types import ASGIApp
from uvicorn.config import STARTUP_FAILURE
from uvicorn.supervisors import Multiprocess

from assocd.api import logs
from assocd.api.listeners import listen
from assocd.api.logs import logger
from assocd.settings import SettingsError, load_settings, stray_settings

# How long a worker may stay silent, on a busy machine, before it counts as hung.
_WORKER_PATIENCE = 60


def serve() -> None:
    """Serve until SIGTERM or SIGINT, with the settings in the environment. Raises `SettingsError`."""
    settings = load_settings()
    _check_processor()
    logs.configure(settings.log_level)
    for warning in stray_settings():
        logger.warning(warning)
    # Until uvicorn takes the signals, they end the start quietly. Afterwards it raises them again, to the same end.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))

    with listen(settings) as listener, contextlib.ExitStack() as stack:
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
            return
        try:
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = stack.enter_context(tempfile.TemporaryDirectory(prefix="assocd-"))
        except OSError:
            raise SettingsError("several workers share their metrics through a writable folder; set TMPDIR") from None
        logger.info("compiling or loading the kernels once, before the workers start")
        subprocess.run([sys.executable, "-m", "assocd.warmup"], check=True, stdout=subprocess.DEVNULL)
        supervisor = Multiprocess(config, [listener])
        supervisor.run()
        if any(worker.exitcode == STARTUP_FAILURE for worker in supervisor.processes):
            sys.exit(STARTUP_FAILURE)


def _check_processor() -> None:
    """The image's kernels are built for AVX2. Without it they would end the process with an illegal instruction."""
    level = os.environ.get("NUMBA_CPU_NAME", "")
    if feature := {"x86-64-v3": "avx2", "x86-64-v4": "avx512f"}.get(level):
        from llvmlite.binding import get_host_cpu_features

        if not get_host_cpu_features().get(feature):
            raise SettingsError(
                f"NUMBA_CPU_NAME is {level}, but this processor has no {feature.upper()}; "
                "set it to x86-64-v2, or build the image with --build-arg CPU=x86-64-v2"
            )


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
