"""The inline maths against NumPy, and the generator against its published outputs."""

import numpy as np
import pyopencl as cl
import pytest
from scipy import special, stats

from clsolvers import compile_objective
from clsolvers.device import discovery, sources
from clsolvers.device.runtime import runtime_for

DTYPES = ["float32", "float64"]
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, -3.0, np.inf, -np.inf, np.nan]


def whole_range(dtype, count=60_000):
    generator, limits = np.random.default_rng(0), np.finfo(dtype)
    sizes = np.exp(
        generator.uniform(
            np.log(float(limits.smallest_subnormal)), np.log(float(limits.max)), count
        )
    )
    near_zeros = generator.integers(-20_000, 20_000, count) * (np.pi / 2)
    ordinary = [generator.uniform(-span, span, count) for span in (2, 100, 760, 1e5)]
    near_one = 1 + generator.normal(size=count) * 1e-3
    parts = [sizes * generator.choice([-1, 1], count), near_zeros, *ordinary, near_one]
    return np.concatenate([*parts, SPECIAL, [limits.max, limits.tiny]]).astype(dtype)


def assert_within_4_ulp(found, function, *arguments):
    with np.errstate(all="ignore"):
        exact = function(*(a.astype(np.longdouble) for a in arguments))
        rounded = exact.astype(found.dtype)
        finite = np.isfinite(rounded)
        np.testing.assert_array_equal(found[~finite], rounded[~finite])
        assert np.max(abs(found - exact)[finite] / np.spacing(abs(rounded[finite]) * 0.999999)) <= 4


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("function", [np.sin, np.cos, np.tan, np.exp, np.log, np.sqrt])
def test_within_4_ulp(function, dtype):
    x = whole_range(dtype)
    assert_within_4_ulp(
        compile_objective(lambda v: function(v[0]), 1, dtype=dtype)(x[:, None]), function, x
    )


@pytest.mark.parametrize("dtype", DTYPES)
def test_power_within_4_ulp(dtype):
    generator, x = np.random.default_rng(1), whole_range(dtype)
    with np.errstate(all="ignore"):
        filling_the_range = (
            generator.uniform(-1.1, 1.1, len(x)) * np.log(np.finfo(dtype).max) / np.log(abs(x))
        )
        exponents = [
            filling_the_range,
            generator.uniform(-4, 4, len(x)),
            generator.choice(SPECIAL, len(x)),
        ]
        pairs = np.vstack(
            [np.column_stack([x, y]) for y in exponents]
            + [np.dstack(np.meshgrid(SPECIAL, SPECIAL)).reshape(-1, 2)]
        )
        pairs = pairs.astype(dtype)
    found = compile_objective(lambda v: v[0] ** v[1], 2, dtype=dtype)(pairs)
    assert_within_4_ulp(found, np.power, *pairs.T)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_other_functions_with_unlike_numbers_side_by_side(dtype):
    names = """sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh cbrt expm1 log1p log2 log10
        exp2 hypot arctan2 fmod erf erfc gamma gammaln""".split()
    functions = [getattr(np, name, None) or getattr(special, name) for name in names]
    compiled = compile_objective(
        lambda v: np.array([f(*v[: f.nin]) for f in functions])[int(v[2])], 3, dtype=dtype
    )
    x, generator, limits = whole_range(dtype, 1000), np.random.default_rng(3), np.finfo(dtype)
    for k, function in enumerate(functions):
        points = np.column_stack([*generator.permuted([x, x], axis=1), np.full_like(x, k)])
        if function is special.gammaln:  # SciPy overflows early, and has its own idea of -inf
            points = points[(abs(points[:, 0]) > limits.tiny) & (points[:, 0] > -np.inf)]
        with np.errstate(all="ignore"):
            expected = function(*points.T[: function.nin].astype(float)).astype(dtype)
        floor = 64 * limits.eps if function is special.gammaln else 100 * limits.tiny
        slack = 1000 if function is special.erfc else 64  # SciPy's own error in the far tail
        np.testing.assert_allclose(
            compiled(points), expected, slack * limits.eps, floor, err_msg=names[k]
        )


@pytest.mark.parametrize("function", [np.sin, np.cos])
def test_multiples_of_pi_in_float32_match_numpy_in_float64(function):
    x = np.concatenate(
        [np.random.default_rng(2).uniform(-600, 600, 50_000), np.arange(-8, 8, 0.25)]
    ).astype("float32")
    compiled = compile_objective(lambda v: function(2 * np.pi * v[0]), 1, dtype="float32")
    found, exact = compiled(x[:, None]), function(2 * np.pi * x.astype(float))
    assert "_of_multiple" in compiled.source
    np.testing.assert_allclose(found, exact, rtol=3 * 2.0**-23, atol=1e-12)
    assert found.max() == 1 and found.min() == -1
    assert np.isnan(compiled([[np.inf], [np.nan]])).all()


def run_kernel(dtype, body, rows):
    runtime = runtime_for(discovery.choose(None), dtype)
    layout = runtime.layout
    text = '#include "random.cl"\n__kernel void test(__global real *out)'
    text += f"{{ if (get_global_id(0) == 0) {{ {body} }} }}"
    program = cl.Program(runtime.queue.context, layout.definitions() + sources.expand(text)).build(
        ["-w"]
    )
    out = runtime.allocate(rows * layout.lanes, "")
    runtime.launch(cl.Kernel(program, "test"), 1, [out])
    return runtime.download(out, rows * layout.lanes).reshape(rows, -1)


@pytest.mark.parametrize(
    ("dtype", "published"),
    [
        ("float32", [5, 12295, 25178119, 27286542, 39879690, 1140358681]),
        (
            "float64",
            [5, 211106232532999, 211106635186183, 9223759065350669058, 9250833439874351877],
        ),
    ],
)
def test_xoshiro_gives_its_reference_outputs(dtype, published):
    body = "Random r = {(bits)(1), (bits)(2), (bits)(3), (bits)(4)};"
    body += f"for (int i = 0; i < {len(published)}; i++) out[i] = as_real(next_bits(&r));"
    words = run_kernel(dtype, body, len(published)).view(f"u{np.dtype(dtype).itemsize}")
    assert words[:, -1].tolist() == published


def test_a_quotient_or_root_that_is_3_ulp_off_is_corrected():
    body = """for (int i = 0; i < 4096; i++) {
        const real a = 1 + i / 64, b = 1 + i % 64;
        const real rough = as_real(as_bits(a) + (bits)(i % 7) - (bits)(3));
        out[2 * i] = corrected(rough, a * b, b, b);
        out[2 * i + 1] = corrected(rough, a * a, rough, 2 * rough);
    }"""
    assert run_kernel("float32", body, 8192)[:, 0].tolist() == (1 + np.arange(8192) // 128).tolist()


def test_seeding_gives_the_reference_outputs_of_splitmix64():
    body = "Random r = seeded(1234567, 0);"
    body += "out[0] = as_real(r.a); out[1] = as_real(r.b); out[2] = as_real(r.c);"
    words = run_kernel("float64", body, 3).view("u8")
    assert words[:, 0].tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


@pytest.mark.parametrize("dtype", DTYPES)
def test_distributions(dtype):
    body = """Random r = seeded(7, 0);
        for (int i = 0; i < 40000; i += 4) {
            real a, b;
            normal_pair(&r, &a, &b);
            out[i] = a; out[i + 1] = b; out[i + 2] = next_uniform(&r); out[i + 3] = exponential(&r);
        }"""
    drawn = run_kernel(dtype, body, 40_000)
    for k, name in enumerate(["norm", "norm", "uniform", "expon"]):
        assert stats.kstest(drawn[k::4].ravel(), name).pvalue > 1e-3
    assert abs(np.corrcoef(drawn[0::4].ravel(), drawn[1::4].ravel())[0, 1]) < 0.04
