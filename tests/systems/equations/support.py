"""Published models, and answers that do not come from the package's solver."""

import numpy as np
import scipy.linalg

import examples.andrle_benes
import examples.smets_wouters
from examples.andrle_benes import CENTRES
from examples.smets_wouters import MODE


def andrle_benes(observed=None, **changes):
    return examples.andrle_benes.system(observed=observed, parameters=CENTRES | changes)


def smets_wouters(**changes):
    return examples.smets_wouters.system(MODE | changes)


def solve_by_qz(lead, now, lag):
    """Return SciPy's verdict on A x(+1) + Bx + Cx(−1) = 0, and T if there is one."""
    n = len(now)
    zero, one = np.zeros((n, n)), np.eye(n)
    *_, alpha, beta, _, z = scipy.linalg.ordqz(
        np.block([[zero, one], [-lag, -now]]),
        np.block([[one, zero], [zero, lead]]),
        sort=lambda alpha, beta: np.abs(alpha) <= (1 + 1e-6) * np.abs(beta),
    )
    stable = np.sum(np.abs(alpha) <= (1 + 1e-6) * np.abs(beta))
    if stable < n or scipy.linalg.svdvals(z[:n, :stable])[-1] < 1e-9:
        return "none", None
    return ("many", None) if stable > n else ("one", z[n:, :n] @ np.linalg.inv(z[:n, :n]))


def stacked_path(coefficients, forcing):
    """Solve Σₖ coefficients[k] x(t + k) + forcing(t) = 0 for all dates at once."""
    dates, n = forcing.shape
    matrix = sum(np.kron(np.eye(dates, k=shift), x) for shift, x in coefficients.items())
    return np.linalg.solve(matrix, -forcing.ravel()).reshape(dates, n)
