"""Uhlig (2005): what a monetary policy shock does to output, given signs for everything else.

Six monthly US series from 1965 to 2003, with twelve lags, no intercept and a flat prior: 432
coefficients. The data are Uhlig's, as in Danne's R package VARsignR. The file has a column of
months, and then ``output``, ``prices``, ``commodity_prices``, ``rate``, ``nonborrowed_reserves``
and ``total_reserves``. All but the rate are 100 times logs.

Run as ``python -m examples.uhlig data.csv``.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_sysprior as sysprior
from examples.report import print_quantiles, save

LAGS, LAST_RESTRICTED = 12, 5
SIGNS = {"prices": -1, "commodity_prices": -1, "rate": 1, "nonborrowed_reserves": -1}
REPORTED = [("output", 0), ("output", 12), ("output", 60), ("prices", 60), ("rate", 0)]


def build_model(data):
    """Return the model and its structural VAR."""
    with pm.Model() as model:
        var = sysprior.bvar("var", data, LAGS, prior="flat", intercept=False)
        svar = sysprior.rotate("rotation", var, shocks="policy")
        early = sysprior.impulse_response(
            svar, LAST_RESTRICTED, variable=list(SIGNS), shock="policy"
        )
        sysprior.potential("signs", early * np.array(list(SIGNS.values())), lower=0)
    return model, svar


def reported(idata, svar):
    """Return the draws of the responses in the table, by label."""
    responses = sysprior.impulse_response(
        svar, 60, variable=["output", "prices", "rate"], shock="policy"
    )
    values = sysprior.evaluate(idata, responses)
    return {f"{name} at {h}": values.sel(variable=name, horizon=h) for name, h in REPORTED}


def main(path, draws=2000, output="output", **options):
    """Fit the VAR to the data in a file. ``options`` go to the sampler."""
    model, svar = build_model(pd.read_csv(path, index_col=0))
    idata = sysprior.sample_smc(draws, model=model, **{"random_seed": 1} | options)
    print_quantiles("Responses to a policy shock, by month", rows := reported(idata, svar))
    share = np.exp(idata.sample_stats["log_posterior_mass"]).mean()
    print(f"The signs hold for {float(share):.2%} of the unrestricted posterior.")
    figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
    sysprior.plot_impulse_response(idata, svar, 60, shock="policy", ax=axes)
    save(figure, output, "uhlig")
    return idata, rows


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
