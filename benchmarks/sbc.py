"""Simulation-based calibration under the Beta prior: ``python -m benchmarks.sbc [figure]``.

Parameters are drawn from the composite prior, and a short series from each. If a sampler is right,
the rank of the true value among its posterior draws is uniform (Talts et al. 2018). NUTS fits the
series as panels of independent models, which saves compiling for each.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import stats

import pymc_sysprior as sysprior
from benchmarks.common import header, row, start

REPLICATIONS, PANEL, LENGTH, KEPT, BINS = 300, 100, 20, 99, 10
QUANTITIES = ("φ₁", "φ₂", "σ²", "share")
QUIET = {"cores": 1, "progressbar": False}


def build_model(y=None):
    """``y`` starts with two zeros, and may have a leading axis of series."""
    batch = () if y is None else y.shape[:-1]
    with pm.Model() as model:
        phi = pm.Normal("phi", 0, 2**0.5, shape=(*batch, 2))
        variance = pm.InverseGamma("sigma2", 3, 1, shape=batch)
        sysprior.potential("share", sysprior.variance_share(sysprior.AR(phi)), pm.Beta.dist(15, 5))
        if y is not None:
            y = pm.Data("data", y)
            mean = phi[..., :1] * y[..., 1:-1] + phi[..., 1:] * y[..., :-2]
            pm.Normal("y", mean, variance[..., None] ** 0.5, observed=y[..., 2:])
    return model


def quantities(group):
    """Return the first chain's draws, shaped (draw, ..., quantity)."""
    phi = group["phi"].values[0]
    return np.stack([phi[..., 0], phi[..., 1], group["sigma2"][0], group["share"][0]], axis=-1)


def thinned(idata):
    draws = quantities(idata.posterior)
    return draws[np.linspace(0, len(draws) - 1, KEPT).astype(int)]


def simulate(truth, rng):
    y = np.zeros((len(truth), LENGTH + 2))
    for t in range(2, LENGTH + 2):
        y[:, t] = rng.normal(
            truth[:, 0] * y[:, t - 1] + truth[:, 1] * y[:, t - 2], truth[:, 2] ** 0.5
        )
    return y


def plot(ranks, path):
    figure, axes = plt.subplots(
        2, 4, figsize=(10, 4.6), sharex=True, sharey=True, layout="constrained"
    )
    band = stats.binom(REPLICATIONS, 1 / BINS).interval(0.99)
    for line, (name, values) in zip(axes, ranks.items(), strict=True):
        line[0].set_ylabel(f"{name}\nreplications")
        for ax, column in zip(line, values.T, strict=True):
            ax.axhspan(*band, color="0.9")
            ax.hist(column, BINS, range=(0, KEPT + 1), color="#0072B2", rwidth=0.85)
    for top, bottom, title in zip(*axes, QUANTITIES, strict=True):
        top.set_title(title)
        bottom.set_xlabel("Rank of the true value")
    figure.suptitle("A right sampler leaves 99% of the bars ending in the grey band")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(path="output/sbc.png"):
    start()
    prior = sysprior.sample_prior_predictive(
        REPLICATIONS, "rejection", model=build_model(), random_seed=1, **QUIET
    )
    truth = quantities(prior.prior)
    y = simulate(truth, np.random.default_rng(2))
    nuts = [
        thinned(
            sysprior.sample(
                1000,
                tune=500,
                chains=1,
                model=build_model(panel),
                nuts_sampler="nutpie",
                random_seed=seed,
                **QUIET,
            )
        )
        for seed, panel in enumerate(np.split(y, REPLICATIONS // PANEL))
    ]
    smc = [
        thinned(
            sysprior.sample_smc(500, chains=1, model=build_model(series), random_seed=seed, **QUIET)
        )
        for seed, series in enumerate(y)
    ]
    draws = {"sample": np.concatenate(nuts, axis=1), "sample_smc": np.stack(smc, axis=1)}
    ranks = {name: np.sum(x < truth, axis=0) for name, x in draws.items()}
    header("p-value of uniform ranks (χ²)", *QUANTITIES)
    for name, values in ranks.items():
        counts = [np.histogram(column, BINS, (0, KEPT + 1))[0] for column in values.T]
        row(f"`{name}`", *(f"{stats.chisquare(x).pvalue:.2f}" for x in counts))
    plot(ranks, Path(path))


if __name__ == "__main__":
    main(*sys.argv[1:])
