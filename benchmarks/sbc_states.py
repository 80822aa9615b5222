"""Calibration of parameters, states and forecasts: ``python -m benchmarks.sbc_states [count]``.

The output gap example's parameters are drawn from its composite prior, and a trend and a cycle from
each by plain NumPy. If the likelihood, the sampler and `sample_paths` are right, the rank of each
true value among its posterior draws is uniform (Talts et al. 2018).
"""

import sys

import numpy as np
import pymc as pm
from scipy import linalg, stats

import pymc_sysprior as sysprior
from benchmarks.common import header, row, start
from examples import output_gap

LENGTH, HORIZON, PARTICLES, KEPT, BINS = 40, 4, 300, 49, 5
PARAMETERS = ("drift", "trend_sd", "cycle_sd", "phi")
QUANTITIES = (
    "drift", "trend sd", "cycle sd", "φ₁", "φ₂", "first gap", "middle gap", "last gap",
    "GDP a year on",
)  # fmt: skip
GAP_DATES = [0, LENGTH // 2, LENGTH - 1]
QUIET = {"cores": 1, "progressbar": False}


def simulate(drift, trend_sd, cycle_sd, phi, rng):
    """Return GDP and the gap, over the sample and the horizon."""
    transition = np.array([phi, [1, 0]])
    cov = linalg.solve_discrete_lyapunov(transition, np.diag([cycle_sd**2, 0]))
    state, gap = rng.multivariate_normal([0, 0], cov), []
    for _ in range(LENGTH + HORIZON):
        state = transition @ state + [rng.normal(0, cycle_sd), 0]
        gap.append(state[0])
    return 800 + rng.normal(drift, trend_sd, len(gap)).cumsum() + gap, np.array(gap)


def ranks(model, truth, seed):
    gdp, gap = simulate(*truth, np.random.default_rng(seed))
    with model:
        pm.set_data({"y_data": gdp[:LENGTH]})
        idata = sysprior.sample_smc(PARTICLES, chains=1, random_seed=seed, **QUIET)
        paths = sysprior.sample_paths(idata, horizon=HORIZON, draws=KEPT, random_seed=seed)
    draws = [idata.posterior[name].sel(draw=paths["draw"])[0] for name in PARAMETERS]
    variables = paths["variables"][0]
    draws += [variables.sel(variable="gap")[:, GAP_DATES], variables.sel(variable="gdp")[:, -1]]
    return np.sum(np.column_stack(draws) < np.hstack([*truth, gap[GAP_DATES], gdp[-1]]), axis=0)


def report(found):
    """Print two tests: of flat histograms, and of the 80% intervals, which see thin tails."""
    header(f"{len(found)} replications", *QUANTITIES)
    counts = [np.histogram(column, BINS, (0, KEPT + 1))[0] for column in found.T]
    row("p-value of uniform ranks (χ²)", *(f"{stats.chisquare(x).pvalue:.2f}" for x in counts))
    tail = (KEPT + 1) // 10
    inside = ((found >= tail) & (found <= KEPT - tail)).mean(axis=0)
    row("Inside the 80% interval", *(f"{x:.0%}" for x in inside))


def main(count=200):
    start()
    model = output_gap.build_model(gdp=np.arange(float(LENGTH)))
    prior = sysprior.sample_prior_predictive(
        int(count), "rejection", model=model, var_names=PARAMETERS, random_seed=1, **QUIET
    ).prior
    truths = zip(*(prior[name].to_numpy()[0] for name in PARAMETERS), strict=True)
    report(np.array([ranks(model, truth, seed) for seed, truth in enumerate(truths)]))


if __name__ == "__main__":
    main(*sys.argv[1:])
