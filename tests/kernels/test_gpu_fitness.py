"""What can be shown about GPUs without one: every kernel in its one-lane form."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import nvidia_target
import pytest

pytestmark = pytest.mark.gpu_tools


def needs(tools_are_here, names):
    return pytest.mark.skipif(
        not tools_are_here and not os.environ.get("CLSOLVERS_REQUIRE_GPU_TOOLS"),
        reason=f"needs {names}",
    )


@needs(shutil.which("oclgrind"), "oclgrind")
def test_no_races_and_no_access_out_of_bounds():
    command = [
        "oclgrind",
        "--data-races",
        *("--build-options", "-Drestrict="),  # Oclgrind lacks the intrinsic that inlining it leaves
        sys.executable,
        Path(__file__).with_name("every_kernel.py"),
    ]
    environment = {
        **os.environ,
        "CLSOLVERS_LANES": "1",
        "PYOPENCL_CTX": "",
        "PYOPENCL_NO_CACHE": "1",
    }
    ran = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert (ran.stdout, ran.stderr) == ("done\n", ""), ran.stderr


@needs(nvidia_target.HAS_TOOLS, "clang-15, libclc-15 and ptxas")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_compiles_for_nvidia_within_its_limits(dtype):
    for _, file, objective in nvidia_target.programs(on_host_too=dtype == "float32"):
        kernels = nvidia_target.compile_for_nvidia(file, objective, dtype)
        assert kernels
        for used in kernels:
            assert used.local_memory <= 48 << 10 and 0 < used.constant_memory <= 64 << 10
            assert used.spilled == 0, file


@needs(nvidia_target.HAS_TOOLS, "clang-15, libclc-15 and ptxas")
def test_a_double_literal_would_be_caught():
    objective = '#include "generated.cl"\n'
    objective += "real objective(OBJECTIVE_PARAMETERS) { return X(0) * %s; }"
    assert nvidia_target.compile_for_nvidia("evaluate.cl", objective % "0.1f", "float32")
    with pytest.raises(subprocess.CalledProcessError):
        nvidia_target.compile_for_nvidia("evaluate.cl", objective % "0.1", "float32")
