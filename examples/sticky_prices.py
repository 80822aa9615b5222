"""A nonlinear New Keynesian model from a Dynare file, with priors on its steady state.

``sticky_prices.mod`` holds the equations and the marginal priors. Three system priors are added
here: on the investment share, on the ratio of capital to output, and on the response to policy.
The data are US growth, inflation and the bill rate from 1984 to 2007.

Run as ``python -m examples.sticky_prices``.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pymc as pm

import pymc_sysprior as sysprior
from examples.data import us_series
from examples.report import print_diagnostics, print_table, save

PATH = Path(__file__).with_suffix(".mod")
SYSTEM_PRIORS = {
    "investment_share": "Investment over output",
    "capital_ratio": "Capital over a year's output",
    "policy_effect": "Output a quarter after tightening",
}


def load_data():
    """Return the observed variables."""
    return us_series("1984Q1").drop(columns="gap").rename(columns={"growth": "gdp_growth"})


def build_model(system_priors=True):
    """Build the model. The file's priors become its variables."""
    with pm.Model() as model:
        economy = sysprior.from_dynare(PATH)
        y, i, k = sysprior.steady_state(economy, variable=["y", "i", "k"])
        sysprior.potential("investment_share", i / y, pm.Normal.dist(0.2, 0.015))
        sysprior.potential("capital_ratio", k / (4 * y), pm.Normal.dist(2, 0.2))
        effect = sysprior.impulse_response(economy, 1, variable="output", shock="e_r")[1]
        sysprior.potential("policy_effect", effect, pm.Normal.dist(-0.15, 0.05))
        sysprior.likelihood("us", economy, load_data())
    return model if system_priors else sysprior.select_terms(model, system="us_exists")


def plot(idata, model):
    """Show the statistics that have priors, and the responses to a policy shock."""
    figure, axes = plt.subplots(2, 3, figsize=(11, 6.5), layout="constrained")
    for ax, (name, title) in zip(axes[0], SYSTEM_PRIORS.items(), strict=True):
        sysprior.plot_statistic(idata, name, ax=ax, model=model)
        ax.set(title=title, xlabel="")
    economy, shown = sysprior.from_dynare(PATH, model=model), ["output", "inflation", "rate"]
    sysprior.plot_impulse_response(
        idata, economy, 12, variable=shown, shock="e_r", ax=axes[1], model=model
    )
    return figure


def main(draws=1000, tune=400, chains=2, output="output", **options):
    """Fit the model with and without its system priors. ``options`` go to the sampler."""
    plain, model = build_model(False), build_model()
    options = {"random_seed": 1, "cores": chains} | options
    before, after = (
        sysprior.sample(draws, tune=tune, chains=chains, model=x, **options) for x in (plain, model)
    )
    results = {"Marginal priors": before, "With the system priors": after}
    rows = {title: name for name, title in SYSTEM_PRIORS.items()}
    rows |= {x.name: x.name for x in model.free_RVs}
    print_table("Sticky prices, US, 1984-2007", {k: x.posterior for k, x in results.items()}, rows)
    print_diagnostics(results)

    quiet = {"random_seed": options["random_seed"], "progressbar": False}
    names = [x.name for x in plain.free_RVs]
    prior = sysprior.sample_prior_predictive(4 * draws, model=plain, var_names=names, **quiet)
    before["prior"], factors = prior["prior"], {}
    print("\nBayes factor of each system prior, against none:\n")
    for name, title in SYSTEM_PRIORS.items():
        restricted = sysprior.select_terms(model, system=["us_exists", name])
        factors[name] = factor = sysprior.bayes_factor(before, restricted, model=plain)
        print(f"{title}: {factor.value:.2f} (numerical error {factor.nse:.2f})")
    save(plot(after, model), output, "sticky_prices")
    return results, factors


if __name__ == "__main__":
    main()
