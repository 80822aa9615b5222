"""Kilian and Murphy (2012): the oil market, with signs and a bound on the elasticity of supply.

Three monthly series from 1973 on, with 24 lags, an intercept and a flat prior. The data are those
of Kilian (2009), as in Ryan's R package kilianr. The file has a column of months, and then
``production_growth`` (percent, at an annual rate), ``activity`` and ``real_price``.

Run as ``python -m examples.kilian_murphy data.csv``.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm

import pymc_sysprior as sysprior
from examples.report import print_quantiles, save

LAGS, ELASTICITY = 24, 0.0258
VARIABLES = ["production_growth", "activity", "real_price"]
SHOCKS = ["supply", "aggregate_demand", "oil_demand"]
# Variables are in rows, and shocks in columns.
SIGNS = np.array([[-1, 1, 1], [-1, 1, -1], [1, 1, 1]])
REPORTED = [*(("real_price", shock) for shock in SHOCKS), ("activity", "oil_demand")]


def build_model(data, elasticity=ELASTICITY):
    """Return the model and its structural VAR."""
    with pm.Model() as model:
        var = sysprior.bvar("var", data[VARIABLES], LAGS, prior="flat")
        svar = sysprior.rotate("rotation", var, shocks=SHOCKS)
        impact = sysprior.impulse_response(svar, 0)[0]
        sysprior.potential("signs", impact * SIGNS, lower=0, dims=("variable", "shock"))
        sysprior.potential("elasticity", impact[0, 1:] / 12 / impact[2, 1:], upper=elasticity)
    return model, svar


def reported(idata):
    """Return the draws of the responses in the table, by label."""
    impact = idata.posterior["rotation_impact"]
    return {f"{x} after {shock}": impact.sel(variable=x, shock=shock) for x, shock in REPORTED}


def main(path, draws=2000, output="output", **options):
    """Fit the VAR to the data in a file. ``options`` go to the sampler."""
    model, svar = build_model(pd.read_csv(path, index_col=0))
    idata = sysprior.sample_smc(draws, model=model, **{"random_seed": 1} | options)
    print_quantiles("Responses on impact", rows := reported(idata))
    share = np.exp(idata.sample_stats["log_posterior_mass"]).mean()
    print(f"The restrictions hold for {float(share):.2e} of the unrestricted posterior.")
    save(sysprior.plot_impulse_response(idata, svar, 15)[0, 0].figure, output, "kilian_murphy")
    return idata, rows


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
