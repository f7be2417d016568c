"""`assocd solve`: from a file to printed answers and an exit status."""

import os
import re
import shutil
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import orjson
from tqdm import tqdm

from assocd.cli.engines import Engine, encode_request, open_engine, prepare
from assocd.cli.flags import DESCRIBING, flag_of
from assocd.cli.tables import accuracy_warning, render
from assocd.cli.terminal import FAILED, MISUSED, abandon_output, has_screen, print_json, print_text, printable, tell
from assocd.core.budget import Budget
from assocd.core.errors import AssocdError, InvalidProblemError, TransportError, UnauthorizedError
from assocd.core.limits import Limits
from assocd.core.options import READERS, read_options
from assocd.core.scalars import COUNT
from assocd.files.content import FileError, open_content
from assocd.files.sources import check_flags, read_source
from assocd.files.spreadsheets import Dialect, Source
from assocd.inputs.arguments import MULTISENSOR, PROBLEM, as_fields
from assocd.inputs.sparse import is_sparse, sparse_as_edges
from assocd.settings import SettingsError
from assocd.wire import cbor
from assocd.wire.arrays import as_lists
from assocd.wire.decoding import parse
from assocd.wire.documents import BATCH_PATH, SOLVE_PATH, decode_error, decode_result, error_document
from assocd.wire.limits import RequestLimits
from assocd.wire.problems import read_batch, read_problem

_COLUMNS_OFF_SCREEN = 120  # the width of a table that does not go to a terminal
_COUNTS = {"track_count", "measurement_count"}


def solve_file(file: str, url: str | None, as_json: bool, variables: list[str], **flags: Any) -> int:
    """Run `assocd solve` with its parsed flags, and return the exit status."""
    dialect = Dialect(**{field.name: flags.pop(field.name) for field in fields(Dialect)})
    options = {name: value for name, value in flags.items() if value is not None}
    name = "standard input" if file == "-" else file
    try:
        limits = prepare(url)
        read_options(options, limits)
        for count in _COUNTS & options.keys():
            COUNT(options[count], flag_of(count))
    except (SettingsError, AssocdError) as error:
        tell(_with_flags(str(error)))
        return MISUSED
    if sys.stdout is None:
        tell("standard output is closed")
        return FAILED
    try:
        with (
            open_content(file, limits.max_body_bytes, limits.max_body_values) as content,
            open_engine(url, limits) as engine,
        ):
            run = _Run(name, engine, limits, options, as_json)
            check_flags(content, dialect, variables)
            if content.kind == "lines":
                run.solve_lines(content.lines, _count_lines(file, limits))
            elif content.kind in ("json", "cbor"):
                run.solve_document(content.body, "")
            else:
                run.solve_source(read_source(content, dialect, variables, options, limits.max_body_values, limits))
            return FAILED if run.failed else 0
    except (TransportError, UnauthorizedError) as error:
        tell(error.detail)
    except AssocdError as error:
        _report(name, error)
    except MemoryError:
        tell(f"{name}: ran out of memory; send a sparse matrix as edges, or ask for less")
    except OSError as error:
        return abandon_output(error)
    return FAILED


@dataclass
class _Run:
    """One run of the command: solves each request in the file `name`, and prints its answer or its error."""

    name: str
    engine: Engine
    limits: RequestLimits
    options: dict[str, Any]
    as_json: bool
    failed: bool = False
    printed: bool = False

    def solve_source(self, source: Source) -> None:
        try:
            request = dict(source.fields)
            self._apply_options(request, "")
            request = as_fields(None, request)
            if is_sparse(request.get("weights")):
                request = sparse_as_edges(request)
            reply = self.engine.solve_fields(request)
        except AssocdError as error:
            if not error.errors:
                raise
            pointer, detail = error.errors[0].pointer, _with_flags(error.detail)
            if place := source.place(pointer):
                detail = detail.replace(pointer, place, 1)
            for name in {*_COUNTS, *PROBLEM.bare} & self.options.keys():
                detail = detail.replace(f"/{name}:", f"{flag_of(name)}:")
            raise FileError(re.sub("^/weights: ", "the matrix: ", detail)) from None
        if self.as_json:
            print_json(reply)
        self._show(orjson.loads(reply), {"layout": request.get("layout")}, "", source.notes)

    def solve_lines(self, lines: Iterable[tuple[int, bytes]], total: int | None) -> None:
        solved = bad = 0
        with tqdm(lines, total=total, unit=" requests", leave=False, disable=not has_screen()) as progress:
            for number, line in progress:
                try:
                    self.solve_document(line, f"line {number}")
                    solved += 1
                except (TransportError, UnauthorizedError):
                    raise  # every other line would fail in the same way
                except AssocdError as error:
                    if self.as_json:
                        print_json(orjson.dumps(error_document(error)))
                    error.detail = error.detail.replace("not JSON at line 1, ", "not JSON at ")
                    _report(f"{self.name}: line {number}", error)
                    bad += 1
        if bad:
            self.failed = True
            tell(f"{self.name}: {bad:,} of {solved + bad:,} lines failed")

    def solve_document(self, body: bytes, where: str) -> None:
        """Solve one request, batch or bare matrix. If no flag changes a request, its bytes are sent as they are."""
        self.limits.check_body_size(len(body))
        document = parse(body, self.limits, Budget(self.limits))
        if bare := isinstance(document, list | np.ndarray) and not any(type(entry) is dict for entry in document):
            document = {"weights": document}
        batch = type(document) is dict and "problems" in document
        problems = read_batch(document, self.limits, Budget(self.limits)) if batch else [document]
        if self.options or bare:
            document = document | {"problems": problems} if batch else document
            for index, problem in enumerate(problems):
                self._apply_options(problem, f"/problems/{index}" if batch else "")
            body = cbor.dumps(document) if cbor.is_cbor(body) else encode_request(document)
        reply = self.engine.solve_body(BATCH_PATH if batch else SOLVE_PATH, body)
        if self.as_json:
            print_json(reply)
        if not batch:
            self._show(orjson.loads(reply), document, where)
            return
        for index, (problem, entry) in enumerate(zip(problems, orjson.loads(reply)["results"])):
            place = f"{where}, problem {index}".removeprefix(", ")
            if "result" in entry:
                self._show(entry["result"], problem, place)
            else:
                self.failed = True
                _report(f"{self.name}: {place}", decode_error(entry["error"], f"/problems/{index}"))

    def _apply_options(self, problem: Any, pointer: str) -> None:
        if type(problem) is not dict:
            return
        for name, value in self.options.items():
            if name in MULTISENSOR.fields:
                if type(problem.get("multisensor")) is not dict:
                    raise InvalidProblemError.at(pointer, f"has no multisensor, which {flag_of(name)} is for")
                problem["multisensor"] = problem["multisensor"] | {name: value}
                continue
            if name in DESCRIBING:
                try:
                    stated = _stated(problem, name)
                except AssocdError:
                    continue  # left for the engine to refuse
                if stated not in (None, value):
                    raise InvalidProblemError.at(
                        f"{pointer}/{name}",
                        f"is {stated}, which {flag_of(name)} {value} contradicts; leave out the flag",
                    )
            problem[name] = value

    def _show(self, answer: dict[str, Any], problem: dict[str, Any], where: str, notes: Sequence[str] = ()) -> None:
        notes = [*notes, *_look_alikes(answer)]
        if self.as_json:
            for note in notes:
                tell(f"{self.name}: {note}")
            if not answer.get("target_met", answer["converged"]):
                tell(": ".join(filter(None, [self.name, where, accuracy_warning(decode_result(answer))])))
            return
        columns = shutil.get_terminal_size().columns if sys.stdout.isatty() else _COLUMNS_OFF_SCREEN
        table = render(decode_result(answer), _stated(problem, "layout") or "pairs", columns)
        table += "".join(f"\n\nnote: {printable(note)}" for note in notes)
        print_text("\n" * self.printed + (f"== {where} ==\n" if where else "") + table)
        self.printed = True


def _look_alikes(answer: dict[str, Any]) -> Iterator[str]:
    """A note for each side that has ids which differ only in how Unicode spells them."""
    for noun in ("track", "measurement"):
        ids, firsts = answer.get(f"{noun}_ids", ()), dict[str, str]()
        for name in ids if not all(map(str.isascii, ids)) else ():
            if (first := firsts.setdefault(unicodedata.normalize("NFKC", name), name)) != name:
                yield (
                    f"the {noun} ids {first[:40]!a} and {name[:40]!a} look alike, but differ in Unicode normal form, "
                    f"so they are two {noun}s; if they are one, normalise the file's text, as to NFC"
                )
                break


def _stated(problem: dict[str, Any], name: str) -> Any:
    """A request's layout, scale or count as the service reads it, however it is spelled."""
    return read_problem({name: problem.get(name)}, Limits(), partial(as_lists, budget=Budget(Limits()))).get(name)


def _count_lines(file: str, limits: RequestLimits) -> int | None:
    """The length of the progress bar, if there is one and the file can be read twice."""
    if has_screen() and file != "-" and os.path.isfile(file) and not file.startswith("/dev/"):
        with suppress(FileError), open_content(file, limits.max_body_bytes, limits.max_body_values) as content:
            return sum(1 for _ in content.lines)
    return None


def _with_flags(message: str) -> str:
    """Reword a message about a request's fields so that it names their flags."""
    for name in READERS:
        message = message.replace(f"/{name}:", f"{flag_of(name)}:")
    return re.sub(r'scale: "(\w+)"', r"--scale \1", message.replace('set scale: "', 'give scale: "'))


def _report(where: str, error: AssocdError) -> None:
    tell(f"{where}: {error.detail}")
    for pointer, message in error.errors[1:]:
        tell(f"{where}: {pointer}: {message}")
