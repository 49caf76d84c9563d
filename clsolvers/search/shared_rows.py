"""Evaluates trials on the device with all lanes at once, where rows outnumber searches."""

import numpy as np

from clsolvers.compiler.program import Use
from clsolvers.objective.box import Vector
from clsolvers.objective.large_data import LargeData
from clsolvers.search.accounts import Accounts, Stop
from clsolvers.search.slices import LONGEST_SECONDS


class SharedRows:
    def __init__(self, accounts: Accounts, data: LargeData) -> None:
        self._accounts = accounts
        self.data = data

    def further_outputs(self, use: Use) -> int:
        with self._accounts.compiling():
            return self.data.evaluator(use).further_outputs

    def __call__(self, points: Vector, method: str, use: Use) -> Vector:
        """Raises Stop, with all it saw entered, when it is time."""
        accounts, evaluator, found = self._accounts, self.data.evaluator(use), []
        wave = max(int(LONGEST_SECONDS / evaluator.seconds), 1)
        for first in range(0, len(points), wave):
            if accounts.leader and accounts.reason_to_stop() is not None:
                raise Stop
            with accounts.compiling():
                evaluator.prepare()
            found.append(evaluator.outputs(points[first : first + wave]).astype(np.float64))
            for point, merit in zip(points[first:], found[-1][:, 0].tolist(), strict=False):
                accounts.totals.nfev += 1
                accounts.claim(point, merit, method)
        return np.concatenate(found)
