import numpy as np
import pytest
from clsolvers.scheduler import sweep

from clsolvers import DeviceError, Problem


def break_device():
    from faults import fail_launches

    fail_launches(after=0, for_good=True)


def test_a_lost_device_is_taken_out_of_the_sweep(pair):
    problems = [Problem(lambda x: np.sum((x - 1) ** 2), [(-3, 3)] * 3, name="bowl")]
    settings = {"runs": 60, "max_evals": 2000, "seed": 0, "client": pair}
    broken, sound = pair.nthreads()
    pair.run(break_device, workers=[broken])
    with pytest.warns(UserWarning, match="other devices take over"):
        runs = sweep(problems, ["particle-swarm"], **settings).runs
    assert len(runs) == 60 and runs["error"].isna().all() and set(runs["worker"]) == {sound}

    pair.run(break_device, workers=[sound])
    with pytest.warns(UserWarning), pytest.raises(DeviceError, match="has a device left"):
        sweep(problems, ["particle-swarm"], **settings)
