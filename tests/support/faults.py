"""Makes a real device fail as a GPU does after a reset."""

import pyopencl as cl

from clsolvers.device.runtime import Runtime


def opencl_error(kind, status):
    return kind(
        cl._cl._ErrorRecord(
            msg="injected", code=getattr(cl.status_code, status), routine="clEnqueueNDRangeKernel"
        )
    )


def fail_launches(patch=setattr, *, after, for_good=False):
    """After so many launches, those in the first context fail, or all. Returns the contexts used."""
    launch, contexts, count = Runtime.launch, [], 0

    def failing(self, *arguments):
        nonlocal count
        count += 1
        if not any(each is self.context for each in contexts):
            contexts.append(self.context)
        if count > after and (for_good or self.context is contexts[0]):
            raise opencl_error(cl.LogicError, "INVALID_COMMAND_QUEUE")
        launch(self, *arguments)

    patch(Runtime, "launch", failing)
    return contexts
