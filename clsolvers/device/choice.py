"""The default device for a job: the one that the model expects to finish it first."""

import functools
import logging
import os
from typing import Any

from clsolvers.device import discovery
from clsolvers.device.discovery import Device
from clsolvers.device.pacing import Model


def quickest(devices: list[Device], dtype: str | None, searches: float) -> Device:
    """`searches` is how many the job can keep busy at once."""

    def speed(device: Device) -> float:
        return Model.of_device(device, dtype or device.default_dtype, repeatable=True).throughput(
            searches
        )

    able = [device for device in devices if dtype != "float64" or device.float64] or devices
    # Of each kind only the first, so that an integrated GPU never takes a discrete one's place.
    return max(reversed({device.kind: device for device in reversed(able)}.values()), key=speed)


def choose_for(wanted: Any, dtype: str | None, searches: float) -> Device:
    first = discovery.choose(wanted)
    if wanted is not None or first.kind == "cpu" or os.environ.get("PYOPENCL_CTX"):
        return first
    chosen = quickest(discovery.devices(), dtype, searches)
    if chosen.kind == "cpu":
        _say_once(
            f"clsolvers: using the CPU, which should finish this job before {first.name} would. "
            "Pass device='gpu' or device='cpu' to decide yourself."
        )
    return chosen


@functools.cache
def _say_once(text: str) -> None:
    logging.getLogger("clsolvers").warning(text)
