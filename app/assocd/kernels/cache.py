"""Compiled kernels on disk, and the notice that one is being compiled.

Numba's own cache is keyed on one file's time stamp, needs a writable folder, and keeps an index that can disagree with
the files that it names. Here each signature of a kernel is one file, put in place by one rename, so any number of
processes may fill a folder at once with no lock. The file starts with a digest of its own content and of the text of
the kernel's module and every assocd module that it imports. So it survives copying and can be read from a read-only
file system, while a stale or damaged one is never unpickled.
"""

import contextlib
import hashlib
import itertools
import logging
import os
import pickle
import re
import secrets
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import bytecode, caching, compiler, serialize

from assocd.kernels.processor import check_processor

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^(?:from|import) assocd\b([\w.]*)(?: import (\([^)]*|.*))?", re.MULTILINE)
_TOOLS = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
_SUFFIX = ".kernel"
_DIGEST_BYTES = hashlib.sha256().digest_size

_logger = logging.getLogger("assocd")
_expecting: list[None] = []  # an entry for each open `expected_compiles`
_warned: set[str] = set()


@cache
def cache_folders() -> list[Path]:
    """Kernels are looked for in each, and saved in the last.

    That is `NUMBA_CACHE_DIR` if set; else beside the package and, unless that is writable, in the user's cache too.
    """
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR) / "assocd"]
    beside = _PACKAGE / "__pycache__" / "kernels"
    try:
        beside.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=beside).close()
    except OSError:
        users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "assocd"
        return [beside, users] if any(beside.glob(f"*{_SUFFIX}")) else [users]
    return [beside]


def cache_folder() -> Path:
    return cache_folders()[-1]


def loading_notice() -> str:
    places = " and ".join(map(str, cache_folders()))
    return f"compiling kernels, or loading them from {places}; the first start takes up to a minute"


@contextlib.contextmanager
def expected_compiles() -> Iterator[None]:
    """Within it, a compile on any thread is logged as information, and never as a warning."""
    _expecting.append(None)
    try:
        yield
    finally:
        _expecting.pop()


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """What a Numba dispatcher asks before it compiles a signature, and tells afterwards."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._name = f"{function.__module__}.{function.__qualname__}".removeprefix("assocd.")
        self._source = _fingerprint(Path(function.__code__.co_filename))  # now, while the text is what was imported
        self._announced = False

    def load_overload(self, signature: Any, context: Any) -> Any:
        check_processor()
        context.refresh()
        name = self._path(signature, context.codegen()).name
        for path in (folder / name for folder in cache_folders()):
            with contextlib.suppress(OSError):
                content = path.read_bytes()
                digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
                if digest == self._digest(path, payload):
                    saved_for, parts = pickle.loads(payload)
                    if saved_for == signature:  # two types may have one name
                        return compiler.CompileResult._rebuild(context, *parts)
        self._announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:
            raise TypeError(
                f"{self._name} holds an address of this process, so cannot be cached; pass it as an argument"
            )
        path, payload = self._path(signature, compiled.codegen), serialize.dumps((signature, compiled._reduce()))
        try:
            _replace(path, self._digest(path, payload) + payload)
        except OSError as error:
            _warn_once(
                "assocd cannot save its kernels in %s (%s), so the next start will compile them again; "
                "set NUMBA_CACHE_DIR to a writable folder with room",
                path.parent,
                error.strerror,
            )

    def _path(self, signature: Any, codegen: Any) -> Path:
        """The source is no part of the name, so that a changed kernel takes the place of the old one."""
        cells = [serialize.dumps(cell.cell_contents) for cell in self._function.__closure__ or ()]
        variant = [*map(str, signature)], cells, codegen.magic_tuple(), bool(numba.config.BOUNDSCHECK), _TOOLS
        label = re.sub(r"[^\w.]", "", self._name)
        return cache_folder() / f"{label}-{hashlib.sha256(repr(variant).encode()).hexdigest()[:20]}{_SUFFIX}"

    def _digest(self, path: Path, payload: bytes) -> bytes:
        return hashlib.sha256(self._source + path.name.encode() + payload).digest()

    def _announce(self) -> None:
        if not _expecting:
            _warn_once(
                "assocd is compiling kernels, which holds up this call for seconds; they are then cached in %s. "
                "Call assocd.warm_up() at start to do that ahead of time",
                cache_folder(),
            )
        if not self._announced:
            self._announced = True
            _logger.info("compiling the kernel %s", self._name)


def _warn_once(message: str, *values: object) -> None:
    if message not in _warned:
        _warned.add(message)
        _logger.warning(message, *values)


def _replace(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{secrets.token_hex(8)}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """A module's text, and the files of the assocd modules that it imports."""
    text = path.read_bytes()
    imported: list[Path] = []
    for module, names in _IMPORT.findall(text):
        base = _PACKAGE.joinpath(*module.decode().split("."))
        # Modules have lower-case names; on some file systems a class would otherwise pass for one.
        stems = [base, *(base / name for name in re.findall(r"\b[a-z_][a-z\d_]*\b", names.decode()))]
        files = (file for stem in stems for file in (stem.with_suffix(".py"), stem / "__init__.py"))
        imported += filter(Path.is_file, files)
    return text, imported


@cache
def _fingerprint(path: Path) -> bytes:
    files = [path]
    for file in files:
        files += [imported for imported in dict.fromkeys(_read(file)[1]) if imported not in files]
    return hashlib.sha256(b"".join(_read(file)[0] for file in files)).digest()


def _number_apart() -> None:
    """Numba tells the symbols of like-named functions apart by a count, which starts at 1 in every process.

    Where code from two processes is loaded into a third, one function could then be linked in place of another.
    """
    bytecode.FunctionIdentity._unique_ids = itertools.count(secrets.randbits(60))


_number_apart()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_number_apart)
