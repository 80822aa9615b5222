"""Simulation-based calibration of a sign-restricted VAR: ``python -m benchmarks.svar_sbc``.

Parameters are drawn from the composite prior by accept-reject in plain NumPy, and a short sample
from each. The rank of the true value among the draws of `sample_smc` should then be uniform.
"""

import sys

import numpy as np
import pymc as pm
from scipy import stats

import pymc_sysprior as sysprior
from benchmarks.common import header, row, start

LENGTH, KEPT, THINNING, BINS = 15, 49, 4, 5
TIGHTNESS, OWN_LAG, SIGNS = 0.3, 0.5, np.array([-1, 1])
QUANTITIES = ("Own lag", "Cross lag", "Covariance", "Impact on y0", "Impact on y1", "y0 at 1")


def quantities(coefs, cov, impact):
    later = np.einsum("...j,...j", coefs[..., 0, :], impact)
    parts = [coefs[..., 0, 0], coefs[..., 0, 1], cov[..., 0, 1], *np.moveaxis(impact, -1, 0), later]
    return np.stack(parts, axis=-1)


def simulate(rng):
    """Return the true quantities and the data."""
    for _ in range(10_000):
        factor = np.linalg.cholesky(cov := stats.invwishart.rvs(4, np.eye(2), random_state=rng))
        coefs = OWN_LAG * np.eye(2) + TIGHTNESS * factor @ rng.standard_normal((2, 2))
        impact = factor @ stats.ortho_group.rvs(2, random_state=rng)[:, 0]
        if np.all(np.array([impact, coefs @ impact]) * SIGNS >= 0):
            break
    data = np.ones((LENGTH, 2))
    for t in range(1, LENGTH):
        data[t] = coefs @ data[t - 1] + factor @ rng.standard_normal(2)
    return quantities(coefs, cov, impact), data


def main(replications=200):
    start()
    rng, ranks = np.random.default_rng(1), []
    settings = {"tightness": TIGHTNESS, "own_lag_mean": OWN_LAG, "scale": 1, "intercept": False}
    with pm.Model():
        svar = sysprior.rotate(
            "q", sysprior.bvar("var", simulate(rng)[1], 1, **settings), shocks="a"
        )
        sysprior.potential("signs", sysprior.impulse_response(svar, 1, shock="a") * SIGNS, lower=0)
        for _ in range(int(replications)):
            truth, data = simulate(rng)
            pm.set_data({"var_data": data})
            idata = sysprior.sample_smc(
                KEPT * THINNING, chains=1, random_seed=rng, progressbar=False
            )
            coefs, cov, impact = (
                idata.posterior[name].values[0, ::THINNING]
                for name in ("var_coefs", "var_cov", "q_impact")
            )
            ranks.append(np.sum(quantities(coefs[:, 0], cov, impact[..., 0]) < truth, axis=0))
    counts = [np.histogram(x, BINS, (0, KEPT + 1))[0] for x in np.transpose(ranks)]
    header("p-value of uniform ranks (χ²)", *QUANTITIES)
    row("`sample_smc`", *(f"{stats.chisquare(x).pvalue:.2f}" for x in counts))


if __name__ == "__main__":
    main(*sys.argv[1:])
