"""The GPU path, on Mesa's software device. It has work-groups of 32, no float64, no fused
multiply-add and no correctly rounded division."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

HAS_MESA = Path("/etc/OpenCL/vendors/rusticl.icd").exists()
pytestmark = [
    pytest.mark.gpu_tools,
    pytest.mark.skipif(
        not HAS_MESA and not os.environ.get("CLSOLVERS_REQUIRE_GPU_TOOLS"),
        reason="needs mesa-opencl-icd",
    ),
]
AS_A_GPU = {
    "LP_CL": "1",
    "RUSTICL_ENABLE": "llvmpipe",
    "RUSTICL_DEVICE_TYPE": "gpu",
}


def printed(*arguments, kernels="fused"):
    """Mesa translates a kernel again at each launch, which for the interpreter takes half a second."""
    command = [sys.executable, "-m", "clsolvers", *arguments, "--json"]
    ran = subprocess.run(
        command,
        env={**os.environ, **AS_A_GPU, "CLSOLVERS_KERNELS": kernels},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr[-2000:]
    return json.loads(ran.stdout)


def test_it_is_the_default_device_for_every_method_and_a_sweep():
    report = printed("devices", "--check")
    assert "llvmpipe" in report["machine"][1] and len(report["checks"]) > 25
    solved = printed(
        "solve",
        "sphere",
        "--dim",
        "4",
        "--shift",
        "1",
        "--time-limit",
        "60",
        "--target",
        "1e-6",
        kernels="",
    )
    assert "llvmpipe" in solved["device"] and solved["success"]
    swept = printed(
        "sweep",
        "rastrigin",
        "--dim",
        "4",
        "--shift",
        "1",
        "--method",
        "annealing",
        "--runs",
        "2",
        "--max-evals",
        "1e5",
    )
    assert all("llvmpipe" in run["device"] and run["fun"] < 1 for run in swept["runs"])
