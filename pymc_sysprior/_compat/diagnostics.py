"""ArviZ's effective sample size, Pareto k and kernel bandwidth, on arrays."""

import warnings

import numpy as np

from pymc_sysprior._compat.results import PYMC_6

_FEWEST_FOR_TAIL = 30


def serial_size(values: np.ndarray) -> float:
    """Return the effective sample size for the mean of finite ``(chain, draw)`` values.

    Chains that disagree lower it. Constant values, and chains of under four draws, count in full.
    """
    spread = np.ptp(values)
    if spread == 0 or values.shape[1] < 4:
        return float(values.size)
    # ArviZ takes values on a very small scale for constant.
    scaled = (values - values.mean()) / spread
    if PYMC_6:
        from arviz_stats.base import array_stats

        return float(array_stats.ess(scaled, method="mean"))
    import arviz

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains")
        return float(arviz.ess(scaled, method="mean"))


def pareto_k(log_weights: np.ndarray) -> float:
    """Return the shape of the weights' upper tail, as PSIS estimates it.

    Weights that take few distinct values, such as indicators, have no tail and give −inf.
    """
    finite = log_weights[np.isfinite(log_weights)]
    # Ties break the fit in ArviZ 1, and mean an infinite k in ArviZ 0.
    distinct = np.unique(np.round(finite - finite.max(), 9))
    if len(distinct) < _FEWEST_FOR_TAIL:
        return -np.inf
    with np.errstate(all="ignore"):
        if PYMC_6:
            from arviz_stats.base import array_stats

            # ArviZ 1 expects log likelihoods, which it negates.
            shape = float(array_stats.psislw(-distinct)[1])
        else:
            import arviz

            shape = float(arviz.psislw(distinct)[1])
    return np.inf if np.isnan(shape) else shape


def bandwidth(values: np.ndarray) -> float:
    """Return ArviZ's default bandwidth for a Gaussian kernel density of a vector."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # Where its first rule fails, ArviZ says so and uses Silverman's.
        warnings.simplefilter("ignore")
        if PYMC_6:
            from arviz_stats.base import array_stats

            return float(array_stats.kde(values)[2])
        import arviz

        return float(arviz.kde(values, bw_return=True)[2])
