"""Assertions and shortcuts that the tests of priors and samplers share."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.compile.mode import Mode

from pymc_sysprior._compat.results import PYMC_6

QUIET = {"cores": 1, "progressbar": False, "random_seed": 1}
pymc_6_only = pytest.mark.skipif(not PYMC_6, reason="is long, and one generation is enough")
PYTHON = Mode("py", "fast_compile").excluding("fusion").including("sysprior_split_operands")


def compiled(model, graph):
    """A function of a point, by PyMC's own route and with no C or Numba compilation."""
    with pytensor.config.change_flags(cxx=""):
        return model.compile_fn(
            graph, inputs=model.value_vars, on_unused_input="ignore", mode=PYTHON
        )


def log_potentials(model):
    return compiled(model, model.potentiallogp)


def snapshot(model):
    """Everything that a failed call, or a sampler, must leave as it was."""
    return (
        dict(model.named_vars),
        [x.name for x in model.named_vars.values()],
        *map(list, (model.free_RVs, model.observed_RVs, model.potentials, model.deterministics)),
        dict(model.named_vars_to_dims),
        dict(model.rvs_to_initial_values),
        dict(model.coords),
    )


def effective_size(values):
    """For the mean of draws shaped (chain, draw), with their serial dependence."""
    values = np.asarray(values, dtype=float)
    return min(float(np.asarray(az.ess(values, method="mean"))), values.size)


def standard_error(values):
    return np.std(np.asarray(values, dtype=float)) / np.sqrt(effective_size(values))


def assert_mean(values, expected, rounding=0.0, *, least=None):
    """Within 4.5 standard errors, which about 1 in 150,000 correct runs would miss.

    A poor run must not earn a wide tolerance, so its effective size must be ``least``: by default a
    tenth of the draws, or 1,000 if that is less.
    """
    values = np.asarray(values, dtype=float)
    size, least = effective_size(values), least or min(values.size / 10, 1000)
    assert size >= least, f"an effective size of {size:.0f} is below {least:.0f}"
    assert abs(values.mean() - expected) <= 4.5 * values.std() / np.sqrt(size) + rounding


def assert_moments(values, mean, sd, rounding=0.0, *, least=None):
    values = np.asarray(values, dtype=float)
    assert_mean(values, mean, rounding, least=least)
    assert_mean((values - mean) ** 2, sd**2, 2 * sd * rounding, least=least)


def assert_matches(group, reference):
    """Compare draws of the AR(2) model with a reference, which has four decimals."""
    phi = group["phi"].values
    assert_moments(phi[..., 0], *reference.phi1, 1e-4)
    assert_moments(phi[..., 1], *reference.phi2, 1e-4)
    assert_moments(group["share"].values, *reference.share, 1e-4)


def assert_log_constant(idata, key, expected, draws):
    """Within 4.5 standard errors, which the truth sets and not the run.

    A stage that keeps three tenths of the mass adds a variance of about 2.5/n, and reaches 1.2
    further in logs. A likelihood's level says little of its stages, so they count as at most ten.
    """
    statistics, most = idata.sample_stats, 10 if key == "log_marginal_likelihood" else np.inf
    error = np.sqrt(2.5 * min(1 + abs(expected) / 1.2, most) / (draws * statistics.sizes["chain"]))
    assert abs(float(statistics[key].mean()) - expected) <= 4.5 * error


def round_trip(idata, folder):
    path = folder / "result.nc"
    idata.to_netcdf(path)
    if PYMC_6:
        import xarray as xr

        return xr.load_datatree(path)
    with az.rc_context({"data.load": "eager"}):
        return az.from_netcdf(path)


def standard_normal(shape=(), **options):
    with pm.Model(**options) as model:
        pm.Normal("x", shape=shape)
    return model
