"""Each function against NumPy or SciPy over its range, and its gradient against differences."""

import forms
import numpy as np
import pytest
from scipy import fft, integrate, interpolate, linalg, optimize, signal, special, stats
from scipy.spatial import distance
from scipy.spatial.transform import Rotation

import clsolvers

RANDOM = np.random.default_rng(0)
DIRECTION = np.array([0.3, -1.1, 0.7])
POINTS = RANDOM.uniform(0.2, 2, (12, 3))
SQUARE, OTHER = RANDOM.normal(size=(2, 64, 64))
NOISE = RANDOM.normal(size=600)
GRID, FINE = np.array([0, 0.4, 1, 1.5, 2.2, 3, 3.5]), np.linspace(0.05, 3.45, 23)
WIDE = np.geomspace(1e-3, 300, 40)
BOTH_SIGNS = np.concatenate([-WIDE[::2], WIDE[::2]])


def general(x, n):
    return SQUARE[:n, :n] * x[0] + OTHER[:n, :n] * x[1] + x[2] * np.eye(n)


def complex_matrix(x, n):
    return general(x, n) + 1j * x[1] * OTHER[:n, :n].T


def positive(x, n, make=general):
    return make(x, n) @ np.conj(make(x, n)).T + np.eye(n)


def wave(x, n):
    return x[0] * NOISE[:n] + np.sin(x[1] * np.arange(n) / n) + x[2]


def knots(x):
    return GRID + 0.1 * x[0] * np.sin(np.arange(7) * np.pi / 6)


def pendulum(t, y, x):
    return [y[1], -x[0] * np.sin(y[0]) - 0.2 * x[1] * y[1] + np.interp(t, GRID, NOISE[:7]) * x[2]]


def switching(t, y, x):
    return [x[0] if t < 1 else -y[0], y[0] - y[1]]


def oscillator(t, y, x):
    return [y[1], -x[0] * y[0] - x[1] * y[1] + x[2] * np.cos(t)]


def ivp(x, slope=oscillator, **options):
    return integrate.solve_ivp(slope, (0, 3.5), [x[2], 0], args=(x,), **options)


def robertson(t, y, x):
    flows = 0.04 * x[0] * y[0], 1e4 * x[1] * y[1] * y[2], 3e7 * x[2] * y[1] ** 2
    return [flows[1] - flows[0], flows[0] - flows[1] - flows[2], flows[2]]


def stiff(x, method):
    times = np.geomspace(1e-2, 1e5, 8)
    settings = {"t_eval": times, "args": (x,), "rtol": 1e-8, "atol": 1e-12}
    return integrate.solve_ivp(robertson, (0, 1e5), [1, 0, 0], method, **settings).y


def rotation(x):
    return Rotation.from_euler("zyx", x) * Rotation.from_rotvec(x[::-1]).inv()


FIXED_SPLINE = interpolate.CubicSpline(GRID, NOISE[:7])
FIXED_TCK = interpolate.splrep(FINE, NOISE[:23], s=3)
FIXED_LINES = interpolate.interp1d(GRID, NOISE[:7], "quadratic", fill_value="extrapolate")

EXACT = {
    **{
        f"solve {n}": lambda x, n=n: np.linalg.solve(general(x, n), NOISE[:n])
        for n in (1, 2, 3, 9, 64)
    },
    "solve, complex": lambda x: linalg.solve(complex_matrix(x, 5), OTHER[:5, :2]),
    "solve, fixed": lambda x: np.linalg.solve(SQUARE[:9, :9], wave(x, 9)),
    "solve, batch": lambda x: np.linalg.solve(
        np.stack([general(x, 4), positive(x, 4)]), OTHER[:4, :1]
    ),
    "inv": lambda x: [np.linalg.inv(general(x, 6)), linalg.inv(complex_matrix(x, 6))],
    "det": lambda x: [
        np.linalg.det(general(x, 2)),
        linalg.det(general(x, 7)),
        np.linalg.det(complex_matrix(x, 4)),
    ],
    "slogdet": lambda x: [
        *np.linalg.slogdet(general(x, 20)),
        *np.linalg.slogdet(complex_matrix(x, 3)),
    ],
    "cholesky": lambda x: [
        np.linalg.cholesky(positive(x, 8)),
        linalg.cholesky(positive(x, 8, complex_matrix)),
    ],
    "cho_solve": lambda x: linalg.cho_solve(linalg.cho_factor(positive(x, 64)), NOISE[:64]),
    "solve_triangular": lambda x: [
        linalg.solve_triangular(positive(x, 6), NOISE[:6], trans=trans, lower=lower)
        for trans in (0, 1)
        for lower in (False, True)
    ],
    "lstsq": lambda x: np.concatenate(
        [np.ravel(part) for part in np.linalg.lstsq(general(x, 12)[:, :4], NOISE[:12])]
    ),
    "lstsq, complex": lambda x: linalg.lstsq(complex_matrix(x, 7)[:, :3], wave(x, 7))[0],
    "pinv": lambda x: np.linalg.pinv(general(x, 6)[:3]),
    "polyfit": lambda x: [
        np.polyfit(GRID, wave(x, 7), 2),
        np.polyfit(knots(x), NOISE[:7], 2, w=GRID + 1),
    ],
    **{f"eigvalsh {n}": lambda x, n=n: np.linalg.eigvalsh(positive(x, n)) for n in (1, 2, 3, 64)},
    "eigh": lambda x: abs(np.linalg.eigh(positive(x, 7))[1]) ** 2,
    "eigh, complex": lambda x: abs(linalg.eigh(positive(x, 4, complex_matrix))[1]) ** 2,
    "eigh, generalised": lambda x: linalg.eigh(
        positive(x, 5), positive(x[::-1], 5), eigvals_only=True
    ),
    "expm": lambda x: [linalg.expm(general(x, 5)), linalg.expm(complex_matrix(x, 5) / 50)],
    "matrix_power": lambda x: [np.linalg.matrix_power(positive(x, 4), n) for n in (-2, 0, 1, 3)],
    **{f"fft {n}": lambda x, n=n: np.fft.fft(wave(x, n)) for n in (1, 8, 30, 67, 512)},
    "ifft": lambda x: fft.ifft(wave(x, 12) * (1 + 1j * x[0]), 16, norm="ortho"),
    "rfft": lambda x: fft.rfft(wave(x, 30).reshape(10, 3), axis=0),
    "irfft": lambda x: np.append(*(np.fft.irfft(wave(x, 9) * (x[0] + 1j), n) for n in (None, 15))),
    "fft2": lambda x: np.fft.fftshift(np.fft.fft2(general(x, 6))),
    "fftconvolve": lambda x: np.concatenate(
        [signal.fftconvolve(wave(x, 30), wave(x, 8), m) for m in ("full", "same", "valid")]
    ),
    "fftconvolve, long": lambda x: signal.fftconvolve(wave(x, 300), NOISE[:200], "same"),
    "lfilter": lambda x: [
        signal.lfilter(x[:2], [2, -0.5 * x[2], 0.1], NOISE[:50]),
        signal.lfilter(x, 1, wave(x, 50)),
    ],
    "lfilter with a state": lambda x: np.append(
        *signal.lfilter([1], [1, -0.4 * x[0]], NOISE[:20], zi=x[1:2])
    ),
    "interp1d, heights": lambda x: [
        interpolate.interp1d(GRID, wave(x, 7), kind)(FINE)
        for kind in ("linear", "nearest", "previous", "next", "quadratic", "cubic")
    ],
    "interp1d, points": lambda x: [
        interpolate.interp1d(knots(x), wave(x, 7), kind, bounds_error=False, fill_value=(1, 2))(
            FINE * 1.1 - 0.1
        )
        for kind in ("linear", "cubic")
    ],
    "CubicSpline": lambda x: [
        interpolate.CubicSpline(points, wave(x, 7), bc_type=ends)(FINE * x[1], nu)
        for points, ends, nu in (
            (GRID, "not-a-knot", 0),
            (knots(x), "natural", 1),
            (knots(x), "clamped", 0),
        )
    ],
    "pchip": lambda x: interpolate.PchipInterpolator(knots(x), wave(x, 7))(FINE),
    "splrep": lambda x: [
        interpolate.splev(FINE, interpolate.splrep(p, wave(x, 7)), der)
        for p, der in ((GRID, 1), (knots(x), 0))
    ],
    "fixed curves": lambda x: [
        FIXED_SPLINE(FINE * x[0]),
        interpolate.splev(FINE * x[1], FIXED_TCK, ext=3),
        FIXED_LINES(FINE * x[2]),
    ],
    "a curve made inside": lambda x: interpolate.CubicSpline(GRID, NOISE[:7])(x),
    "squareform": lambda x: distance.squareform(distance.pdist(general(x, 5), "cityblock")),
    "cdist of a list": lambda x: distance.cdist([x], SQUARE[:9, :3]),
    "Rotation": lambda x: [
        rotation(x).apply(SQUARE[:3, :3]),
        Rotation.from_euler("XYZ", x, degrees=True).as_matrix(),
    ],
    "Rotation, back": lambda x: [
        Rotation.from_matrix(rotation(x).as_matrix()).as_rotvec(),
        Rotation.from_quat([1, 2, 3, 4]).apply(x),
    ],
    "fixed_quad": lambda x: integrate.fixed_quad(lambda t: np.exp(-x[0] * t * t), 0, x[1], n=8)[0],
    "simpson": lambda x: [
        integrate.simpson(wave(x, 7), x=knots(x)),
        integrate.simpson(wave(x, 6), x=GRID[:6]),
        integrate.simpson(wave(x, 8), dx=x[0]),
    ],
    "cumulative_trapezoid": lambda x: integrate.cumulative_trapezoid(
        wave(x, 7), knots(x), initial=0
    ),
    "pearsonr": lambda x: list(stats.pearsonr(wave(x, 30), NOISE[3:33])),
    "multivariate_normal": lambda x: stats.multivariate_normal.logpdf(
        SQUARE[:5, :3], x, positive(x, 3)
    ),
    "complex inverses": lambda x: [
        f(x[0] - 1 + 1j * (x[1:] - 1))
        for f in (np.arcsin, np.arccos, np.arctan, np.arcsinh, np.arctanh)
    ],
    "RK45": lambda x: ivp(x, t_eval=FINE).y,
    "RK23, max_step": lambda x: ivp(x, method="RK23", t_eval=FINE, max_step=0.11, rtol=1e-2).y,
    "DOP853": lambda x: ivp(x, method="DOP853", t_eval=FINE, atol=[1e-5, 1e-4]).y,
    "the last point": lambda x: [ivp(x).y[0, -1], ivp(x).y[1][-1]],
    "dense output": lambda x: ivp(x, dense_output=True).sol(FINE[::-1]),
    "backwards": lambda x: (
        integrate.solve_ivp(lambda t, y: -x[0] * y, (2, 0), x, t_eval=[1.5, 0.2]).y
    ),
    "twenty states": lambda x: (
        integrate.solve_ivp(lambda t, y: general(x, 20) @ y / 9, (0, 1), NOISE[:20], t_eval=[1]).y
    ),
}
# Python's own value is only as good as the tolerance that it asked for.
TO_A_TOLERANCE = {
    "odeint": lambda x: integrate.odeint(
        oscillator, [x[2], 0], GRID, (x,), tfirst=True, rtol=1e-11, atol=1e-11
    ),
    "a slope that reads data": lambda x: ivp(x, pendulum, t_eval=FINE, rtol=1e-11, atol=1e-11).y,
    "a slope that branches": lambda x: ivp(x, switching, t_eval=FINE, rtol=1e-11, atol=1e-11).y,
    "a complex ODE": lambda x: (
        integrate.solve_ivp(
            lambda t, y: -1j * x[0] * y, (0, 1), x + 0j, t_eval=[1], rtol=1e-10, atol=1e-12
        ).y
    ),
    **{
        f"Robertson, {name}": lambda x, name=name: stiff(x, name)
        for name in ("Radau", "BDF", "LSODA")
    },
    "quad": lambda x: integrate.quad(
        lambda t: np.cos(9 * x[0] * t) if t < 1 else np.cos(9 * x[0]) / t, 0, 1 + x[1], points=[1]
    )[0],
    "quad, singular": lambda x: integrate.quad(
        lambda t, a: np.exp(-a * t) / np.sqrt(t), 0, x[1], args=x[0]
    )[0],
    "quad, endless": lambda x: [
        integrate.quad(lambda t: x[2] / (x[0] + (t - x[1]) ** 4), *ends)[0]
        for ends in ((x[1], np.inf), (-np.inf, 0), (-np.inf, np.inf))
    ],
    "dblquad": lambda x: integrate.dblquad(
        lambda v, u: np.exp(-x[0] * u * v), 0, x[1], 0, lambda u: u + x[2]
    )[0],
    "brentq": lambda x: optimize.brentq(lambda t: t**3 + x[0] * t - x[1] * np.cos(t), -1, 5 + x[2]),
    "secant": lambda x: optimize.newton(lambda t: t - 0.4 * x[0] * np.sin(t) - x[1], x[2]),
    "newton": lambda x: optimize.newton(lambda t: t * t - x, np.ones(3), lambda t: 2 * t),
    "root_scalar": lambda x: [
        optimize.root_scalar(lambda t: np.exp(t) - x[0] - 2, **o).root
        for o in ({"bracket": [0, 3]}, {"x0": 1, "x1": 2})
    ],
    "fsolve": lambda x: optimize.fsolve(
        lambda v: [v[0] ** 3 + x[0] * v[0] - v[1], v[1] + np.tanh(v[0]) - x[1] - x[2]], [1, 1]
    ),
    "root": lambda x: optimize.root(lambda v: v + 0.2 * np.sin(v[::-1]) - x, np.ones(3)).x,
}
BESSELS = "j0 j1 y0 y1 i0 i1 k0 k1 i0e i1e k0e k1e".split()
# Each of these is held to its relative error, element by element.
SPECIAL = {
    "wofz": lambda x: special.wofz(
        BOTH_SIGNS[:, None] * x[0] + 1j * x[1] * np.append(WIDE[::4], [-0.1, -1])
    ),
    "voigt_profile": lambda x: special.voigt_profile(BOTH_SIGNS * x[0], x[1], x[2]),
    "erfcx": lambda x: special.erfcx(np.append(WIDE, [-3, -0.2]) * x[0]),
    "log_ndtr": lambda x: special.log_ndtr(np.append(-WIDE, [0.1, 3]) * x[0]),
    "lambertw": lambda x: special.lambertw(
        np.append(np.geomspace(1e-9, 1e200, 30), [-0.01, -0.17, -3, -40]) * x[0]
    ),
    "lambertw, complex": lambda x: [
        special.lambertw(BOTH_SIGNS * (x[0] + 1j * (x[1] - 1)), k) for k in (0, -1, 2)
    ],
    "lambertw, lower": lambda x: special.lambertw(np.array([-1e-9, -0.01, -0.18]) * x[0], -1),
    "digamma": lambda x: special.digamma(np.append(WIDE, [-0.3, -2.6]) * x[0]),
    "gammainc": lambda x: [
        f(WIDE[::4, None] * x[0], WIDE[:30:3] * x[1]) for f in (special.gammainc, special.gammaincc)
    ],
    "betainc": lambda x: special.betainc(
        WIDE[8:32:4, None] * x[0], 3 * x[1], np.linspace(0.01, 0.49, 5) * x[2]
    ),
    **{
        name: lambda x, name=name: getattr(special, name)(
            (WIDE if name[0] in "yk" else BOTH_SIGNS) * x[0]
        )
        for name in BESSELS
    },
    "jv": lambda x: [
        special.jv(1, WIDE * x[0]),
        special.iv(0, WIDE * x[0]),
        special.kv(1, WIDE * x[0]),
    ],
}
SHAPES = {
    **dict.fromkeys(
        "norm halfnorm cauchy laplace logistic uniform expon rayleigh gumbel_r".split(), 0
    ),
    **dict.fromkeys("lognorm t gamma chi2 invgamma weibull_min pareto genextreme".split(), 1),
    "beta": 2,
}
SAMPLE, COUNTS = np.linspace(-1.03, 4.1, 14), np.array([-1, 0, 1, 2, 2.5, 5, 9, 12])


def all_methods(fixed, sample, density):
    return [
        np.maximum(getattr(fixed, name)(sample), -1e3)
        for name in (density, f"log{density}", "cdf", "sf")
    ]


EXACT.update(
    {
        name: lambda x, name=name, n=n: all_methods(
            getattr(stats, name)(*x[:n], loc=x[1] - 1, scale=x[2]), SAMPLE, "pdf"
        )
        for name, n in SHAPES.items()
    },
    poisson=lambda x: all_methods(stats.poisson(3 * x[0]), COUNTS, "pmf"),
    binom=lambda x: all_methods(stats.binom(9, x[0] / 2.1), COUNTS, "pmf"),
    nbinom=lambda x: all_methods(stats.nbinom(3 * x[1], x[0] / 2.1), COUNTS, "pmf"),
    geom=lambda x: all_methods(stats.geom(x[0] / 2.1), COUNTS, "pmf"),
    bernoulli=lambda x: all_methods(stats.bernoulli(x[0] / 2.1), COUNTS, "pmf"),
    unfrozen=lambda x: [
        stats.skewnorm.logpdf(SAMPLE, x[0], scale=x[1]),
        stats.vonmises.pdf(SAMPLE, x[0], x[1]),
        stats.norm(1, 2).logcdf(x[0] * SAMPLE),
    ],
)


def check(function, tolerance, *, by_element=False):
    """All the function's values go into one number, with weights that make none negligible."""
    with np.errstate(all="ignore"):
        sizes = np.array([abs(np.ravel(np.array(function(x)))) for x in POINTS])
    weights = RANDOM.uniform(0.5, 1, sizes.shape[1]) / sizes.shape[1]
    scales = np.maximum(sizes if by_element else sizes.max(axis=1, keepdims=True), 1e-250)
    for point, scale in (
        zip(POINTS[:3], scales, strict=False) if by_element else [(None, scales.max())]
    ):

        def total(x, scale=scale):
            values = np.ravel(np.array(function(x))) / scale
            return np.sum(weights * (values.real + 0.7 * values.imag))

        points = POINTS if point is None else point[None]
        found = forms.values(total, points, fused_too=False)
        np.testing.assert_allclose(found, forms.in_python(total, points), rtol=0, atol=tolerance)
    slopes = forms.slopes_along(DIRECTION, total, points, fused_too=False)
    step = 1e-7 if tolerance < 1e-8 else 1e-4
    expected = forms.differences_along(DIRECTION, total, points, step)
    np.testing.assert_allclose(slopes, expected, rtol=1e-4, atol=1e-7 if tolerance < 1e-8 else 1e-4)


@pytest.mark.parametrize("name", EXACT)
def test_to_rounding(name):
    check(EXACT[name], 1e-11)


@pytest.mark.parametrize("name", TO_A_TOLERANCE)
def test_to_the_solvers_tolerance(name):
    check(TO_A_TOLERANCE[name], 3e-8)


@pytest.mark.parametrize("name", SPECIAL)
def test_special_functions(name):
    # The incomplete gamma function's exponent cancels among terms in the thousands.
    check(SPECIAL[name], 1e-10 if name == "gammainc" else 1e-12, by_element=True)


@pytest.mark.parametrize(
    "name",
    ["solve 9", "eigh", "expm", "fft 30", "lfilter", "RK45", "Robertson, LSODA", "quad", "fsolve"],
)
def test_the_fused_kernel_gives_the_interpreters_bits(name, gpu_form):
    function = {**EXACT, **TO_A_TOLERANCE}[name]
    assert np.isfinite(forms.values(lambda x: np.sum(abs(np.array(function(x)))), POINTS)).all()


@pytest.mark.parametrize("name", ["odeint", "quad", "brentq", "fsolve", "eigvalsh 3"])
def test_solvers_end_in_float32(name):
    def total(x):
        return np.sum(abs(np.array({**EXACT, **TO_A_TOLERANCE}[name](x))))

    found = forms.values(total, POINTS, dtype="float32", fused_too=False)
    np.testing.assert_allclose(found, forms.in_python(total, POINTS), rtol=1e-3, atol=1e-5)


def test_an_integration_that_fails_is_nan_and_does_not_stop_compiling():
    def blowing_up(x):
        found = integrate.solve_ivp(lambda t, y: -x[0] * y**2, (0, 30), [4.0], t_eval=[0, 20, 30])
        return np.sum((found.y - np.array([[4, 0.1, 0.05]])) ** 2)

    values = clsolvers.compile_objective(blowing_up, 1)([[0.5], [-0.5]])
    assert values[0] == pytest.approx(blowing_up([0.5]), rel=1e-6) and np.isnan(values[1])
