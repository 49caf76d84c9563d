"""The elementwise primitives of the graph."""

from typing import NamedTuple


class Operation(NamedTuple):
    code: str  # OpenCL C, with {0}, {1}, {2} for the operands
    cost: int = 1  # roughly, in vector additions
    test: bool = False  # gives 0 or 1
    smooth: bool = True


def _test(comparison: str) -> Operation:
    return Operation(f"one_if({{0}} {comparison} {{1}})", test=True, smooth=False)


def _built_in(name: str, *, binary: bool = False, smooth: bool = True) -> Operation:
    code = f"BUILT_IN_2({name}, {{0}}, {{1}})" if binary else f"BUILT_IN({name}, {{0}})"
    return Operation(code, cost=80, smooth=smooth)


OPERATIONS = {
    "add": Operation("{0} + {1}"),
    "subtract": Operation("{0} - {1}"),
    "multiply": Operation("{0} * {1}"),
    "divide": Operation("{0} / {1}", cost=8),
    "negative": Operation("-{0}"),
    "weighted": Operation("weighted({0}, {1})", cost=3),
    "absolute": Operation("magnitude({0})", smooth=False),
    "copysign": Operation("with_sign_of({0}, {1})", cost=2, smooth=False),
    "minimum": Operation("minimum({0}, {1})", cost=3, smooth=False),
    "maximum": Operation("maximum({0}, {1})", cost=3, smooth=False),
    "where": Operation("{0} != ZERO ? {1} : {2}", cost=2, smooth=False),
    "less": _test("<"),
    "less_equal": _test("<="),
    "equal": _test("=="),
    "not_equal": _test("!="),
    "floor": Operation("real_floor({0})", smooth=False),
    "ceil": Operation("real_ceil({0})", smooth=False),
    "trunc": Operation("real_trunc({0})", smooth=False),
    "rint": Operation("real_rint({0})", smooth=False),
    "fmod": _built_in("fmod", binary=True, smooth=False),
    "sqrt": Operation("real_sqrt({0})", cost=12),
    "sin": Operation("real_sin({0})", cost=24),
    "cos": Operation("real_cos({0})", cost=24),
    "tan": Operation("real_tan({0})", cost=40),
    "sin_of_multiple": Operation("sin_of_multiple({0}, {1}, {2})", cost=16),
    "cos_of_multiple": Operation("cos_of_multiple({0}, {1}, {2})", cost=16),
    "exp": Operation("real_exp({0})", cost=24),
    "log": Operation("real_log({0})", cost=28),
    "power": Operation("real_pow({0}, {1})", cost=80),
    "arctan2": _built_in("atan2", binary=True),
    "hypot": _built_in("hypot", binary=True),
    "gamma": _built_in("tgamma"),
    "gammaln": _built_in("lgamma"),
    **{f"arc{n}": _built_in(f"a{n}") for n in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{n: _built_in(n) for n in ("sinh", "cosh", "tanh", "erf", "erfc", "cbrt")},
    **{n: _built_in(n) for n in ("expm1", "log1p", "log2", "log10", "exp2")},
}

# The operations that reductions and scans combine with, and their starting values.
IDENTITIES = {"add": "ZERO", "multiply": "ONE", "minimum": "INF", "maximum": "-INF"}
