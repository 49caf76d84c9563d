"""Random programs, built from the forms that compile, give NumPy's values on the device."""

import math

import forms
import numpy as np
import pytest
import rig
import scipy.special
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

DIM = 6
NAMES = {
    "np": np,
    "math": math,
    "special": scipy.special,
    "W": np.array([0.5, -1.25, 2.0, 0.75, -0.3, 1.1]),
    "M": np.random.default_rng(0).normal(size=(6, 6)),
}

# Each form maps vectors of six numbers to another. log, sqrt and division bring in NaN and inf.
LOCAL_FORMS = [
    *(
        "({} + {})",
        "({} - W * {})",
        "({} * {})",
        "({} / np.floor({} + 0.123))",
        "np.maximum({}, {})",
    ),
    *(
        "np.sin({})",
        "np.cos(2 * np.pi * {})",
        "np.exp(-abs({}))",
        "np.log({} + 1.61)",
        "np.sqrt({} + 1.77)",
    ),
    *("({} ** 2)", "(abs({}) ** 1.5)", "np.tanh({})", "special.expit({})", "np.clip({}, -1, 1)"),
    *(
        "np.where({} > 0.31, {}, W)",
        "np.where({} > 1.7, np.inf, 0.5)",
        "np.roll({}, 1)",
        "{}[::-1]",
    ),
    *("{}[[2, 0, 5, 1, 4, 3]]", "{}.reshape(2, 3).T.ravel()", "np.polyval([0.5, -1, 2], {})"),
    *("np.asarray({}).astype(float).copy()", "(({} + 1j) * (W - 2j)).imag"),
]
GLOBAL_FORMS = [
    *(
        "np.cumsum({})",
        "(M @ {})",
        "np.sort({})",
        "np.append(np.diff({}), 1.0)",
        "({} - np.mean({}))",
    ),
    *(
        "np.array([math.sin(v) if abs(v) < 9.1 else 0.5 for v in {}[:2]] + [1.0] * 4)",
        "np.outer({}, {}).sum(axis=0)",
    ),
    *(
        "np.einsum('ij,i->j', M, {})",
        "np.stack([{}, {}]).max(axis=0)",
        "np.interp({}, [-1, 0.2, 1.5], [2, -1, 0])",
    ),
]
REDUCTIONS = [
    "np.sum({})",
    "np.mean({}[1:] ** 2)",
    "np.prod({})",
    "np.max({})",
    "np.min({})",
    "np.linalg.norm({})",
    "({} @ W)",
]
PYTHON_REDUCTIONS = ["sum(v * w for v, w in zip({}, W))", "max({})", "float(np.std({}))", "{}[3]"]
STATEMENTS = [
    *(
        "y[1:4] += {}[:3]",
        "y[::2] = y[1::2] * 0.5",
        "y[{} < -0.47] = 0.25",
        "view = y[2:]; view *= {}[0]",
    ),
    *("for i in range(3): y[i] = y[i + 1] - {}[i]", "if {}[0] > 1.31 and x[1] > 0: return np.inf"),
    *("if np.any({} > 1.93) or x[2] < -1: y = -y", "y = np.zeros(6) + y; y[5] = {}[0]"),
]


def fill(form, parts):
    return st.tuples(*[parts] * form.count("{}")).map(lambda chosen: form.format(*chosen))


def one_of(shapes, parts):
    return st.sampled_from(shapes).flatmap(lambda form: fill(form, parts))


def vectors(shapes, depth):
    if not depth:
        return st.just("x")
    return one_of(shapes, st.one_of(vectors(shapes, depth - 1), vectors(shapes, max(depth - 2, 0))))


@st.composite
def programs(draw, local):
    shapes = LOCAL_FORMS if local else LOCAL_FORMS + GLOBAL_FORMS * 2
    lines = [f"y = 1 * {draw(vectors(shapes, 2))}"]
    if not local:
        lines += draw(st.lists(one_of(STATEMENTS, vectors(shapes, 1)), min_size=1, max_size=3))
    reductions = REDUCTIONS if local else REDUCTIONS + PYTHON_REDUCTIONS
    first, second = (
        draw(one_of(reductions, st.just("y"))),
        draw(one_of(reductions, vectors(shapes, 2))),
    )
    lines.append(
        "return "
        + draw(st.sampled_from(["{} + {}", "{} * np.tanh({})", "{} - x[0] * {}"])).format(
            first, second
        )
    )
    return "def objective(x):\n" + "".join(f"    {line}\n" for line in lines)


def defined(source):
    namespace = dict(NAMES, __name__="random_program")
    exec(source, namespace)
    return namespace["objective"]


def assert_agrees(found, function, points):
    with np.errstate(all="ignore"):
        expected = np.array([function(x.copy()) for x in points], float)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


QUICK = {"phases": [Phase.generate]}


@settings(max_examples=45, **QUICK)
@given(programs(local=False))
def test_interpreter_fused_kernel_and_numpy_agree(source):
    function, points = defined(source), np.random.default_rng(0).uniform(-2, 2, (100, DIM))
    assert_agrees(forms.values(function, points), function, points)


@pytest.mark.parametrize("incremental", [True, False])
@settings(max_examples=8, **QUICK)
@given(programs(local=True))
def test_values_stay_right_as_single_variables_move(incremental, either_kernel, source):
    function = defined(source)
    walks = rig.walks(
        rig.context_for(function, [(-2, 2)] * DIM, incremental=incremental), 48, step=0.23
    )
    for steps in (1, 7, 18):
        rig.take_steps(walks, steps)
        assert_agrees(rig.values_of(walks), function, rig.vector(walks))
