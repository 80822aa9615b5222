"""Uhlig's signs on quarterly US data, and what the tightening of October 1979 adds to them.

For half a year, a policy shock raises the interest rate and lowers prices and money. Output is left
free. The narrative follows Antolín-Díaz and Rubio-Ramírez (2018): in 1979Q4 the shock was positive,
and did more to the rate than any other shock.

Run as ``python -m examples.sign_restrictions``.
"""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_sysprior as sysprior
from examples.data import us_levels
from examples.report import print_quantiles, save


def build_model(narrative=True):
    """Return the model and its structural VAR."""
    data = us_levels()
    with pm.Model() as model:
        svar = sysprior.rotate("rotation", sysprior.bvar("var", data, 4), shocks="policy")
        early = sysprior.impulse_response(
            svar, 1, variable=["prices", "money", "rate"], shock="policy"
        )
        sysprior.potential("signs", early * np.array([-1, -1, 1]), lower=0)
        if narrative:
            sysprior.narrative("volcker", svar, data, date="1979Q4", sign=1, variable="rate")
    return model, svar


def main(draws=2000, output="output", **options):
    """Fit the VAR with and without the narrative. ``options`` go to the sampler."""
    figure, axes = plt.subplots(1, 4, figsize=(13, 3.4), layout="constrained")
    results, rows = {}, {}
    for label, narrative in {"Signs": False, "Signs and 1979": True}.items():
        model, svar = build_model(narrative)
        results[label] = idata = sysprior.sample_smc(
            draws, model=model, **{"random_seed": 1} | options
        )
        responses = sysprior.impulse_response(svar, 8, shock="policy")
        values = sysprior.evaluate(idata, responses)
        rows[f"{label}: rate on impact"] = values.sel(horizon=0, variable="rate")
        rows[f"{label}: output after two years"] = values.sel(horizon=8, variable="output")
        sysprior.plot_impulse_response(
            idata, svar, 20, shock="policy", groups="posterior", prob=0.68, label=label, ax=axes
        )
    print_quantiles("Responses to a policy shock, in percent", rows)
    size = float(idata.sample_stats["weights_effective_size"].mean())
    print(f"The narrative's weights have an effective size of {size / draws:.0%} of the draws.")
    save(figure, output, "sign_restrictions")
    return results


if __name__ == "__main__":
    main()
