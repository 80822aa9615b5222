"""Smets and Wouters (2007), with a prior on what monetary policy does to output.

The equations are in ``smets_wouters.txt``, and the paper's priors for its 36 parameters, with the
posterior mode, in ``smets_wouters_priors.csv``.

Run as ``python -m examples.smets_wouters [data.csv]``. Without a file the data are SIMULATED at
that mode, so the results say nothing about the US. The file has a column ``quarter`` and one for
each observed variable; the paper's data, for 1965Q1 to 2004Q4, come with its replication files.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, special

import pymc_sysprior as sysprior
from examples.report import print_diagnostics, print_table, save

EQUATIONS = Path(__file__).with_suffix(".txt").read_text()
PRIORS = pd.read_csv(Path(__file__).with_name("smets_wouters_priors.csv"), index_col=0, comment="#")
FIXED = {"delta": 0.025, "g_y": 0.18, "wage_markup": 1.5, "kimball": 10}
MODE = PRIORS["mode"].to_dict()
OBSERVED = [
    "output_growth", "consumption_growth", "investment_growth", "wage_growth", "hours",
    "inflation", "rate",
]  # fmt: skip
VARIABLES = [
    "y", "c", "i", "q", "k", "l", "rk", "pi", "w", "r",
    "y_f", "c_f", "i_f", "q_f", "k_f", "l_f", "rk_f", "w_f", "r_f",
    "tfp", "premium", "spending", "investment", "policy", "price_push", "wage_push", *OBSERVED,
]  # fmt: skip
SHOCKS = ["e_a", "e_b", "e_g", "e_i", "e_r", "e_p", "e_w"]
PRESAMPLE = 4


def system(values=None, model=None):
    """Solve the equations for these values, or else for the model's variables."""
    return sysprior.from_equations(
        EQUATIONS,
        variables=VARIABLES,
        shocks=SHOCKS,
        observed=OBSERVED,
        parameters=FIXED | (values or {}),
        model=model,
    )


def simulate(quarters=160, burn_in=400, seed=1):
    """Return data that the model makes at the mode."""
    economy, rng = system(MODE), np.random.default_rng(seed)
    shocks = dict(zip(SHOCKS, rng.normal(size=(len(SHOCKS), burn_in + quarters)), strict=True))
    path = sysprior.scenario(economy, burn_in + quarters - 1, shocks=shocks, variable=OBSERVED)
    levels = path[burn_in:] + sysprior.steady_state(economy, variable=OBSERVED)
    values = sysprior.evaluate(None, levels).to_numpy()
    return pd.DataFrame(values, pd.period_range("1965Q1", periods=quarters, freq="Q"), OBSERVED)


def read_data(path):
    """Read the observed variables from a CSV file."""
    table = pd.read_csv(path, index_col="quarter")
    return table.set_axis(pd.PeriodIndex(table.index, freq="Q"))


def inverse_gamma(mean, sd):
    """Return the shape and scale of a variance's prior, given the moments of its square root.

    This is what Dynare calls an inverse gamma of type 1.
    """

    def error(shape):
        scale = (mean**2 + sd**2) * (shape - 1)
        return np.sqrt(scale) * np.exp(special.gammaln(shape - 0.5) - special.gammaln(shape)) - mean

    shape = optimize.brentq(error, 1 + 1e-9, 1e6, xtol=1e-14)
    return shape, (mean**2 + sd**2) * (shape - 1)


def untruncated(row):
    """Return the prior in a row of the table; for a standard deviation, that of its square."""
    if row["family"] == "root_inverse_gamma":
        return pm.InverseGamma.dist(*inverse_gamma(row["mean"], row["sd"]))
    family = {"normal": pm.Normal, "beta": pm.Beta, "gamma": pm.Gamma}[row["family"]]
    return family.dist(mu=row["mean"], sigma=row["sd"])


def add_prior(name, row):
    """Add a row of the table of priors to the model in context."""
    if row["family"] == "root_inverse_gamma":
        bounds = row["lower"] ** 2, row["upper"] ** 2
        variance = pm.Truncated(f"{name}_squared", untruncated(row), *bounds)
        pm.Deterministic(name, pm.math.sqrt(variance))
    else:
        pm.Truncated(name, untruncated(row), row["lower"], row["upper"])


def build_model(system_priors=True, data=None):
    """Build the model, by default on simulated data."""
    data = simulate() if data is None else data
    with pm.Model() as model:
        for name, row in PRIORS.iterrows():
            add_prior(name, row)
        economy = system()

        # Output a year after a shock that raises the rate by one point a year on impact.
        responses = sysprior.impulse_response(economy, 4, variable=["y", "r"], shock="e_r")
        effect = responses[4, 0] / (4 * responses[0, 1])
        if system_priors:
            sysprior.potential("policy_effect", effect, pm.Normal.dist(-0.35, 0.05))
        else:
            pm.Deterministic("policy_effect", effect)
        sysprior.likelihood("us", economy, data, presample=PRESAMPLE)
    return model


def plot(idata, model, title):
    """Show the responses to a policy shock, and the statistic that has the prior."""
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    sysprior.plot_impulse_response(
        idata,
        system(model=model),
        20,
        variable=["y", "pi", "r"],
        shock="e_r",
        groups=["prior", "posterior"],
        prob=0.68,
        ax=axes.flat[:3],
        model=model,
    )
    sysprior.plot_statistic(idata, "policy_effect", limits=(-1, 0), ax=axes[1, 1], model=model)
    figure.suptitle(title)
    return figure


def main(draws=3000, tune=500, chains=2, output="output", data=None, **options):
    """Fit the model to the CSV file ``data``, or to simulated data. ``options`` go to NUTS."""
    title = f"Smets and Wouters, {'simulated data' if data is None else Path(data).name}"
    if data is None:
        print("The data are simulated at the paper's mode. Pass a CSV file to use real ones.")
    model = build_model(data=None if data is None else read_data(data))
    options = {"random_seed": 1, "cores": chains} | options
    idata = sysprior.sample(draws, tune=tune, chains=chains, model=model, **options)
    names = [x.name for x in (*model.free_RVs, *model.deterministics)]
    idata["prior"] = sysprior.sample_prior_predictive(
        min(draws, 1000),
        model=model,
        var_names=names,
        random_seed=options["random_seed"],
        progressbar=False,
    )["prior"]
    rows = {"Output, a year after a 1-point tightening": "policy_effect"}
    columns = {"Composite prior": idata.prior, "Posterior": idata.posterior}
    print_table(title, columns, rows | {name: name for name in PRIORS.index})
    print_diagnostics({"Posterior": idata})
    save(plot(idata, model, title), output, "smets_wouters")
    return idata


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help="a CSV file of the observed variables")
    main(data=parser.parse_args().data)
