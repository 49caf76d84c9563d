"""A model of three GPUs, from their published figures: what each method would launch by default for a
budget of 1 s in float32. Nothing here runs on a GPU.

The serial share is the part of the modelled time spent in launches and in the longest chain of work that
one work-group does alone, such as the last stage of a reduction.
"""

import contextlib
import math
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from support.common import print_table

from clsolvers import methods
from clsolvers.compiler.trace.tracer import trace
from clsolvers.device import discovery
from clsolvers.device.arithmetic import of_nvidia
from clsolvers.device.layout import HEADER_ROWS, Layout
from clsolvers.objective.box import Box
from clsolvers.objective.constraints import RANKINGS
from clsolvers.objective.function import Objective
from clsolvers.search.accounts import Accounts
from clsolvers.search.context import Allowance, Context, SharedState
from clsolvers.search.populations import slices
from clsolvers.search.populations.base import Population
from clsolvers.search.populations.teams import Teams

# Multiprocessors, compute capability, boost clock in MHz, and GiB.
CARDS = {
    "T4": (40, (7, 5), 1590, 16),
    "RTX 4090": (128, (8, 9), 2520, 24),
    "A100": (108, (8, 0), 1410, 40),
}
GROUP = 64
LOAD = 50  # operations that a dependent load, or a barrier, is worth


class Plan(NamedTuple):
    items: int
    bytes: int
    serial_share: float


class _PlannedError(Exception):
    pass


def context_on(card: str, dim: int) -> Context:
    units, capability, clock, gibibytes = CARDS[card]
    device = replace(
        discovery.choose(None),
        kind="gpu",
        compute_units=units,
        memory=gibibytes << 30,
        arithmetic=of_nvidia(capability, clock),
    )
    runtime: Any = SimpleNamespace(
        device=device,
        dtype=np.dtype("float32"),
        layout=Layout("float32", 1, 32, GROUP, False),
        largest_buffer=device.memory // 4,
    )

    def fun(x: np.ndarray) -> float:
        return np.sum((x - 1) ** 2 + np.sin(3 * x) ** 2)

    box = Box(np.array([(-5.0, 5.0)] * dim), None, "float32")
    accounts = Accounts(Objective(fun, (), (), RANKINGS["float32"]), box, 1, None)
    accounts.moment = 0
    shared = SharedState(accounts, runtime, trace(fun, dim, lambda: None), None, True)
    return Context(shared, "", 0, Allowance(math.inf, 0, 1, None))


def plan(card: str, name: str, dim: int) -> Plan | None:
    context, method, given = context_on(card, dim), methods.resolve(name), {}
    if method.objection(context.shared.program):
        return None

    def note(population: Population, *_: Any, **settings: Any) -> None:
        given.update(settings, is_team=isinstance(population, Teams))
        raise _PlannedError

    with mock.patch.object(Population, "__init__", note), contextlib.suppress(_PlannedError):
        list(method.round(context))
    form, model, size = context.shared.form(method.form), context.model, given["size"]
    assert form
    step = model.seconds(size, form.cost + given.get("cost", 0) + 20)
    election = slices.LAUNCH_SECONDS + model.seconds(1, 2 * LOAD * math.isqrt(size))
    serial = (election + slices.LAUNCH_SECONDS) / max(
        slices.LONGEST_SECONDS / step, 1
    )  # for each step
    rows = HEADER_ROWS + form.kept_rows + 2 * dim + given.get("rows", 0)
    if given["is_team"]:
        members = given["options"]["members"]
        chain = LOAD * math.log2(members) ** 2 / 2 * math.ceil(members / 2 / GROUP)
        if name == "cma-es":
            chain += 2 * LOAD * dim + dim**2 * (members / 2 + dim / 6) / GROUP + dim**2
            rows += dim + 2 * dim**2 // members
        serial += 2 * slices.LAUNCH_SECONDS + model.seconds(1, chain)
    elif name == "annealing":
        serial += (election + slices.LAUNCH_SECONDS) / given["period"]
    elif name == "ant-colony":
        chain = 2 * LOAD * (16 * 6 + 2 * math.isqrt(16 * size) / GROUP + 10 * 1000 / GROUP)
        serial += (4 * slices.LAUNCH_SECONDS + model.seconds(1, chain)) / given["period"]
    elif name == "particle-swarm":
        serial += slices.LAUNCH_SECONDS
    return Plan(size, 4 * size * rows, serial / (serial + step))


def cell(card: str, name: str, dim: int) -> str:
    found = plan(card, name, dim)
    return (
        f"{found.items:,}; {found.bytes / 2**20:,.0f}; {found.serial_share:.0%}" if found else "-"
    )


def main() -> None:
    print("Each cell holds work-items; MiB; the serial share.\n")
    print_table(
        ["method", "variables", *CARDS],
        (
            [name, dim, *(cell(card, name, dim) for card in CARDS)]
            for name in methods.WITH_KERNELS
            for dim in (30, 100)
        ),
    )


if __name__ == "__main__":
    main()
