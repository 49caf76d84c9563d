"""The elementwise primitives of the graph."""

import math
from typing import NamedTuple


class Operation(NamedTuple):
    code: str  # OpenCL C, with {0}, {1}, {2} for the operands
    cost: int = 1  # roughly, in vector additions
    test: bool = False  # gives 0 or 1
    smooth: bool = True


def _test(comparison: str) -> Operation:
    return Operation(f"one_if({{0}} {comparison} {{1}})", test=True, smooth=False)


def _built_in(name: str) -> Operation:
    return Operation(f"BUILT_IN({name}, {{0}})", cost=80)


def _special(name: str, cost: int) -> Operation:
    return Operation(f"real_{name}({{0}})", cost)


OPERATIONS = {
    "add": Operation("{0} + {1}"),
    "subtract": Operation("{0} - {1}"),
    "multiply": Operation("{0} * {1}"),
    "divide": Operation("divided({0}, {1})", cost=8),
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
    "fmod": Operation("real_fmod({0}, {1})", cost=16, smooth=False),
    "sqrt": Operation("real_sqrt({0})", cost=12),
    "sin": Operation("real_sin({0})", cost=24),
    "cos": Operation("real_cos({0})", cost=24),
    "tan": Operation("real_tan({0})", cost=40),
    "sin_of_multiple": Operation("sin_of_multiple({0}, {1}, {2})", cost=16),
    "cos_of_multiple": Operation("cos_of_multiple({0}, {1}, {2})", cost=16),
    "exp": Operation("real_exp({0})", cost=24),
    "log": Operation("real_log({0})", cost=28),
    "power": Operation("real_pow({0}, {1})", cost=80),
    "arctan2": Operation("real_arctan2({0}, {1})", cost=40),
    **{n: _special(n, 40) for n in "sinh cosh tanh expm1 log1p log2 log10 arctan".split()},
    **{n: _special(n, 60) for n in "arcsin arccos arcsinh arccosh arctanh erfcx".split()},
    **{n: _special(n, 100) for n in "erf erfc gammaln".split()},
    "hypot": Operation("real_hypot({0}, {1})", cost=30),
    "gamma": _built_in("tgamma"),
    **{n: _built_in(n) for n in ("cbrt", "exp2")},
    "copy": Operation("{0}"),
    "frozen": Operation("{0}"),  # the same value, which derivatives take for a constant
    # Lowering makes these. Each is one expression, so it is rounded once wherever it is compiled.
    "multiply_add": Operation("{0} * {1} + {2}"),
    "multiply_subtract": Operation("{0} * {1} - {2}"),
    "subtract_product": Operation("{2} - {0} * {1}"),
}

# The operations that reductions and scans combine with, and their starting values.
IDENTITIES = {"add": 0, "multiply": 1, "minimum": math.inf, "maximum": -math.inf}
