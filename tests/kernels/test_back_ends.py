"""The kernels under each back end, in samplers, and in threads and other processes."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.compile.mode import get_default_mode
from pytensor.link.numba import NumbaLinker

import pymc_sysprior as sysprior
from tests.statistics.catalogue import STATISTICS
from tests.statistics.support import (
    AR2_SHARES,
    PYTHON,
    check_gradient,
    differentiate,
    random_coefs,
)

DEFAULT = "NUMBA" if isinstance(get_default_mode().linker, NumbaLinker) else "CVM"
BACK_ENDS = ["CVM", "NUMBA", "JAX"]
COEFS = np.stack(
    [random_coefs(np.random.default_rng(i), 2, 2, r) for i, r in enumerate([0.8, 1.2])]
)


def assert_agrees_with_python(back_end, statistic, *arrays):
    if back_end == "JAX":
        pytest.importorskip("jax")
    results = differentiate(statistic, *arrays, mode=back_end)(*arrays)
    for result, expected in zip(results, differentiate(statistic, *arrays)(*arrays), strict=True):
        assert_allclose(result, expected, rtol=1e-9, atol=1e-12)
    assert all(np.isfinite(gradient).all() for gradient in results[2:])
    return results[0]


@pytest.mark.parametrize(
    "back_end", [pytest.param(x, marks=[pytest.mark.slow] * (x != DEFAULT)) for x in BACK_ENDS]
)
def test_a_batch_of_shares_with_an_explosive_member(back_end):
    def share(coefs, impact):
        return sysprior.variance_share(sysprior.VAR(coefs, impact), variable=0)

    assert_agrees_with_python(back_end, share, COEFS, np.array([[1.0, 0], [0.5, 1]]))


@pytest.mark.slow
@pytest.mark.parametrize("back_end", [DEFAULT, "JAX"])
def test_closed_forms(back_end):
    def statistics(phi):
        names = ["variance_share", "variance", "spectral_radius", "cycle_period"]
        return pt.stack([STATISTICS[name](sysprior.AR(phi)) for name in names])

    phi = np.array([[0, 0], [1, -0.25], [1.9, -0.999], [1.5, 0], [np.nan, 0], [np.inf, -np.inf]])
    table = np.array(AR2_SHARES)
    results = assert_agrees_with_python(back_end, statistics, np.vstack([table[:, :2], phi]))
    assert_allclose(results[0, : len(table)], table[:, 2], rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("back_end", ["NUMBA", "JAX"])
def test_a_number_of_dates_that_is_set_at_run_time(back_end):
    if back_end == "JAX":
        pytest.importorskip("jax")
    data, series = pt.matrix(shape=(None, 2)), np.random.default_rng(0).normal(size=(9, 2))
    contributions = sysprior.shock_contributions(sysprior.VAR(COEFS[0]), data)
    outputs = [contributions, pt.grad(contributions[-1, 0, 1], data)]
    compiled, plain = (pytensor.function([data], outputs, mode) for mode in (back_end, PYTHON))
    for dates in (9, 5):
        for result, expected in zip(compiled(series[:dates]), plain(series[:dates]), strict=True):
            assert_allclose(result, expected, atol=1e-14)


def test_jax_differentiates_and_maps_a_kernel_itself():
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_graph

    coefs = pt.tensor(shape=(2, 2, 2))
    share = sysprior.variance_share(sysprior.VAR(coefs), variable=0)
    function = get_jaxified_graph([coefs], [share])
    results = jax.vmap(jax.value_and_grad(lambda x: function(x)[0]))(COEFS)
    expected = pytensor.function([coefs], [share, pt.grad(share, coefs)], mode=PYTHON)
    for i in range(2):
        for result, one in zip(results, expected(COEFS[i]), strict=True):
            assert_allclose(result[i], one)


@pytest.mark.slow
def test_nutpie_samples_a_prior_on_a_var():
    nutpie = pytest.importorskip("nutpie")
    with pm.Model() as model:
        coefs = pm.Normal("coefs", 0, 0.15, shape=(1, 2, 2))
        share = pm.Deterministic("share", sysprior.variance_share(sysprior.VAR(coefs), variable=0))
        pm.Potential("prior", pt.switch(pt.isnan(share), -np.inf, 20 * share))
    compiled = nutpie.compile_pymc_model(model)
    trace = nutpie.sample(
        compiled, draws=2000, tune=400, chains=2, cores=1, seed=1, progress_bar=False
    )
    draws = np.random.default_rng(0).normal(0, 0.15, (20_000, 1, 2, 2))
    shares = sysprior.variance_share(sysprior.VAR(draws), variable=0).eval(mode=PYTHON)
    expected = np.average(shares, weights=np.exp(20 * shares))
    sampled = trace.posterior["share"].to_numpy()
    # Five standard errors, if a quarter of the draws are effective.
    assert abs(sampled.mean() - expected) < 5 * sampled.std() / np.sqrt(sampled.size / 4)


def test_gradients_of_shared_and_partly_broadcast_arguments():
    def responses(coefs, impact):
        return sysprior.impulse_response(sysprior.VAR(coefs, impact), 3)

    check_gradient(responses, COEFS[:, None], np.random.default_rng(0).normal(size=(3, 2, 1)))


def test_an_empty_batch():
    share = sysprior.variance_share(sysprior.VAR(np.zeros((0, 1, 2, 2))))
    assert share.eval(mode=PYTHON).shape == (0, 2)


def test_second_derivatives_are_refused():
    phi = pt.vector(shape=(3,))
    gradient = pt.grad(sysprior.variance_share(sysprior.AR(phi)), phi)
    with pytest.raises(pytensor.gradient.NullTypeGradError, match="no second derivative"):
        pt.grad(gradient[0], phi)


def test_threads_do_not_disturb_each_other():
    coefs = pt.tensor(shape=(None, 2, 2, 2))
    share = sysprior.variance_share(sysprior.VAR(coefs))
    functions = [pytensor.function([coefs], share, mode=PYTHON) for _ in range(4)]
    batches = np.random.default_rng(0).normal(0, 0.3, (4, 2000, 2, 2, 2))
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda function, batch: function(batch), functions, batches))
    assert_array_equal(results, [functions[0](batch) for batch in batches])


@pytest.mark.slow
@pytest.mark.parametrize("mode", [PYTHON, "NUMBA"], ids=["Python", "Numba"])
def test_a_compiled_function_runs_in_a_fresh_process(mode):
    coefs = pt.tensor(shape=COEFS.shape)
    function = pytensor.function([coefs], sysprior.variance(sysprior.VAR(coefs)), mode=mode)
    script = "import pickle, sys; f, x = pickle.load(sys.stdin.buffer); print(f(x)[0, 0])"
    job = pickle.dumps((function, COEFS))
    run = subprocess.run([sys.executable, "-c", script], input=job, capture_output=True, check=True)
    assert float(run.stdout) == function(COEFS)[0, 0]
