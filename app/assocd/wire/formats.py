"""The two formats of an answer, with the bytes that frame a batch's entries."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from assocd.core.budget import Budget
from assocd.core.errors import AssocdError
from assocd.wire import cbor
from assocd.wire.chunks import cbor_chunks, json_chunks
from assocd.wire.documents import encode_result, error_document


class AnswerFormat(NamedTuple):
    """How an answer is written in JSON or in CBOR."""

    media_type: bytes
    chunks: Callable[[Any, Budget], Iterator[bytes]]
    dumps: Callable[[Any], bytes]
    open_batch: Callable[[int], bytes]
    separator: bytes
    open_entry: bytes
    close_entry: bytes
    close_batch: bytes

    def result_entry(self, chunks: Sequence[bytes]) -> list[bytes]:
        return [self.open_entry, *chunks, self.close_entry]

    def error_entry(self, error: AssocdError, within: str = "") -> list[bytes]:
        return [self.dumps({"error": error_document(error, within)})]

    def batch(self, entries: Sequence[list[bytes]]) -> list[bytes]:
        chunks = [self.open_batch(len(entries))]
        for index, entry in enumerate(entries):
            chunks += self.separator if index else b"", *entry
        chunks.append(self.close_batch)
        return chunks


JSON = AnswerFormat(
    b"application/json", json_chunks, encode_result, lambda _: b'{"results":[', b",", b'{"result":', b"}", b"]}"
)
CBOR = AnswerFormat(
    cbor.MEDIA_TYPE.encode(),
    cbor_chunks,
    cbor.dumps,
    lambda count: cbor.head(cbor.MAP, 1) + cbor.dumps("results") + cbor.head(cbor.LIST, count),
    b"",
    cbor.head(cbor.MAP, 1) + cbor.dumps("result"),
    b"",
    b"",
)
