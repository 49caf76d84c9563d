"""`clsolvers devices`"""

import argparse
from dataclasses import fields
from typing import Any

from clsolvers.cli import Outcome
from clsolvers.device import discovery
from clsolvers.errors import DeviceError


def _lanes(device: discovery.Device) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for dtype in ("float32", "float64")[: 1 + device.float64]:
        try:
            found[dtype] = discovery.working_layout(device, dtype, retry=True).lanes
        except DeviceError as error:
            found[dtype] = str(error)
    return found


def run(arguments: argparse.Namespace) -> Outcome:
    lines, data = [], []
    surveyed = discovery.survey(retry=True)
    for device in surveyed:
        lanes = {} if device.problem else _lanes(device)
        data.append(
            {**{f.name: getattr(device, f.name) for f in fields(device) if f.repr}, "lanes": lanes}
        )
        lines.append(
            f"{'-' if device.problem else device.index}  {device.name} ({device.kind}), "
            f"{device.platform} {device.driver}"
        )
        if device.problem:
            lines.append(f"   not used: {device.problem}")
        else:
            widths = "; ".join(
                f"{dtype}: {n} lanes" if isinstance(n, int) else f"{dtype}: {n}"
                for dtype, n in lanes.items()
            )
            lines.append(
                f"   {device.compute_units} compute units, {device.memory / 2**30:.1f} GiB; {widths}"
            )
    works = any(device.problem is None for device in surveyed)
    if not works:
        lines.append(f"No usable OpenCL device. {discovery.REMEDY}")
    return Outcome("\n".join(lines), data, 0 if works else 1)
