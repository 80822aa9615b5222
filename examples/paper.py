"""The AR(2) example of Andrle and Plašil (2016), *System Priors for Econometric Time Series*.

Both coefficients are N(0, 2). The system prior says that the process is a business cycle: most of
its variance lies at periods of 8 to 32 quarters.

Run as ``python -m examples.paper``.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_sysprior as sysprior
from examples.report import save

STATIONARY, BOUND, BETA = PRIORS = ("stationary", "share ≥ 0.6", "share ~ Beta(15, 5)")
# The corner of the stationarity triangle that holds the business cycles.
CORNER = {"xlim": (0.8, 2.05), "ylim": (-1.05, -0.15)}


def build_model(prior):
    """Return the AR(2) with one of `PRIORS`, and no data."""
    with pm.Model(coords={"lag": [1, 2]}) as model:
        cycle = sysprior.AR(pm.Normal("phi", 0, 2**0.5, dims="lag"))
        share = sysprior.variance_share(cycle, periods=(8, 32))
        if prior == STATIONARY:
            sysprior.potential("stationary", sysprior.is_stationary(cycle))
            pm.Deterministic("share", share)
        elif prior == BOUND:
            sysprior.potential("share", share, lower=0.6)
        else:
            sysprior.potential("share", share, pm.Beta.dist(15, 5))
    return model


def moments(draws):
    """Return the mean (sd) of the coefficients and of the share, as text."""
    values = {
        "phi1": draws["phi"].sel(lag=1),
        "phi2": draws["phi"].sel(lag=2),
        "share": draws["share"],
    }
    return {name: f"{float(x.mean()):.3f} ({float(x.std()):.3f})" for name, x in values.items()}


def outline_bound(ax):
    """Draw the curve on which the share is 0.6, and cut the smoothed density off there."""
    grid = np.meshgrid(*(np.linspace(*limits, 400) for limits in CORNER.values()))
    cycles = sysprior.AR(np.dstack(grid))
    share = sysprior.evaluate(None, sysprior.variance_share(cycles, periods=(8, 32)))
    regions = list(ax.collections)
    curve = ax.contour(*grid, np.nan_to_num(share), [0.6], colors="black", linewidths=0.8)
    for region in regions:
        region.set_clip_path(curve.get_paths()[0], ax.transData)


def plot_coefficients(results, models):
    """The paper's Figure 1: the joint density of the coefficients under each prior."""
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
    panels = [(STATIONARY, "marginal"), *((prior, "prior") for prior in PRIORS)]
    for ax, (prior, group) in zip(axes.flat, panels, strict=True):
        model = models[prior]
        cycle = sysprior.AR(model["phi"])
        style = {"smoothing": 1.5 if prior == BETA else 2.5, "legend": False}
        sysprior.plot_joint(results[prior], cycle, groups=group, ax=ax, model=model, **style)
        ax.set(title=prior, xlabel="φ₁", ylabel="φ₂", **CORNER)
    axes[0, 0].set(title="marginal prior", xlim=(-4.4, 4.4), ylim=(-3.9, 3.9))
    axes[0, 1].set(xlim=(-2.2, 2.2), ylim=(-1.2, 1.2))
    outline_bound(axes[1, 0])
    (left, right), (bottom, top) = CORNER.values()
    box = plt.Rectangle((left, bottom), right - left, top - bottom, fill=False, linestyle="--")
    axes[0, 1].add_patch(box)
    axes[0, 1].annotate(
        "enlarged\nbelow", (right, top), (0, 3), textcoords="offset points", ha="right"
    )
    figure.suptitle(
        "Regions that hold 25, 50, 75 and 95% of the prior; stationary inside the triangle"
    )
    return figure


def plot_behavior(results, models):
    """The paper's Figure 2: spectra and impulse responses, without and with the system prior."""
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), sharey="row", layout="constrained")
    for column, prior in zip(axes.T, (STATIONARY, BETA), strict=True):
        cycle = sysprior.AR(models[prior]["phi"])
        shared = {"groups": "prior", "paths": 12, "legend": prior == STATIONARY}
        sysprior.plot_spectrum(results[prior], cycle, periods=(8, 32), ax=column[0], **shared)
        sysprior.plot_impulse_response(results[prior], cycle, 30, ax=column[1], **shared)
        column[0].set_title(prior)
    return figure


def main(draws=25_000, output="output"):
    """Print the three composite priors, and save the paper's two figures."""
    models = {prior: build_model(prior) for prior in PRIORS}
    results = {
        prior: sysprior.sample_smc(draws, model=model, random_seed=1, progressbar=False)
        for prior, model in models.items()
    }
    rows = {
        prior: {"log Z": f"{float(idata.sample_stats['log_normalizer'].mean()):.2f}"}
        | moments(idata.prior)
        for prior, idata in results.items()
    }
    print("\nComposite priors of an AR(2): mean (sd)\n")
    print(pd.DataFrame(rows).T.to_string())
    print(
        "\nBeta(15, 5) itself has mean 0.750 (0.094): the marginal priors pull on the share too.\n"
    )
    save(plot_coefficients(results, models), output, "paper_figure_1")
    save(plot_behavior(results, models), output, "paper_figure_2")
    return results


if __name__ == "__main__":
    main()
