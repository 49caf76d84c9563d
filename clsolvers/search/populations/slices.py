"""How much a population does between two tallies.

Slices follow the cost model and not the clock, since what a tally finds steers methods, and a seed
must give the same result every time. `device.pacing` cuts them into launches by the clock.
"""

LONGEST_SECONDS = 0.02  # of modelled work
LAUNCH_SECONDS = 2e-5  # what a launch adds to the model
_MOST_STEPS = 1 << 20  # counts must stay exact in float32


def length(step_seconds: float, period: int, steps_done: int, work_done: float) -> int:
    """In steps. Slices start short, and grow with the population's age and with the search's."""
    wanted = max(period, 3 * steps_done, work_done / 8 / step_seconds)
    return int(min(wanted, LONGEST_SECONDS / step_seconds, _MOST_STEPS))
