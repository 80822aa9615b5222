"""A monetary VAR whose system priors remove the price puzzle.

Output growth, inflation and the interest rate, with four lags and a Minnesota prior: 45 parameters.
The policy shock is ordered last, so it moves neither output nor prices within the quarter.

Run as ``python -m examples.monetary_var``.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_sysprior as sysprior
from examples.data import us_series

VARIABLES = ["growth", "inflation", "rate"]
SHOCKS = ["output", "prices", "policy"]
LAGS = 4
SIGN_HORIZONS = range(4, 13)
MAX_RADIUS = 0.95


def minnesota(data, own_lag=(0.3, 0.7, 0.9), tightness=0.2, cross=0.5):
    """Return the prior mean and sd of the coefficients, each shaped (lag, equation, regressor)."""
    n = data.shape[1]
    scale = (data - np.array(own_lag) * data.shift()).std().to_numpy()
    mean = np.zeros((LAGS, n, n))
    mean[0] = np.diag(own_lag)
    first_lag = tightness * np.where(np.eye(n), 1, cross) * scale[:, None] / scale
    return mean, first_lag / np.arange(1, LAGS + 1)[:, None, None]


def system(model):
    """Return the VAR of a model from `build_model`."""
    return sysprior.VAR(
        model["coefs"],
        model["impact"],
        intercept=model["intercept"],
        variables=VARIABLES,
        shocks=SHOCKS,
    )


def add_system_priors(var, data, softness):
    """State five views on how the VAR behaves."""
    sysprior.potential("stationary", sysprior.is_stationary(var))

    # The slowest mode has a half-life of at most 13.5 quarters.
    radius = sysprior.spectral_radius(var)
    sysprior.potential("radius", radius, upper=MAX_RADIUS, softness=softness and softness / 2)

    # From one to three years after a tightening, inflation is lower.
    response = sysprior.impulse_response(
        var, SIGN_HORIZONS[-1], variable="inflation", shock="policy"
    )
    response = response[SIGN_HORIZONS[0] :]
    sysprior.potential("inflation_response", response, upper=0, softness=softness, dims="horizon")

    long_run = pm.Normal.dist([3.0, 3.0, 5.0], [0.5, 1.0, 1.0])
    sysprior.potential("steady_state", sysprior.steady_state(var), long_run, dims="variable")

    # Policy shocks lowered output, here in percent of its level, between 1980 and 1982.
    history = sysprior.shock_contributions(var, data, variable="growth", shock="policy")
    volcker = history[data.index.slice_indexer("1980Q1", "1982Q4")].sum() / 4
    sysprior.potential("volcker", volcker, upper=0, softness=softness and 10 * softness)


def build_model(system_priors=True, softness=0.01):
    """Build the model.

    ``softness`` is the width of the edge of the sign restriction, in points of inflation, and the
    other bounds get edges in proportion. With None all bounds are hard, which suits SMC only.
    """
    data = us_series()[VARIABLES]
    lagged = np.hstack([data.shift(lag)[LAGS:] for lag in range(1, LAGS + 1)])
    coords = {
        "lag": range(1, LAGS + 1),
        "variable": VARIABLES,
        "regressor": VARIABLES,
        "shock": SHOCKS,
        "horizon": SIGN_HORIZONS,
    }
    with pm.Model(coords=coords) as model:
        coefs = pm.Normal("coefs", *minnesota(data), dims=("lag", "variable", "regressor"))
        intercept = pm.Normal("intercept", 0, [3, 2, 1], dims="variable")
        sigma = pm.LogNormal("sigma", np.log([3, 2, 0.8]), 0.5, dims="shock")
        # What a shock does to the later variables on impact, for each point of its own variable.
        spillover = pm.Normal("spillover", 0, 0.25, shape=3)
        unit_impact = pt.eye(3)[np.tril_indices(3, -1)].set(spillover)
        impact = pm.Deterministic("impact", unit_impact * sigma, dims=("variable", "shock"))

        if system_priors:
            add_system_priors(system(model), data, softness)

        mean = intercept + lagged @ coefs.transpose(0, 2, 1).reshape((3 * LAGS, 3))
        pm.MvNormal("y", mean, chol=impact, observed=data[LAGS:].to_numpy())
    return model
