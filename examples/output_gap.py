"""The US output gap and a forecast from a trend and a cycle, with and without the share prior.

GDP is a random walk with drift plus an AR(2) cycle, as in Morley, Nelson and Zivot (2003). Left
alone, the cycle takes on slow swings that belong to the trend. The system prior says that it is a
business cycle: about three quarters of its variance lies at periods of 8 to 32 quarters.

Run as ``python -m examples.output_gap [file]``. The optional file is a CSV table with quarters in
its first column and a column ``log_gdp``, such as those authors' data.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_sysprior as sysprior
from examples.data import log_gdp
from examples.report import print_diagnostics, print_table, save

HORIZON = 12


def read_gdp(path=None):
    """Return 100 times the log of GDP, from a file or else from statsmodels."""
    if path is None:
        return log_gdp()
    return 100 * pd.read_csv(path, index_col=0)["log_gdp"].rename("gdp")


def system(model):
    """Return the system of a model from `build_model`. Only GDP is observed."""
    phi = model["phi"]
    return sysprior.StateSpace(
        [[1, 0, 0], [0, phi[0], phi[1]], [0, 1, 0]],
        [[model["trend_sd"], 0], [0, model["cycle_sd"]], [0, 0]],
        [[1, 1, 0], [0, 1, 0]],
        state_intercept=[model["drift"], 0, 0],
        states=["trend", "cycle", "last_cycle"],
        shocks=["supply", "demand"],
        variables=["gdp", "gap"],
        observed=["gdp"],
    )


def build_model(system_priors=True, gdp=None):
    """Build the model. Without the share prior, the likelihood still needs a stationary cycle."""
    with pm.Model(coords={"lag": [1, 2]}) as model:
        pm.Normal("drift", 0.8, 0.3)
        pm.Gamma("trend_sd", mu=0.5, sigma=0.25)
        pm.Gamma("cycle_sd", mu=0.5, sigma=0.25)
        pm.Normal("phi", 0, 2**0.5, dims="lag")
        economy = system(model)
        share = sysprior.variance_share(economy, periods=(8, 32), variable="gap")
        if system_priors:
            sysprior.potential("share", share, pm.Beta.dist(15, 5))
        else:
            pm.Deterministic("share", share)
        sysprior.likelihood("y", economy, log_gdp() if gdp is None else gdp)
    return model


def plot(results, models, paths):
    """Compare the gaps, the forecasts of GDP and the spectra."""
    mosaic = [["gap", "gap"], ["gdp", "spectrum"]]
    figure, axes = plt.subplot_mosaic(mosaic, figsize=(10, 7), layout="constrained")
    for label, idata in results.items():
        style, recent = {"label": label, "prob": 0.68}, slice(-3 * HORIZON, None)
        sysprior.plot_paths(paths[label], "gap", ax=axes["gap"], **style)
        sysprior.plot_paths(paths[label], "gdp", date=recent, ax=axes["gdp"], legend=False, **style)
        style |= {"variable": "gap", "normalize": True, "ax": axes["spectrum"], "legend": False}
        sysprior.plot_spectrum(idata, system(models[label]), groups="posterior", **style)
    axes["gap"].set(title="US output gap: medians and 68% bands", ylabel="Percent of trend GDP")
    axes["gdp"].set(title="GDP and its forecast", ylabel="100 × log")
    axes["spectrum"].set_title("Spectrum of the gap")
    return figure


def main(draws=1000, tune=1000, chains=4, path=None, output="output", **options):
    """Fit both models, and draw their paths. ``options`` go to the sampler."""
    gdp, options = read_gdp(path), {"random_seed": 1} | options
    models = {
        "Stationarity alone": build_model(False, gdp),
        "With the share prior": build_model(True, gdp),
    }
    results, paths, columns, evidence = {}, {}, {}, {}
    for label, model in models.items():
        with model:
            idata = results[label] = sysprior.sample(draws, tune=tune, chains=chains, **options)
            paths[label] = sysprior.sample_paths(idata, horizon=HORIZON, random_seed=1)
            evidence[label] = sysprior.log_evidence(idata, random_seed=1)
            gap_sd = pt.sqrt(sysprior.variance(system(model), variable="gap"))
            last, end = (paths[label]["variables"].isel(time=i) for i in (-HORIZON - 1, -1))
            columns[label] = dict(idata.posterior.data_vars) | {
                "gap_sd": sysprior.evaluate(idata, gap_sd),
                "gap": last.sel(variable="gap"),
                "growth": (end - last).sel(variable="gdp") * 4 / HORIZON,
            }
    rows = {
        "Drift": "drift",
        "Size of trend shocks": "trend_sd",
        "Size of cycle shocks": "cycle_sd",
        "First lag": lambda x: x["phi"].sel(lag=1),
        "Second lag": lambda x: x["phi"].sel(lag=2),
        "Share of variance at 8-32 quarters": "share",
        "Standard deviation of the gap (%)": "gap_sd",
        f"Gap in {gdp.index[-1]} (%)": "gap",
        "Yearly growth over the next three years (%)": "growth",
    }
    print_table("Trend and cycle of US GDP", columns, rows)
    for label, estimate in evidence.items():
        print(f"{label}: log evidence {estimate.value:.2f} (standard error {estimate.nse:.2f})")
    print_diagnostics(results)
    save(plot(results, models, paths), output, "output_gap")
    return results, evidence


if __name__ == "__main__":
    main(path=sys.argv[1] if len(sys.argv) > 1 else None)
