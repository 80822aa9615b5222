"""ArviZ's power-scaling, on arrays."""

import warnings

import numpy as np

from pymc_sysprior._compat.results import PYMC_6

_FEWEST_DISTINCT = 100
# The powers at which ArviZ's diagnostic takes its finite differences.
_DELTA = 0.01


def scaled_log_weights(log_density: np.ndarray, power: float) -> np.ndarray:
    """Return Pareto-smoothed log weights that raise one term of the kernel to a power.

    Terms that take few distinct values have no tail to smooth.
    """
    raw = (power - 1) * (log_density - log_density.mean())
    raw = raw - raw.max()
    if len(np.unique(np.round(raw, 12))) < _FEWEST_DISTINCT:
        return raw
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if PYMC_6:
            from arviz_stats.base import array_stats

            try:
                # ArviZ 1 expects log likelihoods, which it negates.
                smoothed = array_stats.psislw(-raw.ravel())[0]
            except ValueError:
                # The largest weights are tied, as on the plateau of a soft bound.
                return raw
        else:
            import arviz

            smoothed = arviz.psislw(raw.ravel())[0]
    smoothed = np.reshape(smoothed, raw.shape)
    return smoothed - smoothed.max() if np.isfinite(smoothed).all() else raw


def sensitivity_index(columns: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Return ArviZ's power-scaling diagnostic for each column of finite, varying draws.

    It is the cumulative Jensen-Shannon distance by which they move for each doubling of the power.
    """
    powers = (1 / (1 + _DELTA), 1 + _DELTA)
    lower, upper = (np.exp(scaled_log_weights(log_density, power)).ravel() for power in powers)
    lower, upper = lower / lower.sum(), upper / upper.sum()
    if PYMC_6:
        from arviz_stats.base import array_stats

        return np.array(
            [array_stats._power_scale_sense(x, lower, upper, *powers) for x in columns.T]
        )
    from arviz.stats.stats import _powerscale_sens

    options = {"lower_weights": lower, "upper_weights": upper, "delta": _DELTA}
    return np.array([_powerscale_sens(x, **options) for x in columns.T])
