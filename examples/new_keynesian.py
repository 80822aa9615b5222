"""A New Keynesian model from gEconpy, with a prior on what monetary policy does to output.

The response to a policy shock depends on every structural parameter through the solution of the
model, so no marginal prior can state it. The equations are in ``new_keynesian.gcn``.

Run as ``python -m examples.new_keynesian``. It needs gEconpy.
"""

from pathlib import Path

import gEconpy as ge
import matplotlib.pyplot as plt
import pymc as pm

import pymc_sysprior as sysprior
from examples.data import us_series
from examples.report import print_diagnostics, print_table, save

VARIABLES = ["gap", "inflation", "rate"]
DETERMINACY = "bk_condition_satisfied"
# The discount factor, as calibrated in the equations' file.
BETA = 0.99


def state_space():
    """Read the model and say what is observed."""
    ss = ge.statespace_from_gcn(Path(__file__).with_suffix(".gcn"), verbose=False)
    ss.configure(VARIABLES, constant_params=["beta"], solver="cycle_reduction", verbose=False)
    return ss


def add_marginal_priors():
    """Add the parameters to the model in context."""
    pm.Beta("habit", mu=0.7, sigma=0.1)
    pm.Gamma("elasticity", mu=0.3, sigma=0.15)
    indexation = pm.Beta("indexation", mu=0.4, sigma=0.15)
    slope = pm.Gamma("slope", mu=0.1, sigma=0.05)
    pm.Beta("smoothing", mu=0.8, sigma=0.1)
    on_gap = pm.Gamma("on_gap", mu=0.5, sigma=0.2)
    # gEconpy has no solution past the edge of determinacy, so NUTS would diverge there. This
    # prior starts at the edge, where the rate rises one for one with lasting inflation.
    edge = 1 - on_gap * (1 - BETA) * (1 - indexation) / slope
    pm.Truncated("on_inflation", pm.Gamma.dist(mu=1.5, sigma=0.25), pm.math.maximum(edge, 0.01))
    pm.Beta("persistence", mu=0.6, sigma=0.15)
    pm.Gamma("sigma_spending", mu=0.3, sigma=0.15)
    pm.Gamma("sigma_cost", mu=2, sigma=0.7)
    pm.Gamma("sigma_policy", mu=0.6, sigma=0.25)


def build_model(system_priors=True, ss=None):
    """Build the model on data from 1984 to 2007, when one policy rule is plausible."""
    ss = ss or state_space()
    data = us_series("1984Q1")[VARIABLES].to_timestamp()
    with pm.Model(coords=ss.coords) as model:
        add_marginal_priors()
        ss.build_statespace_graph(data - data.mean(), add_norm_check=False, add_bk_check=True)
        # That a unique solution exists is known before the data are seen.
        sysprior.mark_as_prior(DETERMINACY)

        # The gap a year after a shock that raises the rate by one point on impact.
        responses = sysprior.impulse_response(sysprior.from_statespace(ss), 4, shock="policy")
        effect = responses[4, VARIABLES.index("gap")] / responses[0, VARIABLES.index("rate")]
        if system_priors:
            sysprior.potential("policy_effect", effect, pm.Normal.dist(-0.5, 0.1))
        else:
            pm.Deterministic("policy_effect", effect)
    return model


def plot(idata, system, model):
    """Show the responses to a policy shock, and the statistic that has the prior."""
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    shared = {"groups": ["marginal", "prior", "posterior"], "model": model}
    sysprior.plot_impulse_response(
        idata, system, 16, shock="policy", prob=0.68, ax=axes.flat[:3], **shared
    )
    sysprior.plot_statistic(idata, "policy_effect", ax=axes[1, 1], model=model)
    return figure


def main(draws=400, tune=300, chains=2, output="output", **options):
    """Fit the model with its system prior. ``options`` go to the sampler."""
    ss, options = state_space(), {"random_seed": 1} | options
    model = build_model(ss=ss)
    determinate = sysprior.select_terms(model, system=DETERMINACY)
    # Naming the variables skips the simulation of data, which would compile the Kalman filter.
    names = [x.name for x in (*model.free_RVs, *model.deterministics)]
    shared = {"var_names": names, "random_seed": options["random_seed"], "progressbar": False}
    before = sysprior.sample_prior_predictive(draws, model=determinate, **shared)
    after = sysprior.sample_prior_predictive(draws, model=model, **shared)
    idata = sysprior.sample(draws, tune=tune, chains=chains, model=model, **options)
    columns = {
        "Determinacy alone": before.prior,
        "Composite prior": after.prior,
        "Posterior": idata.posterior,
    }
    rows = {
        "Gap, a year after a 1-point tightening": "policy_effect",
        "Habit": "habit",
        "Sensitivity to the real rate": "elasticity",
        "Indexation": "indexation",
        "Slope of the Phillips curve": "slope",
        "Interest-rate smoothing": "smoothing",
        "Reaction to inflation": "on_inflation",
        "Reaction to the gap": "on_gap",
    }
    print_table("New Keynesian model, US, 1984-2007", columns, rows)
    print_diagnostics({"Posterior": idata})
    idata["prior"] = after["prior"]
    save(plot(idata, sysprior.from_statespace(ss, model=model), model), output, "new_keynesian")
    return idata


if __name__ == "__main__":
    main()
