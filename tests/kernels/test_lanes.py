"""Kernels in lanes give the same answers on processors with narrow vector registers."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

CHECK = """
import numpy as np
import assocd
from assocd.solvers.auto import stages
from tests.references import assert_marginals, bp_fixed_point, enumerate_marginals

stages.ALLOWANCE = stages.ALLOWANCE_PER_PAIR = 0.0
rng = np.random.default_rng(0)
for n, m in ((9, 3), (4, 5)):
    problem = rng.uniform(1, 30, (n, m)), np.ones(n), np.ones(m)
    result = assocd.solve(problem[0], method="bp", tolerance=1e-9)
    assert result.converged
    assert_marginals(result, bp_fixed_point(*problem), result.deviation_bound)
    result = assocd.solve(problem[0], effort=100, target_error=1)
    assert result.cluster_counts == {"refined_bp": 1}
    assert_marginals(result, enumerate_marginals(*problem), 1e-6)
print("right")
"""


@pytest.mark.parametrize("processor", ["generic", "x86-64-v2"])
@pytest.mark.slow
def test_bp_and_patches_are_right_without_wide_registers(processor):
    if processor != "generic" and platform.machine() not in ("x86_64", "AMD64"):
        pytest.skip("not an x86 processor")
    settings = os.environ | {"NUMBA_CPU_NAME": processor, "NUMBA_CPU_FEATURES": ""}
    finished = subprocess.run(
        [sys.executable, "-c", CHECK], env=settings, cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert finished.stdout == "right\n", finished.stderr
