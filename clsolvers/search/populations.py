"""Makes the kind of population that suits where the objective is evaluated."""

from typing import Any

from clsolvers.search.cases import CasePopulation
from clsolvers.search.context import Context
from clsolvers.search.on_device import DevicePopulation, PopulationInStep
from clsolvers.search.on_host import HostPopulation
from clsolvers.search.population import Algorithm, Population


def make_population(
    context: Context, method: Algorithm, *, in_step: bool = False, **settings: Any
) -> Population:
    """`in_step` searches read each other, so none may run ahead. `settings` are `Population`'s."""
    on_device = PopulationInStep if in_step else DevicePopulation
    kind = (
        HostPopulation if context.on_host else CasePopulation if context.shared.cases else on_device
    )
    return kind(context, method, in_step=in_step, **settings)
