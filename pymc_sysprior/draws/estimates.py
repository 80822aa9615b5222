"""Monte Carlo estimates, and the ``(chain, draw)`` values and log weights that they come from."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats
import xarray as xr
from scipy.special import logsumexp

from pymc_sysprior import labels
from pymc_sysprior._compat.diagnostics import pareto_k, serial_size

MAX_PARETO_K = 0.7
FEWEST_EFFECTIVE = 25


def with_error(value: float, nse: float) -> str:
    """Write a value to the precision that its error warrants."""
    if not (0 < nse < math.inf and math.isfinite(value)):
        return f"{value:.6g} (nse {nse:.2g})"
    decimals = max(1 - math.floor(math.log10(nse)), 0)
    if decimals > 6 or abs(value) > 1e9:
        return f"{value:.6g} (nse {nse:.2g})"
    return f"{value:.{decimals}f} (nse {nse:.{decimals}f})"


@dataclass(frozen=True, repr=False)
class Estimate:
    """A Monte Carlo estimate.

    Sums and differences treat two estimates as independent and a plain number as exact, so the
    difference of two log evidences is a log Bayes factor with its error.

    Attributes
    ----------
    value : float
    nse : float
        The numerical standard error: the standard deviation of ``value`` over repeated runs.

    Examples
    --------
    >>> sysprior.Estimate(-233.65, 0.03) - sysprior.Estimate(-234.06, 0.04)
    Estimate: 0.410 (nse 0.050)
    """

    value: float
    nse: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", float(self.value))
        object.__setattr__(self, "nse", float(self.nse))
        if self.nse < 0:
            raise ValueError(f"`nse` is a standard error and cannot be {self.nse}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}: {with_error(self.value, self.nse)}"

    def __float__(self) -> float:
        return self.value

    def __neg__(self) -> "Estimate":
        return Estimate(-self.value, self.nse)

    def __add__(self, other: "Estimate | float") -> "Estimate":
        if isinstance(other, Estimate):
            return Estimate(self.value + other.value, math.hypot(self.nse, other.nse))
        if isinstance(other, numbers.Real):
            return Estimate(self.value + float(other), self.nse)
        return NotImplemented

    __radd__ = __add__

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        return self + -other

    def __rsub__(self, other: float) -> "Estimate":
        return -self + other


def by_chain(values: Any, name: str) -> np.ndarray:
    """Return numbers shaped ``(chain, draw, ...)``. A vector is one chain."""
    if isinstance(values, xr.Dataset | xr.DataTree) or hasattr(values, "posterior"):
        raise TypeError(
            f"`{name}` must be the draws of one quantity, such as `idata.posterior['x']`, not a "
            f"{type(values).__name__}."
        )
    labelled = labels.as_draws(values, name)
    array = np.asarray(values if labelled is None else labelled)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` must hold real numbers, not {array.dtype} values.")
    array = array[None] if array.ndim == 1 else array
    if array.ndim < 2 or array.size == 0 or array.shape[0] * array.shape[1] < 2:
        raise ValueError(
            f"`{name}` must be at least two draws, shaped (chain, draw, ...), not {array.shape}."
        )
    return array


def paired_with(values: Any, reference: Any, name: str) -> np.ndarray:
    """Return one number for each draw, as `by_chain` does, in the order of the reference's."""
    array, order = by_chain(values, name), labels.order_of_draws(values, reference, name)
    if array.shape[2:] == (1,) and not isinstance(values, np.ndarray | xr.DataArray):
        array = array[..., 0]
    if order is None or array.ndim > 2:
        return array
    return array.ravel()[order].reshape(by_chain(reference, "values").shape[:2])


def labels_of(values: Any) -> xr.DataArray | None:
    """Return one draw of labelled values that have further dimensions, as a template."""
    if (labelled := labels.as_draws(values, "values")) is None:
        return None
    one = labelled.isel(chain=0, draw=0, drop=True)
    return one if one.ndim else None


def read_log_weights(log_weights: Any, values: Any) -> np.ndarray:
    """Return one log weight for each draw of ``values``, shifted so that the largest is zero."""
    shape = by_chain(values, "values").shape[:2]
    if log_weights is None:
        return np.zeros(shape)
    if not labels.is_labelled(log_weights):
        log_weights = getattr(log_weights, "log_weights", log_weights)
    array = paired_with(log_weights, values, "log_weights")
    if array.dtype.kind == "b":
        array = np.where(array, 0.0, -np.inf)
    if array.shape != shape:
        raise ValueError(
            f"`log_weights` has shape {array.shape}, but the values have (chain, draw) = {shape}. "
            "Give one log weight for each draw, from the same group."
        )
    check_log_weights(array, "`log_weights`")
    if array.max() == -np.inf:
        raise ValueError(
            "All weights are zero: every log weight is −inf, so no draw lies where the new "
            "distribution does. Sample from that distribution directly."
        )
    return array.astype(float) - array.max()


def check_log_weights(log_weights: np.ndarray, what: str) -> None:
    """Refuse NaN and +inf."""
    if bad := np.sum(np.isnan(log_weights) | (log_weights == np.inf)):
        raise ValueError(
            f"{what} is NaN or +inf at {bad} of {log_weights.size} draws. It must be finite, or "
            "−inf for a weight of zero."
        )


def finite_where_weighted(values: np.ndarray, log_weights: np.ndarray, name: str) -> np.ndarray:
    """Return floats with zero at draws of no weight, where a statistic may be undefined."""
    values = np.array(values, dtype=float)
    values[log_weights == -np.inf] = 0.0
    if bad := np.sum(~np.isfinite(values).reshape(log_weights.size, -1).all(axis=1)):
        raise ValueError(
            f"`{name}` is NaN or infinite at {bad} of {log_weights.size} draws. To condition on "
            "the draws where it is defined, give the others a log weight of −inf."
        )
    return values


def mean_error(values: np.ndarray) -> float:
    """Return the standard error of the mean of serially dependent ``(chain, draw)`` values."""
    scale = np.abs(values).max()
    if scale == 0:
        return 0.0
    return float(scale * (values / scale).std(ddof=1) / np.sqrt(serial_size(values / scale)))


def log_mean(log_values: np.ndarray) -> Estimate:
    """Estimate the log of the mean of ``exp(log_values)``, of which one at least is positive."""
    highest = log_values.max()
    values = np.exp(log_values - highest)
    return Estimate(highest + np.log(values.mean()), mean_error(values) / values.mean())


def over_chains(log_values: np.ndarray, errors: np.ndarray | None = None) -> Estimate:
    """Pool the log estimates of independent SMC runs.

    If all know their own ``errors``, those are raised as far as the runs disagree. Otherwise their
    spread is the error. Few runs tell little about that, so it is widened by Student's t until
    ± 2 nse is again a 95% interval, and with one run it is NaN.
    """
    count = len(log_values)
    value = logsumexp(log_values) - np.log(count)
    spread = log_values.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    if errors is not None and np.isfinite(errors).all():
        return Estimate(value, np.fmax(np.linalg.norm(errors) / count, spread))
    return Estimate(value, spread * scipy.stats.t.ppf(scipy.stats.norm.cdf(2), count - 1) / 2)


def weight_size(log_weights: np.ndarray) -> float:
    """Return Kish's effective size, (Σw)² / Σw², which ignores serial dependence."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / np.square(weights).sum())


def weight_problems(log_weights: np.ndarray, fewest: float = FEWEST_EFFECTIVE) -> list[str]:
    """Say why averages with these weights, and their errors, cannot be trusted."""
    size, problems = weight_size(log_weights), []
    if size < min(fewest, log_weights.size / 2):
        problems.append(f"the weights leave an effective size of {size:.1f} of {log_weights.size}")
    # The shape of the tail means nothing while all weights are nearly equal.
    uneven = size < 0.9 * np.isfinite(log_weights).sum()
    if uneven and (shape := pareto_k(log_weights)) > MAX_PARETO_K:
        problems.append(f"the weights' Pareto k is {shape:.2f}, above {MAX_PARETO_K}")
    return problems


def empty_event_bound(size: float) -> float:
    """Return the 95% upper bound on a probability that none of ``size`` draws showed."""
    return float(-np.expm1(np.log(0.05) / size))
