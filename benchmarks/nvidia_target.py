"""Compiles every kernel in its one-lane form for NVIDIA's sm_75, and prints what ptxas reports.

It needs clang-15, libclc-15 and ptxas, but no GPU. NVIDIA's own OpenCL compiler is another LLVM, so
its register counts will differ somewhat.
"""

import re
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from support.common import print_table

from clsolvers import problems
from clsolvers.compiler.emit.forms import interpreter_text
from clsolvers.compiler.trace.tracer import trace
from clsolvers.device import sources
from clsolvers.device.layout import Layout
from clsolvers.methods import WITH_KERNELS
from clsolvers.search.populations.on_host import ON_HOST

LIBCLC = Path("/usr/lib/clc/nvptx64--nvidiacl.bc")
PTXAS = shutil.which("ptxas") or shutil.which(
    Path(sysconfig.get_path("purelib"), "nvidia/cuda_nvcc/bin/ptxas")
)
HAS_TOOLS = bool(PTXAS and shutil.which("clang-15") and LIBCLC.exists())


class Resources(NamedTuple):
    kernel: str
    registers: int
    stack: int
    spilled: int
    local_memory: int
    constant_memory: int


def stepped(x: np.ndarray) -> float:
    """Long enough to be rolled into a loop."""
    y = x[0]
    for _ in range(200):
        y = y + 0.01 * np.exp(-y * x[1]) + abs(y) ** 0.3 * np.log(2 + x[1] ** 2)
    return y


def programs(*, on_host_too: bool = False) -> Iterator[tuple[str, str, str]]:
    """A label, a file and an objective's source, for every kernel."""
    separable = trace(problems.get("rastrigin").fun, 30, lambda: None)
    rotated = trace(problems.get("ackley", shift=1, rotate=1).fun, 30, lambda: None)
    assert rotated.with_gradient
    fit = trace(
        lambda x: np.sum((x[0] * np.exp(-x[1] * np.arange(50)) + x[2] - 1) ** 2), 3, lambda: None
    )
    by_form = {
        "squares": ("fit", fit.form("squares").fused.text),
        "gradient": ("gradient", rotated.with_gradient.fused.text),
        "moving": ("incremental", separable.moving.fused.text),
        "full": ("rotated", rotated.full.fused.text),
    }
    yield "", "elect.cl", ""
    yield "", "cases.cl", ""
    yield "interpreter", "evaluate.cl", interpreter_text()
    yield "interpreter", "annealing.cl", interpreter_text(incremental=True)
    yield "rolled loop", "evaluate.cl", trace(stepped, 2, lambda: None).full.fused.text
    for method in WITH_KERNELS.values():
        label, objective = by_form[method.form]
        yield label, method.kernel, objective
        yield from (("", file, "") for file in method.helpers)
        if method.teams:
            yield label, method.teams.kernel, objective
            yield "", method.teams.conference, ""
        if on_host_too:
            yield "interpreter", method.kernel, interpreter_text()
            yield "host", method.kernel, ON_HOST


def compile_for_nvidia(file: str, objective: str, dtype: str) -> list[Resources]:
    """In float32, any `double`, even a literal, is an error."""
    source = sources.program(
        file, Layout(dtype, lanes=1, stride=32, group=64, pocl_cpu=False), objective
    )
    clang = [
        "clang-15",
        "-x",
        "cl",
        "-cl-std=CL1.2",
        "-target",
        "nvptx64--nvidiacl",
        "-march=sm_75",
        "-O3",
        "-S",
        "-Werror",
    ]
    flags = ["-finclude-default-header", "-mlink-builtin-bitcode", str(LIBCLC)]
    flags += ["-cl-ext=-cl_khr_fp64"] if dtype == "float32" else []
    with tempfile.TemporaryDirectory() as folder:
        ptx = Path(folder, "kernel.ptx")
        passed_on = [word for flag in flags for word in ("-Xclang", flag)]
        subprocess.run(
            [*clang, *passed_on, "-Wno-linker-warnings", "-o", ptx, "-"],
            input=source,
            text=True,
            check=True,
        )
        command = [str(PTXAS), "-v", "-arch=sm_75", ptx, "-o", ptx.with_suffix(".cubin")]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stderr

    def total(pattern: str, text: str) -> int:
        return sum(map(int, re.findall(rf"(\d+) {pattern}", text)))

    common, *entries = report.split("Compiling entry function '")
    return [
        Resources(
            entry.partition("'")[0],
            total("registers", entry),
            total("bytes stack frame", entry),
            total("bytes spill stores", entry),
            total("bytes smem", entry),
            total("bytes cmem", common + entry),
        )
        for entry in entries
    ]


def main() -> None:
    rows = []
    for label, file, objective in programs():
        for single, double in zip(
            *(compile_for_nvidia(file, objective, dtype) for dtype in ("float32", "float64")),
            strict=True,
        ):
            name = Path(file).stem if single.kernel in ("steps", "confer") else single.kernel
            rows.append(
                [name, label, *(f"{a} / {b}" for a, b in zip(single[1:], double[1:], strict=True))]
            )
    print("Each cell is float32 / float64; sizes are bytes.\n")
    print_table(["kernel", "objective", "registers", "stack", "spilled", "local", "constant"], rows)


if __name__ == "__main__":
    main()
