"""Small model files, and shortcuts to their numbers."""

import numpy as np

import pymc_sysprior as sysprior

HEAD = "var y; varexo e; parameters rho;\nrho = 0.5;\n"
MODEL = "model; y = rho*y(-1) + e; end;\n"
AR1 = HEAD + MODEL + "shocks; var e; stderr 1; end;\n"
# With log utility and full depreciation, k = αβ exp(a) k(-1)^α exactly (Brock and Mirman).
GROWTH = """
var c k a; varexo e; parameters alpha beta rho;
alpha = 0.3; beta = 0.96; rho = 0.8;
model;
[name='Euler'] 1/c = beta/c(+1)*alpha*exp(a(+1))*k^(alpha - 1);
c + k = exp(a)*k(-1)^alpha;
a = rho*a(-1) + e;
end;
shocks; var e; stderr 0.01; end;
"""


def at(statistic):
    return sysprior.evaluate(None, statistic).to_numpy()


def response(system, variable="y", shock="e", horizon=3):
    return at(sysprior.impulse_response(system, horizon, variable=variable, shock=shock))


def capital(alpha=0.3, beta=0.96, rho=0.8, size=0.01, horizon=3):
    """Return the steady state of k in `GROWTH`, and the response of its log."""
    powers = np.arange(horizon + 1)
    logs = np.convolve(alpha**powers, rho**powers)[: horizon + 1]
    return (alpha * beta) ** (1 / (1 - alpha)), size * logs
