"""Make every start of this Python compile and load kernels for a class of processor: the argument, or else a default.

A Dockerfile's ENV could do that only with the architecture in hand, which builders other than BuildKit do not give.
"""

import platform
import sys
import sysconfig
from pathlib import Path

if __name__ == "__main__":
    name = sys.argv[1] or {"x86_64": "x86-64-v3"}.get(platform.machine(), "generic")
    Path(sysconfig.get_path("purelib"), "assocd-processor.pth").write_text(
        f"import os; os.environ.setdefault('NUMBA_CPU_NAME', {name!r}); "
        "os.environ.setdefault('NUMBA_CPU_FEATURES', '')\n"
    )
