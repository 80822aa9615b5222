"""ArviZ's effective sample size, Pareto smoothing, bandwidth and power-scaling, on arrays."""

import warnings
from typing import Any

import numpy as np

from pymc_sysprior._compat.results import PYMC_6

# Weights with fewer distinct values have no tail to fit, or to smooth.
_FEWEST_FOR_TAIL, _FEWEST_TO_SMOOTH = 30, 100
# The powers at which ArviZ's diagnostic takes its finite differences.
_DELTA = 0.01


def _arviz(name: str, *arguments: Any, **options: Any) -> Any:
    """Call one of ArviZ's functions of arrays, without its warnings about hard cases."""
    if PYMC_6:
        from arviz_stats.base import array_stats as functions
    else:
        import arviz as functions

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(functions, name)(*arguments, **options)


def _smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    # ArviZ 1 expects log likelihoods, which it negates.
    return _arviz("psislw", -log_weights if PYMC_6 else log_weights)


def serial_size(values: np.ndarray) -> float:
    """Return the effective sample size for the mean of finite ``(chain, draw)`` values.

    Chains that disagree lower it. Constant values, and chains of under four draws, count in full.
    """
    spread = np.ptp(values)
    if spread == 0 or values.shape[1] < 4:
        return float(values.size)
    # ArviZ takes values on a very small scale for constant.
    return float(_arviz("ess", (values - values.mean()) / spread, method="mean"))


def pareto_k(log_weights: np.ndarray) -> float:
    """Return the shape of the weights' upper tail, as PSIS estimates it.

    Weights that take few distinct values, such as indicators, have no tail and give −inf.
    """
    finite = log_weights[np.isfinite(log_weights)]
    # Ties break the fit in ArviZ 1, and mean an infinite k in ArviZ 0.
    distinct = np.unique(np.round(finite - finite.max(), 9))
    if len(distinct) < _FEWEST_FOR_TAIL:
        return -np.inf
    shape = float(_smoothed(distinct)[1])
    return np.inf if np.isnan(shape) else shape


def bandwidth(values: np.ndarray) -> float:
    """Return ArviZ's default bandwidth for a Gaussian kernel density of a vector."""
    return float(_arviz("kde", values, **({} if PYMC_6 else {"bw_return": True}))[2])


def scaled_log_weights(log_density: np.ndarray, power: float) -> np.ndarray:
    """Return Pareto-smoothed log weights that raise one term of the kernel to a power."""
    raw = (power - 1) * (log_density - log_density.mean())
    raw = raw - raw.max()
    if len(np.unique(np.round(raw, 12))) < _FEWEST_TO_SMOOTH:
        return raw
    try:
        smoothed = np.reshape(_smoothed(raw.ravel())[0], raw.shape)
    except ValueError:
        # ArviZ 1 raises if the largest weights are tied, as on the plateau of a soft bound.
        return raw
    return smoothed - smoothed.max() if np.isfinite(smoothed).all() else raw


def sensitivity_index(columns: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Return ArviZ's power-scaling diagnostic for each column of finite, varying draws.

    It is the cumulative Jensen-Shannon distance by which they move for each doubling of the power.
    """
    powers = (1 / (1 + _DELTA), 1 + _DELTA)
    lower, upper = (np.exp(scaled_log_weights(log_density, power)).ravel() for power in powers)
    lower, upper = lower / lower.sum(), upper / upper.sum()
    if PYMC_6:
        return np.array([_arviz("_power_scale_sense", x, lower, upper, *powers) for x in columns.T])
    from arviz.stats.stats import _powerscale_sens

    options = {"lower_weights": lower, "upper_weights": upper, "delta": _DELTA}
    return np.array([_powerscale_sens(x, **options) for x in columns.T])
