"""`clsolvers devices --check`: the maths and every method against references, and a short benchmark."""

import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np

from clsolvers import methods, problems
from clsolvers._version import __version__
from clsolvers.cli.outcome import Outcome
from clsolvers.compiler.trace.tracer import trace
from clsolvers.device.builder import builder
from clsolvers.device.discovery import Device
from clsolvers.device.runtime import runtime_for
from clsolvers.fitting.curves import curve_fit
from clsolvers.fitting.many import minimize_many
from clsolvers.objective.evaluator import DeviceEvaluator
from clsolvers.preparing import prepare
from clsolvers.problem import Problem
from clsolvers.result import Result
from clsolvers.search.fusing import forced
from clsolvers.solver import Supervision, solve

_MOST_ULP = 4
_CENTRE = np.array([0.7, -1.9, 2.6])
# Evaluations and options, where 70 searches, more than one work-group, would take too many launches.
_EFFORTS: dict[str, tuple[int, dict[str, int]]] = {
    "auto": (10_000, {}),
    "surrogate": (80, {}),
    "annealing": (100_000, {"population": 70}),
    "particle-swarm": (5000, {"population": 70}),
    "cma-es": (4000, {"population": 2, "members": 70}),
    "differential-evolution": (2400, {"population": 2, "members": 40}),
}
_TIMES = np.linspace(0, 4, 24)
_MATHS: dict[str, tuple[Callable[..., Any], float, float]] = {
    "sin": (lambda x, _: np.sin(x), -1e3, 1e3),
    "cos": (lambda x, _: np.cos(x), -1e3, 1e3),
    "tan": (lambda x, _: np.tan(x), -10, 10),
    "exp": (lambda x, _: np.exp(x), -80, 80),
    "log": (lambda x, _: np.log(x), 0, 1e3),
    "sqrt": (lambda x, _: np.sqrt(x), 0, 1e3),
    "division": (lambda x, y: x / y, -1e3, 1e3),
    "power": (lambda x, y: x**y, 0, 9),
}


class _WrongError(Exception):
    pass


def _require(holds: Any, finding: str) -> str:
    if not holds:
        raise _WrongError(finding)
    return finding


def _valley(x: Any) -> Any:
    z = x - _CENTRE
    return np.sum(z**2) + np.sum((z[1:] - np.sin(z[:-1])) ** 2)


def _decay(t: Any, height: Any, rate: Any) -> Any:
    return height * np.exp(-rate * t)


class Proof:
    def __init__(self, device: Device, dtype: str) -> None:
        self._device, self._dtype = device, dtype
        self._settings: dict[str, Any] = {
            "device": device,
            "dtype": dtype,
            "seed": 1,
            "evaluate": "device",
        }

    def checks(self) -> Iterator[tuple[str, Callable[[], str]]]:
        if forced() != "fused":
            yield (
                "building",
                lambda: f"{prepare(self._device, self._dtype, plain_only=True)} kernels",
            )
        yield from ((name, partial(self._maths, *case)) for name, case in _MATHS.items())
        yield "whole quotients", self._quotients
        for name, method in methods.REGISTRY.items():
            for layout in (
                ({"side_by_side": False}, {"side_by_side": True}) if method.teams else ({},)
            ):
                yield (
                    name + ", side by side" * any(layout.values()),
                    partial(self._method, name, layout),
                )
        yield "many rows", self._rows
        yield "many cases", self._cases
        yield "speed, incremental", partial(self._speed, "pattern-search", None)
        yield "speed, rotated", partial(self._speed, "particle-swarm", 1)

    def _computed(self, fun: Callable[..., Any], points: Any) -> Any:
        program = trace(lambda point: fun(*point), 2, lambda: None)
        return DeviceEvaluator(runtime_for(self._device, self._dtype), program.full, fused=False)(
            points
        )

    def _maths(self, fun: Callable[..., Any], low: float, high: float) -> str:
        points = np.random.default_rng(0).uniform(low, high, (4096, 2)).astype(self._dtype)
        exact = fun(*points.T.astype(np.longdouble))
        errors = abs(self._computed(fun, points) - exact) / np.spacing(
            abs(exact.astype(self._dtype))
        )
        return _require(errors.max() <= _MOST_ULP, f"within {errors.max():.1f} ulp of NumPy")

    def _quotients(self) -> str:
        a, b = np.indices((64, 64)).reshape(2, -1) + 1.0
        wrong = np.sum(self._computed(np.divide, np.column_stack([a * b, b])) != a)
        return _require(not wrong, f"{wrong} are inexact")

    def _solve(
        self,
        problem: Problem,
        name: str,
        options: dict[str, Any],
        *,
        builds_first: bool = False,
        **budget: Any,
    ) -> Result:
        return solve(
            problem,
            methods.resolve(name, options),
            Supervision(builds_first=builds_first),
            **self._settings,
            **budget,
        )

    def _method(self, name: str, options: dict[str, Any]) -> str:
        budget, sizes = _EFFORTS.get(name, (20_000, {"population": 70}))
        problem = Problem(_valley, [(-3, 3)] * 3)
        first, short, again = (
            self._solve(problem, name, {**sizes, **options}, max_evals=count, incremental=False)
            for count in (budget, budget // 10, budget // 10)
        )
        _require(first.nfev == budget, f"made {first.nfev:,} evaluations of {budget:,}")
        _require(short.x.tolist() == again.x.tolist(), "gave two answers for one seed")
        error = abs(first.x - _CENTRE).max()
        return _require(error < 0.01, f"within {error:.0e} of the minimum")

    def _rows(self) -> str:
        t = np.linspace(0, 4, 50_000)
        found = curve_fit(
            _decay,
            t,
            _decay(t, 3, 0.7),
            [1, 1],
            bounds=(0, 9),
            method="levenberg-marquardt",
            **self._settings,
        )[0]
        error = abs(found - [3, 0.7]).max()
        return _require(error < 1e-4, f"within {error:.0e} of the parameters")

    def _cases(self) -> str:
        truths = np.random.default_rng(0).uniform([1, 0.3], [5, 2], (300, 2))
        curves = _decay(_TIMES, *truths.T[..., None])
        found = minimize_many(
            lambda p, y: np.sum((_decay(_TIMES, *p) - y) ** 2),
            [(0, 9)] * 2,
            curves,
            x0=[1, 1],
            **self._settings,
        )
        error = abs(found.x - truths).max()
        return _require(error < 1e-3, f"within {error:.0e} of the parameters")

    def _speed(self, name: str, rotate: int | None) -> str:
        problem = problems.get("rastrigin", 30, shift=1, rotate=rotate)
        result = self._solve(problem, name, {}, builds_first=True, time_limit=0.5)
        return f"{name}, {result.nfev / result.elapsed / 1e6:.3g} million evaluations/s"


@builder()
def prove(device: Device, dtype: str) -> Outcome:
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "pyopencl"))
    lines = [
        f"clsolvers {__version__}, Python {platform.python_version()}, {versions}, {platform.platform()}",
        f"{device.name} ({device.kind}), {device.platform} {device.driver}",
        f"{device.compute_units} compute units, {device.memory / 2**30:.1f} GiB",
        str(runtime_for(device, dtype).layout),
    ]
    findings = []
    for name, check in Proof(device, dtype).checks():
        started = time.perf_counter()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings(
                    "error", "The search may have been misled|.*Going on with a new context"
                )
                passed, finding = True, check()
        except Exception as error:
            passed, finding = False, str(error) if isinstance(error, _WrongError) else repr(error)
        findings.append({"check": name, "passed": passed, "finding": finding})
        lines.append(
            f"{'ok' if passed else 'FAILED':7}{name:38}{time.perf_counter() - started:5.1f} s  {finding}"
        )
    failures = sum(not each["passed"] for each in findings)
    lines.append(
        f"{failures} of {len(findings)} checks failed."
        if failures
        else f"All {len(findings)} checks passed."
    )
    return Outcome("\n".join(lines), {"machine": lines[:4], "checks": findings}, int(failures > 0))
