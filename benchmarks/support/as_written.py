"""Objectives as a scientist would write them. Each function makes `fun` and `bounds`, and imports
only what it needs, since the first-call benchmark counts imports."""

from collections.abc import Callable
from typing import Any

import numpy as np

Case = tuple[Callable[[Any], Any], list[tuple[float, float]]]
NOISE = np.random.default_rng(3).normal(size=1000)


def dose_response() -> Case:
    dose = np.logspace(-2, 2, 24)
    seen = 8 + 90 / (1 + (dose / 1.7) ** 1.3) + 2 * NOISE[:24]
    return (
        lambda p: np.sum((p[0] + p[1] / (1 + (dose / p[2]) ** p[3]) - seen) ** 2),
        [(0, 50), (10, 200), (0.01, 50), (0.2, 5)],
    )


def damped_wave() -> Case:
    t = np.linspace(0, 10, 300)
    seen = 1.8 * np.exp(-0.3 * t) * np.sin(4.4 * t + 0.5) + 0.05 * NOISE[:300]
    return (
        lambda p: np.mean((p[0] * np.exp(-p[1] * t) * np.sin(p[2] * t + p[3]) - seen) ** 2),
        [(0, 5), (0, 2), (0.5, 15), (-np.pi, np.pi)],
    )


def robust_hinge() -> Case:
    load = np.linspace(0, 20, 80)
    strain = 1 + 0.4 * np.clip(load - 7, 0, None) + 0.1 * NOISE[:80] ** 3
    return (
        lambda p: np.sum(np.abs(p[0] + p[1] * np.clip(load - p[2], 0, None) - strain)),
        [(-5, 5), (0, 3), (0, 20)],
    )


def two_populations() -> Case:
    from scipy.stats import norm

    sizes = np.concatenate([2 + 0.4 * NOISE[:150], 4.5 + 0.9 * NOISE[150:400]])

    def fun(p: Any) -> Any:
        density = p[0] * norm.pdf(sizes, p[1], p[2]) + (1 - p[0]) * norm.pdf(sizes, p[3], p[4])
        return -np.sum(np.log(density + 1e-300))

    return fun, [(0.05, 0.95), (0, 8), (0.1, 3), (0, 8), (0.1, 3)]


def smoothing_weights() -> Case:
    sales = (50 + 0.3 * np.arange(150) + np.cumsum(NOISE[:150]) + 2 * NOISE[200:350]).tolist()

    def fun(p: Any) -> Any:
        level, trend, misses = sales[0], 0.0, 0.0
        for sold in sales[1:]:
            miss = sold - level - p[2] * trend
            level, trend = level + p[2] * trend + p[0] * miss, p[2] * trend + p[0] * p[1] * miss
            misses += miss**2
        return misses

    return fun, [(0, 1), (0, 1), (0.8, 1)]


def predators() -> Case:
    from scipy.integrate import solve_ivp

    years = np.linspace(0, 12, 30)

    def counts(p: Any) -> Any:
        def change(t: Any, z: Any) -> Any:
            return [z[0] * (p[0] - p[1] * z[1]), z[1] * (p[2] * z[0] - p[3])]

        return solve_ivp(change, (0, 12), [6.0, 2.0], t_eval=years).y

    seen = counts([1.1, 0.4, 0.1, 0.5]) + 0.1 * NOISE[:60].reshape(2, 30)
    return lambda p: np.sum((counts(p) - seen) ** 2), [(0.3, 2), (0.1, 1), (0.02, 0.4), (0.1, 1.5)]


def enzyme() -> Case:
    from scipy.integrate import odeint

    minutes = np.linspace(0, 40, 21)

    def rates(c: Any, t: Any, bind: Any, unbind: Any, convert: Any) -> Any:
        bound = bind * c[0] * (1 - c[1]) - unbind * c[1]
        return [-bound, bound - convert * c[1], convert * c[1]]

    def product(p: Any) -> Any:
        return odeint(rates, [10, 0, 0], minutes, args=tuple(p))[:, [0, 2]]

    seen = product([0.8, 1.5, 0.4]) + 0.05 * NOISE[:42].reshape(21, 2)
    return lambda p: np.sum((product(p) - seen) ** 2), [(0.01, 5), (0.01, 10), (0.01, 3)]


def supernovae() -> Case:
    from scipy.integrate import quad

    shifts = np.linspace(0.05, 1.4, 25)

    def moduli(p: Any) -> Any:
        def slowness(z: Any) -> Any:
            return (p[1] * (1 + z) ** 3 + (1 - p[1]) * (1 + z) ** (3 + 3 * p[2])) ** -0.5

        far = np.array([quad(slowness, 0, z)[0] for z in shifts])
        return 25 + 5 * np.log10((1 + shifts) * far * 299792.458 / p[0])

    seen = moduli([70, 0.3, -1]) + 0.03 * NOISE[:25]
    return lambda p: np.sum((moduli(p) - seen) ** 2), [(50, 90), (0.05, 0.6), (-2, -0.3)]


def gas_volumes() -> Case:
    from scipy.optimize import brentq

    pressures = np.linspace(5, 60, 16)

    def volumes(p: Any) -> Any:
        def excess(v: Any, pressure: float) -> Any:
            return 0.08314 * 400 / (v - p[1]) - p[0] / v**2 - pressure

        return np.array([brentq(excess, p[1] + 1e-6, 20, args=(each,)) for each in pressures])

    seen = volumes([3.6, 0.043]) * (1 + 0.002 * NOISE[:16])
    return lambda p: np.sum((volumes(p) / seen - 1) ** 2), [(0.5, 5), (0.01, 0.1)]


def building_modes() -> Case:
    def frequencies(k: Any) -> Any:
        stiffness = np.diag(k + np.append(k[1:], 0)) - np.diag(k[1:], 1) - np.diag(k[1:], -1)
        return np.sqrt(np.linalg.eigvalsh(stiffness))

    seen = frequencies(np.array([9.0, 8, 7, 5, 4]))
    return lambda k: np.sum((frequencies(k) - seen) ** 2), [(1, 12)] * 5


def tracer_pools() -> Case:
    from scipy.linalg import expm

    def levels(k: Any) -> Any:
        rates = np.array([[-k[0] - k[3], k[1], 0], [k[0], -k[1] - k[2], 0.1], [0, k[2], -0.1]])
        return np.array([expm(rates * t)[0, 0] for t in (0.5, 1, 2, 4, 8, 16, 32)])

    seen = levels([0.9, 0.4, 0.15, 0.2]) * (1 + 0.01 * NOISE[:7])
    return lambda k: np.sum(np.log(levels(k) / seen) ** 2), [(0.01, 2)] * 4


def impedance() -> Case:
    omega = 2j * np.pi * np.logspace(-1, 5, 50)

    def circuit(p: Any) -> Any:
        return p[0] + p[1] / (1 + (omega * 10 ** p[2]) ** p[3]) + p[4] / np.sqrt(omega)

    seen = circuit([20, 180, -2.8, 0.85, 40]) * (1 + 0.01 * NOISE[:50])
    return lambda p: np.sum(np.abs(circuit(p) / seen - 1) ** 2), [
        (1, 100),
        (10, 900),
        (-6, 0),
        (0.4, 1),
        (0, 200),
    ]


CASES = [
    *(dose_response, damped_wave, robust_hinge, two_populations, smoothing_weights, predators),
    *(enzyme, supernovae, gas_volumes, building_modes, tracer_pools, impedance),
]
