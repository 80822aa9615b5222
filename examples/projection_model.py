"""A quarterly projection model on US levels, with three priors on how it behaves.

Potential output, the neutral real rate and the inflation target have unit roots, so nothing is
detrended beforehand. The equations are in ``projection_model.txt``. After the fit comes a
whole forecasting round, that of early 2008.

Run as ``python -m examples.projection_model``.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_sysprior as sysprior
from examples.data import log_gdp, us_series
from examples.report import print_diagnostics, print_table, save

EQUATIONS = Path(__file__).with_suffix(".txt").read_text()
VARIABLES = [
    "gdp", "potential", "trend_growth", "gap", "real_rate", "neutral", "inflation", "yearly",
    "rate", "target",
]  # fmt: skip
OBSERVED = ["gdp", "inflation", "rate"]
# The mean and the standard deviation of each marginal prior.
SHARES = {
    "a_lead": (0.15, 0.05),
    "a_lag": (0.7, 0.1),
    "l_lead": (0.5, 0.1),
    "smoothing": (0.75, 0.1),
}
POSITIVE = {
    "a_rate": (0.15, 0.05),
    "slope": (0.15, 0.05),
    "on_inflation": (0.8, 0.25),
    "on_gap": (0.5, 0.15),
    "mean_growth": (3, 0.5),
}
SHOCKS = {
    "demand": (0.5, 0.2),
    "cost": (1.5, 0.5),
    "policy": (0.7, 0.3),
    "disinflation": (0.3, 0.1),
    "neutral_shock": (0.15, 0.05),
    "level_shock": (0.3, 0.15),
    "growth_shock": (0.15, 0.05),
}
SYSTEM_PRIORS = {
    "disinflation_path": "Share of a disinflation done after 1 and 3 years",
    "sacrifice": "Sacrifice ratio",
    "potential_gain": "Share of a 6-year cycle in GDP that goes to potential",
}
CAUSES = {
    "Demand": "demand",
    "Costs": "cost",
    "Monetary policy": ["policy", "disinflation"],
}
# The bill rate for the year after the sample.
RATE_PATH = [3.0, 2.5, 2.0, 2.0]


def load_data(end="2007Q4"):
    """Return the observed variables from 1960. By default they end before the rate reached zero."""
    return us_series("1960Q1", end).assign(gdp=log_gdp())[OBSERVED]


def system(values):
    """Solve the equations for a mapping of parameters, which may be a model."""
    return sysprior.from_equations(
        EQUATIONS,
        variables=VARIABLES,
        shocks={name: values[f"sd_{name}"] for name in SHOCKS},
        observed=OBSERVED,
        parameters={name: values[name] for name in SHARES | POSITIVE},
    )


def build_model(system_priors=True):
    """Build the model. Without the system priors their statistics are only recorded."""
    with pm.Model(coords={"quarters": [4, 12]}) as model:
        for name, (mean, sd) in SHARES.items():
            pm.Beta(name, mu=mean, sigma=sd)
        for name, (mean, sd) in (POSITIVE | {f"sd_{x}": y for x, y in SHOCKS.items()}).items():
            pm.Gamma(name, mu=mean, sigma=sd)
        economy = system(model)

        response = sysprior.impulse_response(economy, 12, variable="yearly", shock="disinflation")
        done = -response[4::8] / model["sd_disinflation"]
        sysprior.potential(
            "disinflation_path", done, pm.Normal.dist([0.7, 1], 0.15), dims="quarters"
        )
        cost = sysprior.sacrifice_ratio(
            economy, output="gap", inflation="inflation", shock="disinflation"
        )
        sysprior.potential("sacrifice", cost, pm.Normal.dist(0.8, 0.15))
        gain = sysprior.filter_gain(economy, 2 * np.pi / 24, state="potential", variable="gdp")
        sysprior.potential("potential_gain", gain, pm.Normal.dist(0.25, 0.08))

        sysprior.likelihood("us", economy, load_data())
    return model if system_priors else sysprior.select_terms(model, system="us_exists")


def bayes_factors(model, plain, idata, draws, **options):
    """Weigh each system prior against none, from the draws of the model that has none."""
    names = [x.name for x in plain.free_RVs]
    prior = sysprior.sample_prior_predictive(draws, model=plain, var_names=names, **options)
    idata["prior"] = prior["prior"]
    return {
        name: sysprior.bayes_factor(
            idata, sysprior.select_terms(model, system=["us_exists", name]), model=plain
        )
        for name in SYSTEM_PRIORS
    }


def plot(results, models, draws, random_seed):
    """Show the gap with and without the system priors, its causes, and a forecast."""
    figure = plt.figure(figsize=(11, 10), layout="constrained")
    axes = figure.subplot_mosaic([["gap"] * 3, ["causes"] * 3, ["rate", "yearly", "ahead"]])
    (plain, model), (before, after) = models.values(), results.values()
    shared = {"draws": draws, "random_seed": random_seed}
    future = {"horizon": 12, "conditions": {"rate": RATE_PATH}, "using": "policy"}
    paths = sysprior.sample_paths(after, model=model, **future, **shared)
    history = {"date": slice(None, "2007Q4"), "prob": 0.68, "ax": axes["gap"]}
    both = sysprior.sample_paths(before, model=plain, **shared), paths
    for label, x in zip(models, both, strict=True):
        sysprior.plot_paths(x, "gap", label=label, **history)
    axes["gap"].set(title="Output gap, with 68% bands", ylabel="Percent")

    sysprior.plot_shock_contributions(
        after, system(model), load_data(), variable="gap", shock=CAUSES, ax=axes["causes"],
        model=model, **shared,
    )  # fmt: skip
    axes["causes"].set(title="What the gap is due to", ylabel="Percent")

    panels = [axes[name] for name in ("rate", "yearly", "ahead")]
    sysprior.plot_paths(paths, ["rate", "yearly", "gap"], date=slice("2003", None), ax=panels)
    titles = ["Bill rate, given for 2008", "Inflation over a year", "Output gap"]
    for ax, title in zip(panels, titles, strict=True):
        ax.set_title(title)
    return figure


def forecast_round(values, draws=500, random_seed=1):
    """Make the forecast of early 2008 at given parameters; return its paths and its figure."""
    # The round adds a foreign output gap, which moves demand.
    text = EQUATIONS.replace("+ demand;", "+ 0.1*foreign + demand;")
    economy = sysprior.from_equations(
        text + "foreign = 0.8*foreign(-1) + foreign_shock;",
        variables=[*VARIABLES, "foreign"],
        shocks={name: values[f"sd_{name}"] for name in SHOCKS} | {"foreign_shock": 0.5},
        observed=OBSERVED,
        parameters={name: values[name] for name in SHARES | POSITIVE},
    )
    old, new = load_data("2007Q3"), load_data()
    # Judgement on the gap is information, and revises history. The foreign path is announced.
    known = {"gap": {"2007Q4": 0.0}, "foreign": [-0.5, -1.2, -1.8, -2.0]}
    assumptions = {
        "condition_sd": {"gap": 0.3},
        "using": {"foreign": "foreign_shock", "rate": "policy"},
        "foreseen": ["foreign_shock"],
        "lower": {"rate": 0},
    }
    rates = {"Baseline": RATE_PATH, "Rate kept at 3.5%": [3.5] * 4}
    with pm.Model():
        sysprior.likelihood("us", economy, new)
        shared = {"horizon": 8, "draws": draws, "random_seed": random_seed, **assumptions}
        paths = {
            label: sysprior.sample_paths(None, conditions=known | {"rate": path}, **shared)
            for label, path in rates.items()
        }
    shocks = paths["Baseline"]["shocks"].sel(shock=["foreign_shock", "policy"], time="2008")
    print("\nShocks that the baseline implies, in standard deviations:\n")
    print(shocks.mean(["chain", "draw"]).to_pandas().to_period("Q").round(1).to_string())

    figure = plt.figure(figsize=(11, 9), layout="constrained")
    axes = figure.subplot_mosaic([["rate", "yearly"], ["gap", "foreign"], ["news", "news"]])
    since, titles = slice("2005", None), ["Bill rate", "Inflation", "Output gap", "Foreign gap"]
    names = ["rate", "yearly", "gap", "foreign"]
    sysprior.plot_paths(paths, names, date=since, ax=[axes[x] for x in names], legend=False)
    keys = axes["rate"].get_legend_handles_labels()
    figure.legend(*keys, loc="outside upper center", ncols=4, frameon=False)
    change = sysprior.revision(economy, old, new, 8, variable="gap", date=since)
    sysprior.plot_shock_contributions(None, change, ax=axes["news"])
    titles.append("How the data of 2007Q4 revise the gap, before any assumption")
    for ax, title in zip(axes.values(), titles, strict=True):
        ax.set_title(title)
    return paths, figure


def main(draws=1400, tune=400, chains=2, output="output", **options):
    """Fit the model with and without its system priors. ``options`` go to the sampler."""
    plain, model = build_model(False), build_model()
    models = {"Marginal priors": plain, "With the system priors": model}
    options = {"random_seed": 1, "cores": chains} | options
    results = {
        label: sysprior.sample(draws, tune=tune, chains=chains, model=x, **options)
        for label, x in models.items()
    }
    rows = {
        "Disinflation done after 1 year": lambda x: x["disinflation_path"].sel(quarters=4),
        "Disinflation done after 3 years": lambda x: x["disinflation_path"].sel(quarters=12),
        "Sacrifice ratio": "sacrifice",
        "Gain from GDP to potential at 6 years": "potential_gain",
    } | {x.name: x.name for x in model.free_RVs}
    posteriors = {label: idata.posterior for label, idata in results.items()}
    print_table("Projection model, US, 1960-2007", posteriors, rows)
    print_diagnostics(results)

    seed = options["random_seed"]
    factors = bayes_factors(
        model, plain, results["Marginal priors"], 2 * draws, random_seed=seed, progressbar=False
    )
    print("\nBayes factor of each system prior, against none:\n")
    for name, factor in factors.items():
        print(f"{SYSTEM_PRIORS[name]}: {factor.value:.2f} (numerical error {factor.nse:.2f})")
    save(plot(results, models, min(draws, 500), seed), output, "projection_model")
    means = {
        x.name: float(posteriors["With the system priors"][x.name].mean()) for x in model.free_RVs
    }
    save(forecast_round(means, min(draws, 500), seed)[1], output, "projection_round")
    return results, factors


if __name__ == "__main__":
    main()
