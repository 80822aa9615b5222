"""Smooth densities of weighted draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.interpolate
import scipy.signal
import xarray as xr

from pymc_sysprior._compat import diagnostics
from pymc_sysprior.draws.estimates import (
    finite_where_weighted,
    paired_with,
    read_log_weights,
    weight_problems,
    weight_size,
)
from pymc_sysprior.draws.group import resample_indices
from pymc_sysprior.exceptions import ReliabilityWarning, warn
from pymc_sysprior.sampling.arguments import count

# By the number of dimensions.
_POINTS = {1: 512, 2: 128}
_BINS = {1: 4096, 2: 384}
# In window standard deviations.
_REACH, _SPILL = 4, 3
# So many draws within one window width of the last one mark a bound, not a tail.
_FEWEST_AT_BOUND = 12
# The default grid ends this many times the central 80% of the mass beyond that range.
_FENCE = 4
# Beyond the edge of a region, the least share of the window that is taken to lie inside it.
_LEAST_INSIDE = 0.1

# Tells which points, with their coordinates last, can occur.
Region = Callable[[np.ndarray], np.ndarray]


def weighted_density(
    values: Any,
    log_weights: Any = None,
    *,
    limits: Any = None,
    points: int | None = None,
    smoothing: float = 1.0,
) -> xr.DataArray:
    """Estimate the density of one quantity, or the joint density of two, from weighted draws.

    The smoothing window is Gaussian. Its bandwidth is ArviZ's rule in one dimension and Scott's in
    two, at the effective size of the weights. Where the draws end abruptly, as at a hard bound, it
    is reflected, so the density keeps its height there and is zero beyond.

    Parameters
    ----------
    values : array_like, DataArray, or a pair of them
        Shaped ``(chain, draw)``; a vector is one chain. For two dimensions, a pair ``(x, y)`` or
        an array shaped ``(chain, draw, 2)``.
    log_weights : array_like, DataArray or the result of `reweight`, optional
        As in `expect`.
    limits : (low, high), or a pair of those, optional
        The ends of the grid. By default the range of the draws, without the far tails of a
        heavy-tailed quantity. The density integrates to the mass within the limits.
    points : int, optional
        Grid points on each axis: by default 512 in one dimension and 128 in two.
    smoothing : float
        Multiplies the bandwidth.

    Returns
    -------
    DataArray
        The density, with the grid as coordinates, named after the values or else ``x`` and ``y``.

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(size=(4, 5000))
    >>> density = sysprior.weighted_density(x, log_weights=x > 0)
    >>> round(float(density.interp(x=0.5)), 1)
    0.7
    """
    return density_in(None, values, log_weights, limits, points, smoothing)


def density_in(
    region: Region | None,
    values: Any,
    log_weights: Any,
    limits: Any,
    points: int | None,
    smoothing: float,
) -> xr.DataArray:
    """As `weighted_density`, but make up for what the window spills out of a known region.

    The result is meaningful only inside the region.
    """
    names, sample, logs = _read(values, log_weights)
    size = count(_POINTS[len(names)] if points is None else points, "points")
    if size < 2 or not 0 < smoothing < np.inf:
        raise ValueError(
            f"`points` must be at least 2 and `smoothing` positive, not {points} and {smoothing}."
        )
    if problems := weight_problems(logs):
        warn(f"The density is unreliable: {'; '.join(problems)}.", ReliabilityWarning)
    weights = np.exp(logs) / np.exp(logs).sum()
    bulk = _bulk(sample, weights)
    window = _window(sample, logs, bulk)
    support = _support(sample, weights, np.sqrt(np.diag(window)), smoothing)
    extremes = np.transpose([sample.min(axis=0), sample.max(axis=0)])
    ends = np.where(bulk == extremes, support, bulk)
    ends = ends if limits is None else _read_limits(limits, len(names))
    axes = [np.linspace(low, high, size) for low, high in ends]
    density = _smooth(sample, weights, smoothing**2 * window, support, axes, region)
    return xr.DataArray(density, dict(zip(names, axes, strict=True)), names, name="density")


def _read(values: Any, log_weights: Any) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Return the names, the draws of positive weight as rows, and their log weights."""
    parts = [values]
    if isinstance(values, tuple | list) and len(values) == 2 and np.ndim(values[0]):
        parts = list(values)
    arrays = [paired_with(part, parts[0], "values") for part in parts]
    shapes = [x.shape for x in arrays]
    if len(arrays) == 1 and shapes[0][2:] == (2,):
        sample = arrays[0]
    elif len(set(shapes)) == 1 and len(shapes[0]) == 2:
        sample = np.stack(arrays, axis=-1)
    else:
        raise ValueError(
            "`values` must be shaped (chain, draw), or be a pair of such arrays of one shape, "
            f"not {' and '.join(map(str, shapes))}. Select one or two elements."
        )
    logs = read_log_weights(log_weights, parts[0])
    sample = finite_where_weighted(sample, logs, "values")
    names = [getattr(part, "name", None) for part in parts]
    if None in names or len(set(names)) != sample.shape[-1]:
        names = list("xy"[: sample.shape[-1]])
    kept = np.exp(logs) > 0
    return [str(name) for name in names], sample[kept], logs[kept]


def _read_limits(limits: Any, dimensions: int) -> np.ndarray:
    ends = np.atleast_2d(np.asarray(limits, dtype=float))
    if ends.shape != (dimensions, 2) or not np.all(np.isfinite(ends) & (np.diff(ends) > 0)):
        raise ValueError(
            f"`limits` must be a finite (low, high) for each of {dimensions} axes, not {limits!r}."
        )
    return ends


def _bulk(sample: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return, for each axis, the range of the draws without the far tails."""
    low, high = np.quantile(sample, [0.1, 0.9], axis=0, weights=weights, method="inverted_cdf")
    if np.any(low == high):
        raise ValueError(
            "Most of the weight lies on a single value, so there is no density to estimate. "
            "Use `expect` for the probabilities of a discrete quantity."
        )
    fence = _FENCE * (high - low)
    ends = np.maximum(low - fence, sample.min(axis=0)), np.minimum(high + fence, sample.max(axis=0))
    return np.transpose(ends)


def _window(sample: np.ndarray, log_weights: np.ndarray, bulk: np.ndarray) -> np.ndarray:
    """Return the window's covariance, from as many draws of equal weight as the sample is worth."""
    inside = np.all((sample >= bulk[:, 0]) & (sample <= bulk[:, 1]), axis=1)
    sample, log_weights = sample[inside], log_weights[inside]
    size = max(round(weight_size(log_weights)), 20)
    even = sample[resample_indices(log_weights, size)]
    if sample.shape[1] == 1:
        # ArviZ's rule would take repeated draws for spikes of the density.
        return np.array([[diagnostics.bandwidth(np.unique(even)) ** 2]])
    return np.cov(even.T) * size ** (-1 / 3)


def _support(
    sample: np.ndarray, weights: np.ndarray, widths: np.ndarray, smoothing: float
) -> np.ndarray:
    """Return each axis's ends: the last draw if many lie near it, and else beyond that draw."""
    ends = []
    for sign, extreme in ((-1, sample.min(axis=0)), (1, sample.max(axis=0))):
        near = weights[:, None] * (np.abs(sample - extreme) <= widths)
        abrupt = near.sum(axis=0) / np.square(weights).sum() >= _FEWEST_AT_BOUND
        ends.append(extreme + np.where(abrupt, 0, sign * _SPILL * smoothing * widths))
    return np.transpose(ends)


def _smooth(
    sample: np.ndarray,
    weights: np.ndarray,
    window: np.ndarray,
    support: np.ndarray,
    axes: list[np.ndarray],
    region: Region | None,
) -> np.ndarray:
    """Convolve a fine histogram with the window, and interpolate it on the axes."""
    reach = _REACH * np.sqrt(np.diag(window))
    low = np.maximum(support[:, 0], [axis[0] for axis in axes] - reach)
    high = np.minimum(support[:, 1], [axis[-1] for axis in axes] + reach)
    if np.any(low >= high):
        return np.zeros([len(axis) for axis in axes])
    bins = _BINS[len(axes)]
    mass, edges = np.histogramdd(sample, bins, list(zip(low, high, strict=True)), weights=weights)
    steps = (high - low) / bins
    pads = np.minimum(np.ceil(reach / steps), 2 * bins).astype(int)
    offsets = np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in pads), indexing="ij"), axis=-1)
    # The width of a bin keeps the window regular when two quantities lie on a line.
    precision = np.linalg.inv(window / np.outer(steps, steps) + np.eye(len(axes)) / 12)
    bell = np.exp(-0.5 * np.sum(offsets @ precision * offsets, axis=-1))

    def convolve(heights: np.ndarray) -> np.ndarray:
        padded = np.pad(heights, [(n, n) for n in pads], mode="symmetric")
        return scipy.signal.fftconvolve(padded, bell / bell.sum(), mode="valid").clip(min=0)

    smooth = convolve(mass)
    smooth *= mass.sum() / (smooth.sum() * steps.prod() or 1)
    nodes = [np.concatenate([e[:1], (e[1:] + e[:-1]) / 2, e[-1:]]) for e in edges]
    if region is not None:
        centres = np.stack(np.meshgrid(*(x[1:-1] for x in nodes), indexing="ij"), axis=-1)
        smooth /= convolve(region(centres).astype(float)).clip(min=_LEAST_INSIDE)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    return scipy.interpolate.interpn(
        nodes, np.pad(smooth, 1, mode="edge"), grid, bounds_error=False, fill_value=0.0
    )
