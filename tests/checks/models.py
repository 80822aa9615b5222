"""Models for the checks, small enough that their composite priors are known or quick to draw."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_sysprior as sysprior
from pymc_sysprior._compat.results import result_groups

QUIET = {"cores": 1, "progressbar": False}


def normal_model(statistic, density=None, *, size=2, observed=None, noise=1.0, **options):
    """Standard normal ``x``, a system prior ``r``, and perhaps observations of ``x[0]``."""
    with pm.Model() as model:
        x = pm.Normal("x", shape=size)
        sysprior.potential("r", statistic(x), density, **options)
        if observed is not None:
            pm.Normal("y", x[0], noise, observed=observed)
    return model


def sacrifice_model():
    """An IS curve, a Phillips curve and a policy rule, with a permanent cut in the target."""
    with pm.Model() as model:
        persistence = pm.Beta("persistence", 14, 6)
        rate_effect = pm.Gamma("rate_effect", 4, 20)
        slope = pm.Gamma("slope", 4, 20)
        response = pm.Gamma("response", 4, 8)
        # The real rate is response · (inflation − target), and the target is a random walk.
        pull = rate_effect * response
        rows = [[persistence, -pull, pull], [slope, 1.0, 0.0], [0.0, 0.0, 1.0]]
        system = sysprior.StateSpace(
            pt.stack([pt.stack([pt.as_tensor(x).astype("float64") for x in row]) for row in rows]),
            [[0.0], [0.0], [-1.0]],
            variables=["gap", "inflation", "target"],
        )
        ratio = sysprior.sacrifice_ratio(system, output="gap", inflation="inflation", shock=0)
        sysprior.potential("sacrifice", ratio, pm.Gamma.dist(mu=2.5, sigma=0.6))
    return model


def var_model():
    """A VAR(2) in two variables, with priors on a variance share and on a response."""
    with pm.Model() as model:
        centre = np.stack([0.5 * np.eye(2), np.zeros((2, 2))])
        var = sysprior.VAR(pm.Normal("coefs", centre, 0.3), variables=["output", "inflation"])
        share = sysprior.variance_share(var, variable="output")
        response = sysprior.impulse_response(var, 4, variable="inflation", shock="output")[4]
        sysprior.potential("share", share, pm.Beta.dist(12, 8))
        sysprior.potential("response", response, pm.Normal.dist(0.3, 0.15))
    return model


def fit(model, draws=2000, chains=2, seed=1):
    return sysprior.sample_smc(draws, chains=chains, random_seed=seed, model=model, **QUIET)


def draws_of(result, name, group="prior"):
    values = result_groups(result)[group][name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def through_netcdf(result, folder):
    path = str(folder / "result.nc")
    result.to_netcdf(path)
    return az.from_netcdf(path)
