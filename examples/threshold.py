"""A threshold autoregression for US growth, with a prior on the mean length of recessions.

The model is not linear and its shocks are not normal, so the statistic has no formula. It is
simulated, with the same random numbers at all parameter values, which makes it a plain function.

Run as ``python -m examples.threshold``.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_sysprior as sysprior
from examples.data import us_series
from examples.report import print_table, save

# Two uniform numbers for each quarter of each path. The first quarters let the start wear off.
UNIFORMS, BURN_IN = np.random.default_rng(0).random((2, 20, 200)), 6


def expected(last, intercept, slope):
    """Return the mean of growth, whose coefficients depend on whether output has just fallen."""
    return pt.switch(last < 0, intercept[0] + slope[0] * last, intercept[1] + slope[1] * last)


def recession_length(intercept, slope, sigma, nu):
    """Return the mean length of a run of quarters in which output falls."""
    # Bailey's (1994) polar method turns two uniform numbers into a Student-t one.
    shocks = sigma * np.cos(2 * np.pi * UNIFORMS[0]) * pt.sqrt(nu * (UNIFORMS[1] ** (-2 / nu) - 1))
    path = [np.full(UNIFORMS.shape[-1], 3.0)]
    for quarter in range(UNIFORMS.shape[1]):
        path.append(expected(path[-1], intercept, slope) + shocks[quarter])
    falling = pt.stack(path[BURN_IN:]) < 0
    return falling[1:].sum() / (falling[1:] & ~falling[:-1]).sum()


def build_model(system_priors=True):
    """Build the model. Without the system prior its statistic is only recorded."""
    growth = us_series(end="2009Q3")["growth"].to_numpy()
    with pm.Model(coords={"regime": ["recession", "expansion"]}) as model:
        intercept = pm.Normal("intercept", [0, 2], 1.5, dims="regime")
        slope = pm.Uniform("slope", -0.5, 0.9, dims="regime")
        sigma, nu = pm.Gamma("sigma", mu=3, sigma=1), pm.Gamma("nu", mu=8, sigma=3)
        length = recession_length(intercept, slope, sigma, nu)
        sysprior.potential("length", length, pm.Gamma.dist(mu=2.5, sigma=0.4))
        mean = expected(growth[:-1], intercept, slope)
        pm.StudentT("growth", nu=nu, mu=mean, sigma=sigma, observed=growth[1:])
    return model if system_priors else sysprior.select_terms(model, system=False)


def main(draws=1000, output="output"):
    """Fit the model with and without the prior, and plot the length from belief to posterior."""
    models = {"Marginal priors": build_model(False), "With the system prior": build_model()}
    results = {
        label: sysprior.sample_smc(draws, chains=2, model=x, random_seed=1, progressbar=False)
        for label, x in models.items()
    }
    rows = {
        "Quarters in a recession": "length",
        "Intercept in a recession": lambda x: x["intercept"].sel(regime="recession"),
        "Slope in a recession": lambda x: x["slope"].sel(regime="recession"),
        "Degrees of freedom": "nu",
    }
    print_table("US growth, 1959-2009", {k: x.posterior for k, x in results.items()}, rows)
    label = "With the system prior"
    ax = sysprior.plot_statistic(results[label], "length", limits=(1, 4.5), model=models[label])
    ax.set_xlabel("Mean length of a recession, quarters")
    save(ax.figure, output, "threshold")
    return results


if __name__ == "__main__":
    main()
