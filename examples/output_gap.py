"""The US output gap from a trend and a cycle in pymc-extras, with and without the share prior.

GDP is a random walk with drift plus an AR(2) cycle. Left alone, the cycle takes on slow swings that
belong to the trend. The system prior says that it is a business cycle: about three quarters of its
variance lies at periods of 8 to 32 quarters.

Run as ``python -m examples.output_gap``. It needs pymc-extras.
"""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc_extras.statespace import structural

import pymc_sysprior as sysprior
from examples.data import log_gdp
from examples.report import print_table, save

CYCLE = ["L1_cycle", "L2_cycle"]


def state_space():
    """Return the trend plus the cycle."""
    names = {"observed_state_names": ["gdp"]}
    trend = structural.LevelTrend(order=2, innovations_order=1, name="trend", **names)
    return (trend + structural.Autoregressive(order=2, name="cycle", **names)).build(verbose=False)


def build_model(system_priors=True, ss=None, start="1959Q1"):
    """Build the model. Without the share prior, the cycle is only required to be stationary."""
    ss = ss or state_space()
    gdp = log_gdp()[start:].to_timestamp().to_frame()
    with pm.Model(coords=ss.coords) as model:
        # The filter estimates the level, the drift and the first gaps from these wide moments.
        mean, cov = np.array([gdp.iloc[0, 0], 0.8]), np.diag([5.0, 0.3, 2.0, 2.0]) ** 2
        pm.Deterministic("initial_trend", pt.constant(mean), dims="state_trend")
        pm.Deterministic("P0", pt.constant(cov), dims=("state", "state_aux"))
        pm.Gamma("sigma_trend", mu=0.5, sigma=0.25, dims="shock_trend")
        pm.Gamma("sigma_cycle", mu=0.5, sigma=0.25)
        pm.Normal("params_cycle", 0, 2**0.5, dims="lag_cycle")
        ss.build_statespace_graph(gdp)

        cycle = sysprior.from_statespace(ss, states=CYCLE)
        share = sysprior.variance_share(cycle, periods=(8, 32), variable="gdp")
        if system_priors:
            sysprior.potential("share", share, pm.Beta.dist(15, 5))
        else:
            sysprior.potential("stationary", sysprior.is_stationary(cycle))
            pm.Deterministic("share", share)
        pm.Deterministic("gap_sd", pt.sqrt(sysprior.variance(cycle, variable="gdp")))

        # The smoothed gap, but for what is left of the gap at the first date.
        whole = sysprior.from_statespace(ss)
        start_at = {"initial_mean": [*mean, 0, 0], "initial_cov": cov}
        gap = sysprior.shock_contributions(whole, gdp, variable="gdp", shock="cycle", **start_at)
        pm.Deterministic("gap", gap, dims="time")
    return model


def plot(ss, results, models):
    """Compare the gaps and their spectra, and show what the prior did to the share."""
    mosaic = [["gap", "gap"], ["spectrum", "share"]]
    figure, axes = plt.subplot_mosaic(mosaic, figsize=(10, 7), layout="constrained")
    for (label, idata), color in zip(results.items(), ["#D55E00", "#0072B2"], strict=True):
        gap = idata.posterior["gap"].mean(("chain", "draw"))
        axes["gap"].plot(gap["time"], gap, label=label, color=color)
        cycle = sysprior.from_statespace(ss, CYCLE, model=models[label])
        style = {"label": label, "color": color, "ax": axes["spectrum"], "prob": 0.68}
        sysprior.plot_spectrum(idata, cycle, normalize=True, groups="posterior", **style)
    axes["gap"].axhline(0, color="black", linewidth=0.6)
    axes["gap"].set(
        title="US output gap: what cycle shocks have added to GDP",
        ylabel="Percent of trend GDP",
        xmargin=0,
    )
    axes["gap"].legend(frameon=False)
    axes["spectrum"].set_title("Spectrum of the gap")
    sysprior.plot_statistic(idata, "share", ax=axes["share"], model=models[label])
    return figure


def main(draws=300, chains=2, start="1959Q1", output="output", **options):
    """Fit both models by SMC, which also gives the evidence. ``options`` go to the sampler."""
    ss, options = state_space(), {"random_seed": 1} | options
    models = {
        "Stationarity alone": build_model(False, ss, start),
        "With the share prior": build_model(True, ss, start),
    }
    results = {
        label: sysprior.sample_smc(draws, chains=chains, model=model, **options)
        for label, model in models.items()
    }
    rows = {
        "Share of variance at 8-32 quarters": "share",
        "Standard deviation of the gap (%)": "gap_sd",
        "Gap in 2009Q3 (%)": lambda x: x["gap"].isel(time=-1),
        "First lag": lambda x: x["params_cycle"].sel(lag_cycle=1),
        "Second lag": lambda x: x["params_cycle"].sel(lag_cycle=2),
        "Size of trend shocks": "sigma_trend",
        "Size of cycle shocks": "sigma_cycle",
    }
    print_table("Trend and cycle of US GDP", {k: x.posterior for k, x in results.items()}, rows)
    for label, idata in results.items():
        evidence = idata.sample_stats["log_marginal_likelihood"].values.round(1)
        print(f"{label}: log evidence of each chain {evidence}")
    save(plot(ss, results, models), output, "output_gap")
    return results


if __name__ == "__main__":
    main()
