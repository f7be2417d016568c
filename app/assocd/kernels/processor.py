"""Whether kernels can run here. On a lesser processor than they were built for, they would end the process silently."""

import os

import numba
from llvmlite import binding

from assocd.core.errors import AssocdError

_V3 = ("avx2", "avx", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")
_NEEDS = {"x86-64-v3": _V3, "x86-64-v4": ("avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl", *_V3)}


def check_processor() -> None:
    if numba.config.DISABLE_JIT:
        raise AssocdError("NUMBA_DISABLE_JIT is set, but assocd's kernels run only when compiled; unset it")
    if (level := os.environ.get("NUMBA_CPU_NAME", "")) not in _NEEDS:
        return
    features = binding.get_host_cpu_features()
    if missing := [name.upper() for name in _NEEDS[level] if not features.get(name)]:
        raise AssocdError(
            f"NUMBA_CPU_NAME is {level}, but this processor has no {', '.join(missing)}; "
            "set it to x86-64-v2, or build the image with --build-arg CPU=x86-64-v2"
        )
