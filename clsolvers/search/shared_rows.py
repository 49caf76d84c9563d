"""Evaluates trials on the device, outside the methods' kernels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from clsolvers.compiler.program import Use
from clsolvers.objective.box import Vector
from clsolvers.objective.evaluator import Evaluator
from clsolvers.objective.large_data import LargeData
from clsolvers.search.accounts import Accounts, Stop
from clsolvers.search.populations.slices import LONGEST_SECONDS


class Evaluated(NamedTuple):
    outputs: Vector
    fresh: int
    missing: int = 0


class AtOnce(NamedTuple):
    accounts: Accounts
    evaluator: Evaluator

    def submit(self, points: Vector, method: str, use: Use) -> Evaluated:
        found = self.evaluator.outputs(points).astype(np.float64)
        for point, merit in zip(points, found[:, 0].tolist(), strict=True):
            self.accounts.totals.nfev += 1
            self.accounts.claim(point, merit, method)
        return Evaluated(found, len(points))


class SharedRows:
    """With all lanes at once, where rows outnumber searches."""

    breadth = 1

    def __init__(self, accounts: Accounts, data: LargeData) -> None:
        self._accounts = accounts
        self.data = data

    def further_outputs(self, use: Use) -> int:
        with self._accounts.compiling():
            return self.data.evaluator(use).further_outputs

    def wait(self, batch: Evaluated) -> Iterator[None]:
        yield from ()

    def submit(self, points: Vector, method: str, use: Use) -> Evaluated:
        """Raises Stop, with all it saw entered, when it is time."""
        accounts, evaluator, found = self._accounts, self.data.evaluator(use), []
        wave = max(int(LONGEST_SECONDS / evaluator.seconds), 1)
        for first in range(0, len(points), wave):
            if accounts.leader and accounts.reason_to_stop() is not None:
                raise Stop
            with accounts.compiling():
                evaluator.prepare()
            found.append(
                AtOnce(accounts, evaluator)
                .submit(points[first : first + wave], method, use)
                .outputs
            )
        return Evaluated(np.concatenate(found), len(points))
