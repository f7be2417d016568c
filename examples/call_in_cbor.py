"""Call a running server in CBOR, with typed arrays both ways: python examples/call_in_cbor.py [URL]

`assocd.client` does this by itself. This shows the tags, for those who write a client of their own.
"""

import sys

import cbor2
import httpx
import numpy as np
from numpy.typing import ArrayLike, NDArray

ROW_MAJOR_MATRIX, LITTLE_ENDIAN_DOUBLES = 40, 86  # tags of RFC 8746


def marginals_of(weights: ArrayLike, url: str = "http://127.0.0.1:8000") -> NDArray[np.float64]:
    """The n x m marginals of an n x m matrix of weights, which must not be empty."""
    array = np.asarray(weights, "<f8")
    matrix = cbor2.CBORTag(ROW_MAJOR_MATRIX, [array.shape, cbor2.CBORTag(LITTLE_ENDIAN_DOUBLES, array.tobytes())])
    response = httpx.post(
        f"{url}/v1/marginals", content=cbor2.dumps({"weights": matrix}), headers={"Accept": "application/cbor"}
    )
    if response.is_error:
        raise RuntimeError(response.json()["detail"])  # an error is always JSON
    shape, numbers = cbor2.loads(response.content)["marginals"].value
    return np.frombuffer(numbers.value, "<f8").reshape(shape)


if __name__ == "__main__":
    print(marginals_of([[4, 1], [2, 3]], *sys.argv[1:2]))  # [[0.64 0.12], [0.16 0.6]]
