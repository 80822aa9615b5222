"""Moments of weighted, serially dependent draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_sysprior.evidence import weights as w
from pymc_sysprior.evidence.estimates import with_error
from pymc_sysprior.exceptions import ReliabilityWarning, warn


@dataclass(frozen=True, repr=False, eq=False)
class Expectation:
    """What `expect` returns. Each attribute is a float, or is shaped like one draw.

    Attributes
    ----------
    mean, sd
        The weighted mean and standard deviation.
    nse
        The numerical standard error of ``mean``.
    rne
        The relative numerical efficiency, ``sd² / (draws · nse²)``: 1 for independent draws of
        equal weight. NaN where the values do not vary.
    """

    mean: Any
    sd: Any
    nse: Any
    rne: Any

    def __repr__(self) -> str:
        if np.ndim(self.mean) == 0:
            mean = with_error(self.mean, self.nse)
            return f"Expectation: mean {mean}, sd {self.sd:.4g}, rne {self.rne:.2g}"
        rows = (
            f"  {name:<4} {np.array2string(np.asarray(x), precision=4, prefix=' ' * 7)}"
            for name, x in vars(self).items()
        )
        return "\n".join(["Expectation:", *rows])


def weighted_moments(values: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return mean, sd, nse and rne of finite ``(chain, draw, ...)`` values, without warnings."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.mean()
    columns = values.reshape(*weights.shape, -1)
    moments = np.empty((4, columns.shape[-1]))
    for i in range(columns.shape[-1]):
        # Measured from one of the draws, a constant has deviations of exactly zero.
        origin = columns[..., i].flat[weights.argmax()]
        shift = np.mean(weights * (columns[..., i] - origin))
        deviations = columns[..., i] - origin - shift
        sd = np.sqrt(np.mean(weights * deviations**2))
        nse = w.mean_error(weights * deviations)
        moments[:, i] = origin + shift, sd, nse, (sd / nse) ** 2 / weights.size if nse else np.nan
    return tuple(moments.reshape(4, *values.shape[2:]))


def labelled_like(array: np.ndarray, values: Any) -> Any:
    """Return a float, or an array with the labels that one draw of ``values`` has."""
    if np.ndim(array) == 0:
        return float(array)
    template = w.labels_of(values)
    if template is None:
        return array
    result = template.copy(data=array)
    return result if isinstance(values, xr.DataArray) else result.to_series().rename_axis(None)


def expect(values: Any, log_weights: Any = None) -> Expectation:
    """Estimate a mean and a standard deviation from weighted, serially dependent draws.

    The mean is m = Σ wᵢxᵢ / Σ wᵢ. Its error is that of the mean of wᵢ(xᵢ − m) / w̄, from ArviZ's
    effective sample size, so it grows with uneven weights, with autocorrelation and with
    disagreement between chains. It presumes that x has a finite variance.

    Parameters
    ----------
    values : array_like, DataArray or table
        Shaped ``(chain, draw, ...)``; a vector is one chain. A table has a row for each draw, and
        gives a Series with an entry for each column. Booleans give a probability. If the event
        never or always occurs, there is a warning and ``mean ± 2 nse`` is a 95% bound.
    log_weights : array_like, DataArray or the result of `reweight`, optional
        Shaped ``(chain, draw)``, up to any constant. At −inf a draw is dropped, and its value may
        be NaN. Booleans keep the draws where they are true. Labelled weights are matched to the
        draws by their labels.

    Returns
    -------
    Expectation
        With ``mean``, ``sd``, ``nse`` and ``rne``. A warning says when the weights are too uneven.

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(size=(4, 5000))
    >>> round(sysprior.expect(x, log_weights=0.5 * x).mean, 1)
    0.5
    """
    array = w.by_chain(values, "values")
    logs = w.read_log_weights(log_weights, values)
    mean, sd, nse, rne = weighted_moments(w.finite_where_weighted(array, logs, "values"), logs)
    if problems := w.weight_problems(logs):
        warn(
            f"The mean and its error are unreliable: {'; '.join(problems)}. Take more draws, or "
            "sample from the weighted distribution directly.",
            ReliabilityWarning,
        )
    if array.dtype.kind == "b" and np.any(sd == 0):
        bound = w.empty_event_bound(w.weight_size(logs))
        nse = np.where(sd == 0, bound / 2, nse)
        warn(
            "The event occurs at none of the draws, or at all of them. That bounds its probability "
            f"within {bound:.2g} of 0 or 1 (at 95%, if the draws are independent), and `nse` is "
            "half of that bound.",
            ReliabilityWarning,
        )
    return Expectation(*(labelled_like(x, values) for x in (mean, sd, nse, rne)))
