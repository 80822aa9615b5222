"""Published models, and answers that do not come from the package's solver."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.linalg

import pymc_sysprior as sysprior

EXAMPLES = Path(__file__).parents[3] / "examples"
CENTRES = {
    "a_lead": 0.6, "a_lag": 0.4, "a_rate": 0.05, "l_lead": 0.6, "slope": 0.05, "smoothing": 0.75,
    "on_inflation": 1.75, "on_gap": 0.2,
}  # fmt: skip
OBSERVED = "output_growth consumption_growth investment_growth wage_growth hours inflation rate"


def andrle_benes(observed=None, **changes):
    return sysprior.from_equations(
        (EXAMPLES / "andrle_benes.txt").read_text(),
        variables=["gap", "inflation", "yearly", "rate", "target"],
        shocks=["demand", "cost", "policy", "disinflation"],
        observed=observed,
        parameters=CENTRES | changes,
    )


def smets_wouters_mode():
    return pd.read_csv(EXAMPLES / "smets_wouters_parameters.csv", index_col=0)["mode"].to_dict()


def smets_wouters(**changes):
    fixed = {"delta": 0.025, "g_y": 0.18, "wage_markup": 1.5, "kimball": 10}
    return sysprior.from_equations(
        (EXAMPLES / "smets_wouters.txt").read_text(),
        variables="y c i q k l rk pi w r y_f c_f i_f q_f k_f l_f rk_f w_f r_f tfp premium spending "
        f"investment policy price_news price_push wage_news wage_push {OBSERVED}",
        shocks="e_a e_b e_g e_i e_r e_p e_w",
        observed=OBSERVED,
        parameters=smets_wouters_mode() | fixed | changes,
    )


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
