"""The US business cycle as an AR(2), under the three priors of ``examples.paper``.

Run as ``python -m examples.gdp``.
"""

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_sysprior as sysprior
from examples import paper
from examples.data import gdp_cycle
from examples.paper import BETA, PRIORS, STATIONARY
from examples.report import save


def build_model(prior):
    """Return the paper's model with the likelihood of the cycle, given its first two values."""
    y = gdp_cycle()
    with paper.build_model(prior) as model:
        phi, variance = model["phi"], pm.InverseGamma("sigma2", 3, 1)
        pm.Normal("y", phi[0] * y[1:-1] + phi[1] * y[:-2], variance**0.5, observed=y[2:])
    return model


def plot(results, models):
    """Show the share from belief to posterior, and what the system prior does to the dynamics."""
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    groups = ["stated", "prior", "posterior"]
    sysprior.plot_statistic(results[BETA], "share", groups=groups, model=models[BETA], ax=axes[0])
    for prior in (STATIONARY, BETA):
        model = models[prior]
        cycle = sysprior.AR(model["phi"], model["sigma2"] ** 0.5)
        shared = {"groups": "posterior", "prob": 0.9, "label": prior}
        sysprior.plot_spectrum(results[prior], cycle, log=False, ax=axes[1], legend=False, **shared)
        sysprior.plot_impulse_response(results[prior], cycle, ax=axes[2], **shared)
    axes[0].set(title=BETA, xlabel="Share of variance at 8 to 32 quarters")
    axes[1].set(title="Posterior spectrum", xlabel="Period (quarters)")
    axes[2].set(title="Posterior impulse response", xlabel="Quarters", ylabel="Percent of GDP")
    return figure


def main(draws=5000, output="output"):
    """Print the estimates and the evidence for each prior, and save a figure."""
    models = {prior: build_model(prior) for prior in PRIORS}
    results = {
        prior: sysprior.sample_smc(draws, model=model, random_seed=1, progressbar=False)
        for prior, model in models.items()
    }
    print("\nUS GDP cycle, 1959-2009: posterior mean (sd)\n")
    print(pd.DataFrame({p: paper.moments(x.posterior) for p, x in results.items()}).T.to_string())

    evidences = {
        prior: sysprior.log_evidence(results[prior], model=model, random_seed=1)
        for prior, model in models.items()
    }
    comparison = sysprior.compare(evidences)
    print("\nDo the data support the prior?\n")
    columns = ["log_evidence", "nse", "log_bayes_factor", "probability"]
    print(comparison[columns].round(3).to_string(), end="\n\n")
    save(plot(results, models), output, "gdp")
    return comparison


if __name__ == "__main__":
    main()
