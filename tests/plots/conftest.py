"""Results made of known draws and read back from netCDF, so that no plot test runs a sampler."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import make_dataset, make_result
from tests.checks.models import through_netcdf


@pytest.fixture(autouse=True)
def _no_trace():
    """Every figure must render, and no setting may change."""
    plt.get_backend()
    settings = dict(plt.rcParams)
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")
    assert dict(plt.rcParams) == settings


def saved(model, folder, **groups):
    datasets = {
        name: make_dataset(values, model).assign_attrs(method="rejection")
        for name, values in groups.items()
    }
    return through_netcdf(make_result(datasets), folder)


@pytest.fixture(scope="package")
def ar(tmp_path_factory):
    with pm.Model(coords={"lag": [1, 2]}) as model:
        phi = pm.Normal("phi", 0, 2**0.5, dims="lag")
        system = sysprior.AR(phi, pm.HalfNormal("sigma"))
        sysprior.potential("share", sysprior.variance_share(system), pm.Beta.dist(15, 5))
    rng = np.random.default_rng(0)
    prior, posterior = (
        {"phi": rng.normal(mean, sd, (2, 2000, 2)), "sigma": rng.uniform(1, 2, (2, 2000))}
        for mean, sd in [([1.2, -0.6], 0.05), ([0.5, 0.1], 0.02)]
    )
    result = saved(model, tmp_path_factory.mktemp("ar"), prior=prior, posterior=posterior)
    return SimpleNamespace(**locals())


@pytest.fixture(scope="package")
def var(tmp_path_factory):
    with pm.Model() as model:
        coefs = pm.Normal("coefs", 0, 0.3, shape=(1, 2, 2))
        system = sysprior.VAR(coefs, variables=["output", "inflation"])
    draws = np.random.default_rng(0).normal([[[0.5, 0], [0.3, 0.4]]], 0.03, (2, 200, 1, 2, 2))
    result = saved(model, tmp_path_factory.mktemp("var"), posterior={"coefs": draws})
    return SimpleNamespace(**locals())
