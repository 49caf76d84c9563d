"""The kernels that are built once for a machine, and serve every objective."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from clsolvers.compiler.emit.forms import interpreter_text
from clsolvers.device import building, discovery, probe
from clsolvers.device.builder import builder
from clsolvers.device.discovery import Device
from clsolvers.device.layout import Layout
from clsolvers.device.runtime import read_dtype, runtime_for
from clsolvers.device.sources import Recipe, kernels_in
from clsolvers.methods import WITH_KERNELS, stages_of
from clsolvers.methods.base import Method
from clsolvers.search.populations.on_host import ON_HOST


def _recipes(
    layout: Layout, methods: Iterable[type[Method] | Method], objective: str, *, teams: bool = True
) -> Iterator[Recipe]:
    for method in methods:
        if method.kernel:
            yield Recipe(method.kernel, "steps", layout, objective)
        if method.teams and teams:
            yield Recipe(method.teams.kernel, "steps", layout, objective)
            yield Recipe(method.teams.conference, "confer", layout)
        for file in method.helpers:
            yield from (Recipe(file, name, layout) for name in kernels_in(file))
    yield Recipe("elect.cl", "elect", layout)


def order_first_kernels(method: Method, device: Any, dtype: Any, *, on_host: bool) -> None:
    """At a machine's first use, have the kernels built beside the probe, on the guess that it passes."""
    likely = discovery.likeliest()
    if likely is None or device is not None or os.environ.get("PYOPENCL_CTX"):
        return
    layout = discovery.layouts(likely, read_dtype(dtype) or likely.default_dtype)[0]
    if not probe.is_untried(likely.handle, layout):
        return
    first = stages_of(method)[0]
    # `auto` begins with descents, and most objectives are fits.
    descents = ["l-bfgs"] if on_host else ["levenberg-marquardt", "l-bfgs"]
    opening: list[Any] = [first] if first.kernel else [WITH_KERNELS[name] for name in descents]
    if on_host:
        recipes = list(_recipes(replace(layout, lanes=1), opening, ON_HOST, teams=False))
    else:
        recipes = list(_recipes(layout, opening, interpreter_text(), teams=likely.kind != "cpu"))
        recipes.insert(1, Recipe("evaluate.cl", "evaluate", layout, interpreter_text()))
        recipes.insert(2, recipes.pop())
    with builder() as builds:
        for recipe in (probe.recipe(layout), *recipes):
            builds.order(likely.handle, recipe)


def prepare(device: Device, dtype: str, *, plain_only: bool = False) -> int:
    """Build them, and return how many. `plain_only` leaves out the wide ones and the host's."""
    runtime, methods = runtime_for(device, dtype), WITH_KERNELS.values()
    recipes = [
        Recipe("evaluate.cl", "evaluate", runtime.layout, interpreter_text()),
        Recipe("cases.cl", "transfer", runtime.layout),
        *_recipes(runtime.layout, methods, interpreter_text()),
    ]
    if runtime.layout.pocl_cpu and not plain_only:
        incremental = interpreter_text(incremental=True)
        recipes.append(
            Recipe(WITH_KERNELS["annealing"].kernel, "steps", runtime.layout, incremental)
        )
    if not plain_only:
        wide = runtime.wide_layout(incremental=False)
        recipes += _recipes(wide, methods, interpreter_text(), teams=False)
        recipes += _recipes(replace(runtime.layout, lanes=1), methods, ON_HOST, teams=False)
    with builder() as builds:
        orders = [builds.order(device.handle, r) for r in recipes if not runtime.has(r)]
        for order in orders:
            order.wait()
            if order.complaint and not order.may_pass:
                raise building.BuildError(order.complaint)
    return len(set(recipes))
