"""A small gap model with a prior on the cost of a permanent disinflation.

    gap(t) = persistence·gap(t−1) − sensitivity·(i(t−1) − π(t−1) − neutral) + demand shock
    π(t)   = (1 − anchoring)·π(t−1) + anchoring·π*(t) + slope·gap(t−1) + cost shock
    i(t)   = smoothing·i(t−1) + (1 − smoothing)·rule(t) + policy shock
    rule(t) = neutral + π*(t) + on_inflation·(π(t) − π*(t)) + on_gap·gap(t)
    π*(t)  = π*(t−1) − disinflation shock

The target π* is a random walk, so the system has a unit root and no variance. Its responses exist,
and so does the sacrifice ratio, which depends on seven coefficients at once.

Run as ``python -m examples.gap_model``.
"""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_sysprior as sysprior
from examples.data import us_series
from examples.report import print_diagnostics, print_table, save

VARIABLES = ["gap", "inflation", "rate", "target"]
SHOCKS = ["demand", "cost", "policy", "disinflation"]


def system(p):
    """Return the equations as a state space, for a model or any other mapping of parameters.

    Each equation is a row of weights on last quarter's four variables and this quarter's four
    shocks. The shocks have size one, so the last lowers the target by one point.
    """
    past_gap, past_inflation, past_rate, past_target, *shocks = map(pt.constant, np.eye(8))
    demand, cost, policy, disinflation = shocks
    target = past_target - disinflation
    gap = p["persistence"] * past_gap - p["sensitivity"] * (past_rate - past_inflation) + demand
    expected = (1 - p["anchoring"]) * past_inflation + p["anchoring"] * target
    inflation = expected + p["slope"] * past_gap + cost
    rule = target + p["on_inflation"] * (inflation - target) + p["on_gap"] * gap
    rate = p["smoothing"] * past_rate + (1 - p["smoothing"]) * rule + policy
    rows = pt.stack([gap, inflation, rate, target])
    return sysprior.StateSpace(rows[:, :4], rows[:, 4:], variables=VARIABLES, shocks=SHOCKS)


def build_model(system_priors=True):
    """Build the model. The path of the target is estimated with the coefficients."""
    data = us_series()
    gap, inflation, rate = (data[name].to_numpy() for name in VARIABLES[:3])
    with pm.Model(coords={"shock": SHOCKS, "quarter": data.index[1:].to_timestamp()}) as model:
        persistence = pm.Beta("persistence", mu=0.8, sigma=0.1)
        sensitivity = pm.Gamma("sensitivity", mu=0.1, sigma=0.05)
        anchoring = pm.Beta("anchoring", mu=0.3, sigma=0.15)
        slope = pm.Gamma("slope", mu=0.2, sigma=0.1)
        smoothing = pm.Beta("smoothing", mu=0.75, sigma=0.1)
        on_inflation = pm.Gamma("on_inflation", mu=1.5, sigma=0.25)
        on_gap = pm.Gamma("on_gap", mu=0.5, sigma=0.2)
        neutral = pm.Normal("neutral", 2, 0.5)
        sigma = pm.LogNormal("sigma", np.log([0.8, 2, 0.8, 0.3]), 0.3, dims="shock")

        ratio = sysprior.sacrifice_ratio(
            system(model), output="gap", inflation="inflation", shock="disinflation"
        )
        if system_priors:
            sysprior.potential("sacrifice_ratio", ratio, pm.Normal.dist(1, 0.2))
        else:
            pm.Deterministic("sacrifice_ratio", ratio)

        first = pm.Normal("first_target", inflation[:8].mean(), 2)
        steps = pm.Normal("disinflation", dims="quarter")
        target = pm.Deterministic("target", first - sigma[3] * steps.cumsum(), dims="quarter")
        real_rate = rate[:-1] - inflation[:-1] - neutral
        expected = (1 - anchoring) * inflation[:-1] + anchoring * target
        rule = neutral + target + on_inflation * (inflation[1:] - target) + on_gap * gap[1:]
        pm.Normal(
            "gap", persistence * gap[:-1] - sensitivity * real_rate, sigma[0], observed=gap[1:]
        )
        pm.Normal("inflation", expected + slope * gap[:-1], sigma[1], observed=inflation[1:])
        pm.Normal(
            "rate", smoothing * rate[:-1] + (1 - smoothing) * rule, sigma[2], observed=rate[1:]
        )
    return model


def plot(results, models):
    """Compare the paths after a disinflation, and show what the prior did to its cost."""
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for label, idata in results.items():
        sysprior.plot_impulse_response(
            idata,
            system(models[label]),
            32,
            variable=VARIABLES[:3],
            shock="disinflation",
            groups="posterior",
            prob=0.68,
            label=label,
            ax=axes.flat[:3],
        )
    sysprior.plot_statistic(idata, "sacrifice_ratio", ax=axes[1, 1], model=models[label])
    return figure


def main(draws=1000, tune=1000, chains=2, output="output", **options):
    """Fit the model with and without the system prior. ``options`` go to the sampler."""
    models = {"Marginal priors": build_model(False), "With the system prior": build_model()}
    options = {"random_seed": 1, "target_accept": 0.98} | options
    results = {
        label: sysprior.sample(draws, tune=tune, chains=chains, model=model, **options)
        for label, model in models.items()
    }
    rows = {
        "Sacrifice ratio": "sacrifice_ratio",
        "Persistence of the gap": "persistence",
        "Sensitivity to the real rate": "sensitivity",
        "Anchoring of expectations": "anchoring",
        "Slope of the Phillips curve": "slope",
        "Interest-rate smoothing": "smoothing",
        "Reaction to inflation": "on_inflation",
        "Reaction to the gap": "on_gap",
        "Inflation target, 1980Q1": lambda x: x["target"].sel(quarter="1980-01-01"),
        "Inflation target, 2000Q1": lambda x: x["target"].sel(quarter="2000-01-01"),
    }
    print_table("US gap model, 1959-2007", {name: x.posterior for name, x in results.items()}, rows)
    print_diagnostics(results)
    save(plot(results, models), output, "gap_model")
    return results


if __name__ == "__main__":
    main()
