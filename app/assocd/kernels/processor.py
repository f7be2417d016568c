"""The image's kernels are built for a class of processor. On a lesser one they would end the process without a word."""

import os

from llvmlite import binding

from assocd.core.errors import AssocdError

_NEEDS = {"x86-64-v3": "avx2", "x86-64-v4": "avx512f"}


def check_processor() -> None:
    level = os.environ.get("NUMBA_CPU_NAME", "")
    if level in _NEEDS and not binding.get_host_cpu_features().get(_NEEDS[level]):
        raise AssocdError(
            f"NUMBA_CPU_NAME is {level}, but this processor has no {_NEEDS[level].upper()}; "
            "set it to x86-64-v2, or build the image with --build-arg CPU=x86-64-v2"
        )
