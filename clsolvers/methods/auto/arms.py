"""The methods that `auto` gives turns to, with their shares."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from clsolvers.compiler.program import FEW_VARIABLES, Use
from clsolvers.methods.annealing import Annealing
from clsolvers.methods.auto.lines import Lines
from clsolvers.methods.auto.sqp import SQP
from clsolvers.methods.base import Method
from clsolvers.methods.cma_es import CMAES, LARGEST_FULL_COVARIANCE
from clsolvers.methods.differential_evolution import DifferentialEvolution
from clsolvers.methods.nelder_mead import NelderMead
from clsolvers.methods.quasi_newton import LBFGS, blocks_in
from clsolvers.methods.surrogate import Surrogate
from clsolvers.objective.relaxing import relax
from clsolvers.search.context import Context, Round
from clsolvers.search.populations.teams import seats_for

ENDLESS = 1e18  # evaluations: makes a method restart for as long as it is given turns
_MOST_FITTED = 24  # variables: beyond, the normal equations cost more than the steps that they save
_MOST_MODELLED = 40  # variables
_AMPLE = 1000  # evaluations a variable, in which an island of differential evolution can converge
_LARGE_FROM = 51  # variables: fresh starts and full covariances then pay off slowly


class Share(NamedTuple):
    arm: str
    when: str  # the traits that the problem must have; an arm takes its first row that fits
    weight: float  # its share of the work, relative to the others'
    delay: float  # all arms' work before its first turn, in first, cheap attempts


# The numbers are empirical, and coarse on purpose. Those for the device were set on the problems of
# benchmarks/race.py, leaving out its "held out" group, and those for the host on benchmarks/bbob.py.
# An arm's weight follows how often it is the one that solves such a problem, and its delay how long
# the cheaper arms need for the problems that they can solve. Run both benchmarks after a change.
# fmt: off
SHARES = [
    #     arm             when                        weight  delay
    Share("surrogate",    "host modelled",            0.2,    0),
    Share("descents",     "host modelled",            0.3,    6),
    Share("descents",     "host unconstrained",       0.5,    0),
    Share("lines",        "host modelled",            3,      3),
    Share("cma",          "host modelled few",        6,      4),
    Share("cma",          "host modelled",            6,      1.5),
    Share("cma",          "host unconstrained",       6,      1),
    Share("cma",          "host",                     6,      0),
    Share("cma",          "smooth blocks",            2,      8),
    Share("cma",          "smooth large",             2,      2),
    Share("cma",          "smooth",                   3,      2),
    Share("cma",          "large",                    2,      0.5),
    Share("cma",          "",                         3,      0.5),
    Share("evolution",    "host modelled few ample",  5,      8),
    Share("evolution",    "host fits unconstrained",  1,      12),
    Share("evolution",    "host fits",                1,      0),
    Share("evolution",    "fits smooth blocks",       0.5,    8),
    Share("evolution",    "fits large unconstrained", 0.5,    4),
    Share("evolution",    "fits large",               0.5,    0),
    Share("evolution",    "fits unconstrained",       2,      4),
    Share("evolution",    "fits",                     2,      0),
    Share("simplex",      "host modelled tiny",       0.5,    6),
    Share("simplex",      "host tiny",                1,      0.5),
    Share("annealing",    "separable large",          4,      0),
    Share("annealing",    "separable",                4,      0.2),
    Share("annealing",    "device",                   0.3,    12),
    Share("diagonal cma", "medium smooth blocks",     1,      8),
    Share("diagonal cma", "device medium large",      5,      0.3),
    Share("diagonal cma", "device medium",            1,      0.3),
    Share("descents",     "descendable smooth small", 1.5,    0),
    Share("descents",     "descendable",              0.5,    0),
    Share("hops",         "descendable smooth blocks", 60,    0.05),
    Share("hops",         "descendable smooth",       2,      1),
    Share("hops",         "descendable",              0.7,    1),
    Share("sqp",          "host linearisable",        1,      0.5),
    Share("relaxed starts", "relaxable long",         1,      30),
    Share("relaxed hops", "relaxable long",           1,      60),
    Share("relaxed starts", "relaxable constrained",  3,      0),
    Share("relaxed starts", "relaxable minimax",      1,      0.5),
    Share("relaxed starts", "relaxable",              0.5,    2),
    Share("relaxed hops", "relaxable blocks",         60,     0.5),
    Share("relaxed hops", "relaxable constrained",    2,      2),
    Share("relaxed hops", "relaxable minimax",        8,      1),
    Share("large cma",    "rotatable smooth blocks",  2,      12),
    Share("large cma",    "device rotatable",         6,      3),
]
# fmt: on


@dataclass(frozen=True, kw_only=True)
class Descents(LBFGS):
    """They take differences where an exact gradient would keep the caller waiting."""

    form: ClassVar[Use] = "slopes"


@dataclass(frozen=True, kw_only=True)
class RelaxedDescents(LBFGS):
    """On a smooth stand-in for an objective with kinks or constraints."""

    form: ClassVar[Use] = "relaxed"

    def round(self, context: Context) -> Round:
        program, accounts = context.shared.program, context.accounts
        assert program
        with accounts.compiling():
            is_possible = relax(program, accounts.objective, accounts.box, context.runtime)
        return (super().round if is_possible else NelderMead(step=0.1).round)(context)


def fits_squares(context: Context) -> bool:
    """Whether Levenberg and Marquardt's descents are the ones to take."""
    program, box = context.shared.program, context.accounts.box
    if (
        not program
        or context.dim > _MOST_FITTED
        or program.is_stepped
        or box.integer[box.free].any()
    ):
        return False
    with context.accounts.compiling():
        return program.squares is not None and context.shared.has_gradient("squares")


class Arm(NamedTuple):
    method: Method
    weight: float = 1
    delay: float = 0
    evals: float = ENDLESS  # of its first round; each later round gets twice the last
    takes_start: bool = False  # its first round begins at x0
    takes_best: bool = False  # every other round begins at the best point
    repeats: bool = True


def unit_of_work(context: Context) -> float:
    """The work of a first, cheap attempt on the device."""
    assert context.shared.program
    operations = context.shared.program.cost + 50 * context.dim + 100
    return context.model.seconds(context.width, operations * (500 + 50 * min(context.dim, 200)))


def _traits(context: Context) -> set[str]:
    dim, box = context.dim, context.accounts.box
    program = None if context.on_host else context.shared.program
    continuous = not box.integer[box.free].all()
    constrained = bool(context.accounts.objective.constraints)
    with context.accounts.compiling():
        plan = program.plan if program and context.shared.incremental else None
    traits = {
        "host": program is None,
        "device": program is not None,
        "modelled": continuous
        and not constrained
        and dim <= _MOST_MODELLED
        and not context.accounts.objective.vectorized,
        "tiny": dim <= 6,
        "few": dim <= 12,
        "small": dim < _LARGE_FROM,
        "large": dim >= _LARGE_FROM,
        "medium": 20 <= dim <= LARGEST_FULL_COVARIANCE,  # a diagonal is a cheap first try
        "fits": dim <= 1000,  # beyond, an island would fill the memory, and not converge
        "smooth": program is not None and program.is_smooth,
        "separable": plan is not None and plan.separable,
        "unconstrained": continuous and not constrained,
        "descendable": continuous
        and not constrained
        and bool(program and (dim <= FEW_VARIABLES or context.shared.has_gradient("slopes"))),
        "ample": _AMPLE * dim <= context.evals_left < math.inf,
        "constrained": constrained,
        "relaxable": continuous
        and bool(program and (constrained or (program.kinks and not program.is_stepped))),
        "long": program is not None and program.full.size > 3000,  # slow to differentiate
        "blocks": dim >= 10
        and blocks_in(context) is not None,  # each order of them has its own funnel
        "minimax": bool(
            program and any(node.kind != "absolute" and node.size == 1 for node in program.kinks)
        ),
        "rotatable": 8 <= dim <= LARGEST_FULL_COVARIANCE and not constrained,
        "linearisable": continuous and constrained and dim <= SQP.MOST_VARIABLES,
    }
    return {trait for trait, holds in traits.items() if holds}


def arms_for(context: Context) -> dict[str, Arm]:
    dim, on_host = context.dim, context.on_host
    memory = 0 if dim <= 128 else None
    traits = _traits(context)
    island = (800 if "ample" in traits else 400) * dim
    known = {
        "descents": Arm(Descents(iterations=20 * dim + 30 if on_host else None), takes_start=True),
        "surrogate": Arm(Surrogate(perturb=context.is_budgeted), takes_start=True),
        "hops": Arm(Descents(hops=300)),
        "cma": Arm(CMAES(), takes_start=True),
        "diagonal cma": Arm(CMAES(diagonal=True)),
        "evolution": Arm(DifferentialEvolution(evaluations=island if on_host else None)),
        "simplex": Arm(NelderMead(step=0.2, xtol=context.resolution * 100), takes_start=True),
        "annealing": Arm(Annealing(), evals=2000 * dim * context.width),
        "lines": Arm(Lines(), repeats=False),
        "sqp": Arm(SQP()),
        "relaxed starts": Arm(
            RelaxedDescents(hops=3, perturb=False, memory=memory, iterations=100 + 10 * dim),
            takes_start=True,
        ),
        "relaxed hops": Arm(
            RelaxedDescents(hops=100, memory=memory, iterations=100 + 10 * dim), takes_best=True
        ),
        "large cma": Arm(CMAES(members=seats_for(max(dim * max(dim // 2, 16), 200)))),
    }
    arms: dict[str, Arm] = {}
    for share in SHARES:
        if traits.issuperset(share.when.split()):
            arms.setdefault(
                share.arm, known[share.arm]._replace(weight=share.weight, delay=share.delay)
            )
    return arms
