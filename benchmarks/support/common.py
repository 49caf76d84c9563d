"""What the benchmarks share: timing, and printing Markdown tables."""

import math
import os
import platform
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import clsolvers
from clsolvers.device import discovery
from clsolvers.device.sources import Recipe
from clsolvers.preparing import prepare
from clsolvers.search import fusing

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_fused_kernels() -> None:
    """For warm figures: what a long search reaches, once its kernels have been built."""
    os.environ["CLSOLVERS_KERNELS"] = "fused"


def first_call(problem: Any, target: float, seconds: float, seed: int) -> float:
    """The wall clock of `auto` until the target, or inf. As for a function that the machine has never
    seen, no fused kernel is in the cache."""
    fusing.forget_earlier_calls()
    unseen = f"typedef int unseen_{uuid.uuid4().hex};\n"

    def recipe(file: str, name: str, layout: Any, text: str) -> Recipe:
        return Recipe(file, name, layout, text + unseen * ("#define DIM " in text))

    with mock.patch.object(fusing, "Recipe", recipe):
        started = time.perf_counter()
        result = clsolvers.minimize(problem, time_limit=seconds, target=target, seed=seed)
    took = time.perf_counter() - started
    return took if result.success and took <= seconds else math.inf


def prepare_device() -> None:
    device = discovery.choose(None)
    prepare(device, device.default_dtype)


def shown(seconds: float) -> str:
    return f"{seconds:.2g}" if seconds < math.inf else "-"


def best_seconds(runs: dict[str, Callable[[], object]], repeats: int = 5) -> dict[str, float]:
    """The least time of each, without compiling. They take turns, so all see the same noise."""
    times = dict.fromkeys(runs, float("inf"))
    for repeat in range(repeats + 1):
        for name, run in runs.items():
            time.sleep(0.05)  # lets the last one's threads stop spinning
            started = time.perf_counter()
            outcome = run()
            took = time.perf_counter() - started - getattr(outcome, "compile_time", 0)
            if repeat:
                times[name] = min(times[name], took)
    return times


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def print_machine() -> None:
    device = discovery.choose(None)
    print(
        f"{device.name}, {device.platform} {device.driver}; {CORES} CPU cores, {platform.machine()}\n"
    )


def folder_argument(text: str) -> Path:
    if not Path(text).is_dir():
        raise ValueError(text)
    return Path(text)
