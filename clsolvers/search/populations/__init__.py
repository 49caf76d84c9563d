"""Populations of searches, and the kind that suits where the objective is evaluated.

May import the rest of `search`, apart from the driver.
"""

from typing import Any

from clsolvers.search.context import Context
from clsolvers.search.populations.base import Algorithm, Population
from clsolvers.search.populations.cases import CasePopulation
from clsolvers.search.populations.on_device import DevicePopulation, PopulationInStep
from clsolvers.search.populations.on_host import HostPopulation


def make_population(
    context: Context, method: Algorithm, *, in_step: bool = False, **settings: Any
) -> Population:
    """`in_step` searches read each other, so none may run ahead. `settings` are `Population`'s."""
    on_device = PopulationInStep if in_step else DevicePopulation
    kind = (
        HostPopulation if context.on_host else CasePopulation if context.shared.cases else on_device
    )
    return kind(context, method, in_step=in_step, **settings)
