"""The first system prior: the sacrifice ratio in Andrle and Benes (2013), IMF WP/13/257.

The model in ``andrle_benes.txt`` looks ahead, and its inflation target has a unit root. Harmless
marginal priors on its eight coefficients put a point of disinflation anywhere between 0.07 and 3
percent of a year's output. A prior on that cost narrows it, and shows which coefficients it takes.

At the centres of the marginal priors the ratio is 0.435, where the paper has about 0.5. Nothing is
adjusted to close the difference.

Run as ``python -m examples.andrle_benes``.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm

import pymc_sysprior as sysprior
from examples.report import print_table, save

EQUATIONS = Path(__file__).with_suffix(".txt").read_text()
VARIABLES = ["gap", "inflation", "yearly", "rate", "target"]
SHOCKS = ["demand", "cost", "policy", "disinflation"]
# Truncated normals: centre, standard deviation, and lower and upper bound.
PRIORS = {
    "a_lead": (0.6, 0.1, 0, 1),
    "a_lag": (0.4, 0.1, 0, 1),
    "a_rate": (0.05, 0.02, 0, None),
    "l_lead": (0.6, 0.2, 0, 1),
    "slope": (0.05, 0.2, 0, None),
    "smoothing": (0.75, 0.1, 0, 1),
    "on_inflation": (1.75, 0.2, 1, None),
    "on_gap": (0.2, 0.1, 0, None),
}
MEANINGS = {
    "sacrifice": "Sacrifice ratio",
    "a_lead": "Weight of the expected gap",
    "a_lag": "Weight of the past gap",
    "a_rate": "Sensitivity to the real rate",
    "l_lead": "Weight of expected inflation",
    "slope": "Slope of the Phillips curve",
    "smoothing": "Interest-rate smoothing",
    "on_inflation": "Reaction to inflation",
    "on_gap": "Reaction to the gap",
}
CENTRES = {name: prior[0] for name, prior in PRIORS.items()}


def system(**options):
    """Solve the equations, with the ``parameters`` or the ``model`` in ``options``."""
    return sysprior.from_equations(EQUATIONS, variables=VARIABLES, shocks=SHOCKS, **options)


def sacrifice_ratio(economy):
    """Return the output lost for each point of a lasting disinflation."""
    return sysprior.sacrifice_ratio(
        economy, output="gap", inflation="inflation", shock="disinflation"
    )


def build_model(system_priors=True):
    """Build the prior. Without the sacrifice ratio's density it is only determinate."""
    with pm.Model() as model:
        for name, (centre, sd, lower, upper) in PRIORS.items():
            pm.TruncatedNormal(name, centre, sd, lower=lower, upper=upper)
        economy = system()
        sysprior.potential("determinate", sysprior.is_determinate(economy))
        if system_priors:
            sysprior.potential("sacrifice", sacrifice_ratio(economy), pm.Normal.dist(0.8, 0.05))
        else:
            pm.Deterministic("sacrifice", sacrifice_ratio(economy))
    return model


def plot(results, models, moved):
    """Show the ratio, the two coefficients that move most, and the paths of a disinflation."""
    figure, axes = plt.subplots(2, 3, figsize=(12, 7), layout="constrained")
    panels = dict(zip(["sacrifice", *moved], axes[0], strict=False))
    for label, idata in results.items():
        shared = {"groups": "prior", "label": label}
        for name, ax in panels.items():
            first = {"limits": (0, 2)} if name == "sacrifice" else {"legend": False}
            sysprior.plot_statistic(idata, name, ax=ax, **first, **shared)
            ax.set_xlabel(MEANINGS[name])
        paths = {"variable": ["gap", "inflation", "rate"], "shock": "disinflation", "prob": 0.68}
        model = models[label]
        sysprior.plot_impulse_response(
            idata, system(model=model), 24, draws=1000, ax=axes[1], model=model, **paths, **shared
        )
    return figure


def main(draws=2000, output="output", **options):
    """Draw from the prior with and without the ratio's density. ``options`` go to the sampler."""
    centre = system(parameters=CENTRES)
    print(f"At the centres of the marginal priors:\n{centre}")
    print(f"Sacrifice ratio: {sysprior.evaluate(None, sacrifice_ratio(centre)).item():.3f}")

    models = {"Determinacy alone": build_model(False), "With the system prior": build_model()}
    options = {"random_seed": 1} | options
    results = {
        label: sysprior.sample_prior_predictive(draws, model=model, **options)
        for label, model in models.items()
    }
    priors = {label: idata.prior for label, idata in results.items()}
    print_table("Andrle and Benes", priors, {y: x for x, y in MEANINGS.items()})

    before, after = (
        pd.DataFrame({x: y[x].values.ravel() for x in PRIORS}) for y in priors.values()
    )
    shifts = ((after.mean() - before.mean()) / before.std()).sort_values(key=abs, ascending=False)
    print("How far the system prior moves each mean, in standard deviations:\n")
    print(shifts.rename(MEANINGS).round(2).to_string(), end="\n\n")
    save(plot(results, models, shifts.index), output, "andrle_benes")
    return results


if __name__ == "__main__":
    main()
