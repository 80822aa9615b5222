"""Calibration of `sample` on a policy model: ``python -m benchmarks.sbc_policy [count]``.

A tight prior on the impact of a cost shock confines the parameters to a thin, curved sheet. The
model has a closed form, from which NumPy draws the true parameters, by rejection, and the data. If
the solver, the filter, the fitted coordinates and the jumps are right, the rank of each true value
among its posterior draws is uniform (Talts et al. 2018).
"""

import json
import sys

import numpy as np
import pymc as pm
from scipy import stats

import pymc_sysprior as sysprior
from benchmarks.common import header, row, start

EQUATIONS = """
    pi = 0.99*pi(+1) + slope*gap + cost;   gap = gap(+1) - (i - pi(+1));
    i = response*pi;   cost = rho*cost(-1) + e;"""
RANGES = {"slope": (0.05, 0.5), "response": (1.2, 3.0), "rho": (0.2, 0.8)}
IMPACT, LENGTH, KEPT, BINS = (1.0, 0.01), 30, 49, 5
OPTIONS = {"tune": 150, "chains": 2, "cores": 1, "progressbar": False, "quiet": True}


def impact(slope, response, rho):
    """Return the response of inflation to the cost shock."""
    return 1 / (1 - 0.99 * rho + slope * (response - rho) / (1 - rho))


def truths(count, rng):
    values = rng.uniform(*np.transpose(list(RANGES.values())), (500 * count, len(RANGES)))
    misses = (impact(*values.T) - IMPACT[0]) / IMPACT[1]
    return values[rng.random(len(values)) < np.exp(-(misses**2) / 2)][:count]


def build_model():
    with pm.Model() as model:
        for name, ends in RANGES.items():
            pm.Uniform(name, *ends)
        economy = sysprior.from_equations(
            EQUATIONS, variables="pi gap i cost", shocks={"e": 1}, observed="pi"
        )
        response = sysprior.impulse_response(economy, 0, variable="pi", shock="e")[0]
        sysprior.potential("impact", response, pm.Normal.dist(*IMPACT))
        sysprior.likelihood("y", economy, pm.Data("inflation", np.zeros((LENGTH, 1))))
    return model


def ranks(model, truth, rng):
    """Return the ranks, and whether the run had fitted coordinates and jumps."""
    rho = truth[-1]
    cost = [rng.normal() / np.sqrt(1 - rho**2)]
    for _ in range(LENGTH - 1):
        cost.append(rho * cost[-1] + rng.normal())
    with model:
        pm.set_data({"inflation": impact(*truth) * np.c_[cost]})
        idata = sysprior.sample(200, random_seed=rng, **OPTIONS)
    draws = np.column_stack([idata.posterior[x].to_numpy().ravel() for x in (*RANGES, "impact")])
    kept, plan = draws[:: len(draws) // KEPT][:KEPT], json.loads(idata.attrs["plan"])
    found = np.sum(kept < [*truth, impact(*truth)], axis=0)
    return [*found, plan["coordinates"]["choice"] == "fitted", "jumps" in plan]


def main(count=100):
    start()
    model, rng = build_model(), np.random.default_rng(1)
    found = np.array([ranks(model, truth, rng) for truth in truths(int(count), rng)])
    found, (fitted, jumps) = found[:, :-2], found[:, -2:].sum(axis=0)
    header(
        f"{len(found)} runs, {fitted} in fitted coordinates, {jumps} with jumps", *RANGES, "impact"
    )
    counts = [np.histogram(column, BINS, (0, KEPT + 1))[0] for column in found.T]
    row("p-value of uniform ranks (χ²)", *(f"{stats.chisquare(x).pvalue:.2f}" for x in counts))
    tail = (KEPT + 1) // 10
    inside = ((found >= tail) & (found <= KEPT - tail)).mean(axis=0)
    row("Inside the 80% interval", *(f"{x:.0%}" for x in inside))


if __name__ == "__main__":
    main(*sys.argv[1:])
