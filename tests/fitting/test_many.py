import numpy as np
import pytest
from distributed import Client
from scipy import optimize

import clsolvers
from clsolvers.fitting import chunks

T = np.linspace(0, 10, 32)
BOX = [(0, 50), (0, 10), (0.2, 4)]


def peak(t, height, centre, width):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + 1


def misfit(p, spectrum, t):
    return np.sum((peak(t, *p) - spectrum) ** 2)


def spectra(count, spread=1):
    generator = np.random.default_rng(0)
    truths = generator.uniform([10, 5 - spread, 0.6], [20, 5 + spread, 1.4], (count, 3))
    return truths, peak(T, *truths.T[..., None]) + generator.normal(0, 0.3, (count, len(T)))


@pytest.mark.parametrize("start", ["common", "own", "none"])
def test_each_case_gets_scipys_fit_and_nan_fails_alone(start, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", 100_000)  # several chunks, the last one short
    truths, cases = spectra(131, 4 if start == "none" else 1)
    cases[70, 3] = np.nan
    x0 = {"common": [15, 5, 1], "own": truths, "none": None}[start]
    found = clsolvers.minimize_many(misfit, BOX, cases, x0=x0, args=(T,), seed=0)
    assert np.flatnonzero(~found.success).tolist() == [70] and np.isnan(found.x[70]).all()
    assert "1 gave no finite value" in found.message and found.evaluated_on == "device"
    for k in np.flatnonzero(found.success):
        popt, pcov = optimize.curve_fit(peak, T, cases[k], truths[k])
        np.testing.assert_allclose(found.x[k], popt, rtol=1e-4)
        np.testing.assert_allclose(found.stderr[k], np.sqrt(np.diag(pcov)), rtol=1e-3)
        assert found.fun[k] == pytest.approx(misfit(found.x[k], cases[k], T), rel=1e-11)


@pytest.mark.parametrize("x0", [None, [3.0]])
def test_a_poisson_likelihood_has_the_mean_as_its_rate(x0, capsys):
    counts = np.random.default_rng(0).poisson(7, (50, 12))
    found = clsolvers.minimize_many(
        lambda p, n: np.sum(p[0] - n * np.log(p[0])),
        [(0.01, 100)],
        counts,
        x0=x0,
        seed=0,
        progress=True,
    )
    np.testing.assert_allclose(found.x[:, 0], counts.mean(axis=1), rtol=1e-6)
    assert found.stderr is None and "50/50" in capsys.readouterr().err


def test_what_does_not_compile_runs_on_the_host():
    with pytest.warns(clsolvers.HostFallbackWarning):
        found = clsolvers.minimize_many(
            lambda p, word: (p[0] - len(word)) ** 2, [(0, 9)], ["a", "four"], x0=[2], seed=0
        )
    np.testing.assert_allclose(found.x[:, 0], [1, 4], rtol=1e-6)


def test_dask_workers_give_the_same_answers(monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_BYTES", 100_000)
    cases = spectra(200)[1]
    alone = clsolvers.minimize_many(misfit, BOX, cases, args=(T,), seed=0)
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        shared = clsolvers.minimize_many(misfit, BOX, cases, args=(T,), seed=0, client=client)
    assert shared.x.tolist() == alone.x.tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [({"cases": []}, "at least one case"), ({"x0": np.ones((2, 3))}, "x0 must have the shape")],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        clsolvers.minimize_many(misfit, BOX, **{"cases": spectra(5)[1], "args": (T,), **change})
