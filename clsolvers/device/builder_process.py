"""What a builder's process runs: it reads recipes, builds each, and answers with a line."""

import json
import os
import sys

import numpy as np
import pyopencl as cl

from clsolvers.device import building
from clsolvers.device.layout import Layout
from clsolvers.device.sources import Recipe


def _check_probe(queue: cl.CommandQueue, kernel: cl.Kernel, layout: Layout) -> None:
    x = np.geomspace(0.1, 1e12, 4 * layout.lanes * layout.group).astype(layout.dtype)
    found = np.empty_like(x)
    flags = cl.mem_flags.READ_WRITE | cl.mem_flags.COPY_HOST_PTR
    buffer = cl.Buffer(queue.context, flags, hostbuf=x)
    kernel(queue, (4 * layout.group,), (building.group_of(kernel, queue.device, layout),), buffer)
    cl.enqueue_copy(queue, found, buffer)
    # The scale of the last term allows for a root that falls on the other side of a whole number.
    if not np.allclose(
        found, np.cos(x) + np.cbrt(x) / 1e4 + np.floor(np.sqrt(x)) / 1e6, 1e-5, 1e-5
    ):
        raise ValueError("it computed wrong values")


def main() -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # drivers print, too
    for line in sys.stdin:
        platform, device, file, name, fields, objective = json.loads(line)
        recipe, complaint = Recipe(file, name, Layout(*fields), objective), ""
        may_pass = False
        try:
            handle = cl.get_platforms()[platform].get_devices()[device]
            queue = cl.CommandQueue(building.context_of(handle))
            kernel = building.build(queue, recipe)
            if name == "probe":
                _check_probe(queue, kernel, recipe.layout)
        except Exception as error:
            complaint, may_pass = (
                str(error) or repr(error),
                isinstance(error, cl.Error | IndexError),
            )
            building.forget_contexts()
        print(json.dumps([complaint, may_pass]), file=answers, flush=True)


if __name__ == "__main__":
    main()
