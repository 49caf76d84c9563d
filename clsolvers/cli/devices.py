"""`clsolvers devices`"""

import argparse
from dataclasses import fields
from typing import Any

from clsolvers.cli.outcome import Outcome
from clsolvers.device import discovery
from clsolvers.device.layout import Layout
from clsolvers.errors import DeviceError


def _described(layout: Layout) -> str:
    return f"{layout.lanes} lanes" if layout.group == 1 else f"work-groups of {layout.group}"


def _precision(
    device: discovery.Device, dtype: str, facts: dict[str, Any], arguments: argparse.Namespace
) -> str:
    try:
        discovery.working_layout(device, dtype, retry=True)
    except DeviceError as error:
        return f"not usable: {error}"
    measured = ""
    if arguments.tune:
        from clsolvers.cli import tuning

        rates = (
            f"{_described(layout)} {rate / 1e6:.0f}"
            for layout, rate in tuning.tune(device, dtype).items()
        )
        measured = f" (million evaluations/s: {', '.join(rates)})"
    layout = discovery.working_layout(device, dtype)
    facts["lanes"][dtype], facts["work_group"][dtype] = layout.lanes, layout.group
    if arguments.prepare:
        from clsolvers.preparing import prepare

        measured += f", {prepare(device, dtype)} kernels ready"
    return _described(layout) + measured


def run(arguments: argparse.Namespace) -> Outcome:
    if arguments.check:
        from clsolvers.cli.proof import prove
        from clsolvers.device.runtime import precision

        discovery.survey(retry=True)
        chosen = discovery.choose(arguments.device)
        return prove(chosen, precision(chosen, arguments.dtype))
    if arguments.device or arguments.dtype:
        raise ValueError("--device and --dtype go with --check")
    lines, data = [], []
    surveyed = discovery.survey(retry=True)
    for device in surveyed:
        facts: dict[str, Any] = {
            f.name: getattr(device, f.name) for f in fields(device) if f.repr
        } | {
            "lanes": {},
            "work_group": {},
        }
        data.append(facts)
        index = "-" if device.problem else device.index
        lines.append(f"{index}  {device.name} ({device.kind}), {device.platform} {device.driver}")
        if device.problem:
            lines.append(f"   not used: {device.problem}")
            continue
        lines.append(f"   {device.compute_units} compute units, {device.memory / 2**30:.1f} GiB")
        for dtype in ("float32", "float64")[: 1 + device.float64]:
            lines.append(f"   {dtype}: {_precision(device, dtype, facts, arguments)}")
    works = any(device.problem is None for device in surveyed)
    if not works:
        lines.append(f"No usable OpenCL device. {discovery.REMEDY}")
    return Outcome("\n".join(lines), data, 0 if works else 1)
