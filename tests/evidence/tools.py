"""A normal mean with exact draws and closed forms, which costs no sampler."""

import numpy as np
import pymc as pm
import scipy.signal
import scipy.stats

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import data_groups, make_dataset, make_result, result_groups

Y = np.array([0.9, -0.3, 0.4])
PRIOR = scipy.stats.norm()
POSTERIOR = scipy.stats.norm(Y.sum() / 4, 0.5)
LOG_EVIDENCE = scipy.stats.multivariate_normal(cov=np.eye(3) + 1).logpdf(Y)
SHAPE = (4, 2000)


def normal_model(*density, mu=0, sigma=1, y=Y, **bounds):
    """x ~ N(mu, sigma²), y ~ N(x, 1). Further arguments state a system prior ``r`` on x."""
    with pm.Model() as model:
        x = pm.Normal("x", mu, sigma)
        if density or bounds:
            sysprior.potential("r", x, *density, **bounds)
        if y is not None:
            pm.Normal("y", x, observed=y)
    return model


def chains(seed=0, rho=0.0, shape=SHAPE):
    """Standard normal AR(1) chains."""
    noise = np.random.default_rng(seed).standard_normal(shape) * np.sqrt(1 - rho**2)
    noise[:, 0] /= np.sqrt(1 - rho**2)
    return scipy.signal.lfilter([1], [1, -rho], noise, axis=1)


def draws_of(distribution, seed=0, lower=-np.inf, **options):
    """Draws of a distribution above a bound, with the dependence of `chains`."""
    return distribution.isf(distribution.sf(lower) * PRIOR.sf(chains(seed, **options)))


def as_result(model, **groups):
    datasets = {name: make_dataset(values, model) for name, values in groups.items()}
    return make_result(datasets | data_groups(model))


def normal_result(lower=-np.inf, seed=0, **options):
    """Exact prior and posterior draws of `normal_model`."""
    prior = {"x": draws_of(PRIOR, seed + 1000, lower, **options)}
    posterior = {"x": draws_of(POSTERIOR, seed, lower, **options)}
    return as_result(normal_model(), prior=prior, posterior=posterior)


def with_groups(idata, **groups):
    """Replace groups, or drop those given as None."""
    merged = result_groups(idata) | groups
    return make_result({name: x for name, x in merged.items() if x is not None})


def smc(model, draws=1000, **options):
    options = {"cores": 1, "random_seed": 1, "progressbar": False} | options
    return sysprior.sample_smc(draws, model=model, **options)


def assert_covers(estimate, truth, largest_error=0.05, slack=0.0):
    """The truth is within four errors, and the error is small enough for that to mean something."""
    value = estimate.mean if hasattr(estimate, "mean") else estimate.value
    assert 0 < estimate.nse < largest_error
    assert abs(value - truth) <= 4 * estimate.nse + slack
