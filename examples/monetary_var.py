"""A monetary VAR whose system priors remove the price puzzle.

Output growth, inflation and the interest rate, with four lags and a Minnesota prior: 45 parameters.
The policy shock is ordered last, so it moves neither output nor prices within the quarter.

Run as ``python -m examples.monetary_var``.
"""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_sysprior as sysprior
from examples.data import us_series
from examples.report import print_diagnostics, print_table, save

VARIABLES = ["growth", "inflation", "rate"]
SHOCKS = ["output", "prices", "policy"]
LAGS = 4
SIGN_HORIZONS = range(4, 13)
MAX_RADIUS = 0.95
DIMS = {"inflation_response": "horizon", "steady_state": "series"}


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


def statistics(var, data):
    """Return the properties of the VAR on which there are views."""
    response = sysprior.impulse_response(var, 12, variable="inflation", shock="policy")
    history = sysprior.shock_contributions(
        var, data, variable="growth", shock="policy", date=slice("1980", "1982")
    )
    return {
        "radius": sysprior.spectral_radius(var),
        "inflation_response": response[SIGN_HORIZONS.start : SIGN_HORIZONS.stop],
        "steady_state": sysprior.steady_state(var),
        # What policy shocks added to output from 1980 to 1982, in percent of its level.
        "volcker": history.sum() / 4,
    }


def add_system_priors(var, values, softness):
    """State five views on how the VAR behaves."""

    def prior(name, density=None, **bounds):
        sysprior.potential(name, values[name], density, dims=DIMS.get(name), **bounds)

    sysprior.potential("stationary", sysprior.is_stationary(var))
    # The slowest mode has a half-life of at most 13.5 quarters.
    prior("radius", upper=MAX_RADIUS, softness=softness and softness / 2)
    # From one to three years after a tightening, inflation is lower.
    prior("inflation_response", upper=0, softness=softness)
    prior("steady_state", pm.Normal.dist([3.0, 3.0, 5.0], [0.5, 1.0, 1.0]))
    # Policy under Volcker lowered output.
    prior("volcker", upper=0, softness=softness and 10 * softness)


def build_model(system_priors=True, softness=0.01):
    """Build the model.

    ``softness`` is the width of the edge of the sign restriction, in points of inflation, and the
    other bounds get edges in proportion. With None all bounds are hard.
    """
    data = us_series()[VARIABLES]
    lagged = np.hstack([data.shift(lag)[LAGS:] for lag in range(1, LAGS + 1)])
    coords = {
        "lag": range(1, LAGS + 1),
        "series": VARIABLES,
        "regressor": VARIABLES,
        "shock": SHOCKS,
        "horizon": SIGN_HORIZONS,
    }
    with pm.Model(coords=coords) as model:
        coefs = pm.Normal("coefs", *minnesota(data), dims=("lag", "series", "regressor"))
        # The forecast at average lags stands in for the intercept, which is tied to the slopes.
        level = pm.Normal("level", [3, 4, 5], 1, dims="series")
        slopes = coefs.transpose(0, 2, 1).reshape((3 * LAGS, 3))
        pm.Deterministic("intercept", level - lagged.mean(0) @ slopes, dims="series")
        sigma = pm.LogNormal("sigma", np.log([3, 2, 0.8]), 0.5, dims="shock")
        # What a shock does to the later variables on impact, for each point of its own variable.
        spillover = pm.Normal("spillover", 0, 0.25, shape=3)
        unit_impact = pt.eye(3)[np.tril_indices(3, -1)].set(spillover)
        pm.Deterministic("impact", unit_impact * sigma, dims=("series", "shock"))

        var = system(model)
        values = statistics(var, data)
        if system_priors:
            add_system_priors(var, values, softness)
        else:
            for name, value in values.items():
                pm.Deterministic(name, value, dims=DIMS.get(name))

        sysprior.likelihood("y", var, data)
    return model


def plot(results, models):
    """Compare the responses to a policy shock, and show the statistics behind three priors."""
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    for label, idata in results.items():
        var, shared = system(models[label]), {"groups": "posterior", "label": label}
        sysprior.plot_impulse_response(idata, var, shock="policy", prob=0.68, ax=axes[0], **shared)
        shared["legend"] = False
        sysprior.plot_statistic(idata, "radius", ax=axes[1, 0], **shared)
        inflation = {"series": "inflation"}
        sysprior.plot_statistic(
            idata, "steady_state", coords=inflation, limits=(0, 8), ax=axes[1, 1], **shared
        )
        sysprior.plot_statistic(idata, "volcker", ax=axes[1, 2], **shared)
    return figure


def main(draws=1000, tune=1000, chains=2, output="output", **options):
    """Fit the VAR with and without the system priors. ``options`` go to the sampler."""
    models = {"Minnesota prior": build_model(False), "With system priors": build_model()}
    options = {"random_seed": 1, "target_accept": 0.9} | options
    results = {
        label: sysprior.sample(draws, tune=tune, chains=chains, model=model, **options)
        for label, model in models.items()
    }
    rows = {
        "Inflation, 1 year after a tightening": lambda x: x["inflation_response"].sel(horizon=4),
        "Inflation, 3 years after": lambda x: x["inflation_response"].sel(horizon=12),
        "Largest root": "radius",
        "Steady-state growth": lambda x: x["steady_state"].sel(series="growth"),
        "Steady-state inflation": lambda x: x["steady_state"].sel(series="inflation"),
        "Steady-state interest rate": lambda x: x["steady_state"].sel(series="rate"),
        "Output due to policy shocks, 1980-82 (%)": "volcker",
    }
    print_table("US VAR, 1959-2007", {name: x.posterior for name, x in results.items()}, rows)
    print_diagnostics(results)
    save(plot(results, models), output, "monetary_var")
    return results


if __name__ == "__main__":
    main()
