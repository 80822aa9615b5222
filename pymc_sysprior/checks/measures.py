"""Numbers that describe and compare draws of one quantity."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_sysprior._compat.diagnostics import serial_size

STATISTICS = ("mean", "lower", "upper")


class Sample(NamedTuple):
    """An element's sorted draws without NaN, their effective size, and their share of all."""

    values: np.ndarray
    size: float
    defined: float

    @classmethod
    def of(cls, draws: np.ndarray) -> "Sample":
        """Read ``(chain, draw)`` values."""
        draws = draws.astype(float)
        values = np.sort(draws[~np.isnan(draws)])
        size = float(len(values))
        if 0 < len(values) == draws.size:
            size = min(size, serial_size(np.searchsorted(values, draws).astype(float)))
        return cls(values, size, len(values) / draws.size)

    def cdf(self, points: np.ndarray, side: str = "right") -> np.ndarray:
        """Return the share of the draws up to each point, or with ``side="left"`` below it."""
        return np.searchsorted(self.values, points, side) / len(self.values)  # type: ignore[call-overload]

    def describe(self, prob: float) -> tuple[float, float, float]:
        """Return the mean, or NaN if the draws cannot tell it, and the central interval."""
        if not len(self.values):
            return np.nan, np.nan, np.nan
        levels = [(1 - prob) / 2, (1 + prob) / 2]
        low, high = np.quantile(self.values, levels, method="inverted_cdf")
        return np.nan if _has_no_mean(self.values) else self.values.mean(), low, high


def by_element(arrays: Mapping[str, Any]) -> Iterator[dict[str, Sample]]:
    """Yield for each element its sample in each ``(chain, draw, ...)`` array; once for no array."""
    columns = {stage: np.reshape(x.values, (*x.shape[:2], -1)) for stage, x in arrays.items()}
    for i in range(min((x.shape[2] for x in columns.values()), default=1)):
        yield {stage: Sample.of(x[..., i]) for stage, x in columns.items()}


def moments(samples: Mapping[str, Any], stages: Iterable[str], prob: float) -> dict[str, Any]:
    """Return ``<stage>_mean``, ``_lower`` and ``_upper``, which are NaN without a sample."""
    row: dict[str, Any] = {}
    for stage in stages:
        values = samples[stage].describe(prob) if samples.get(stage) else [np.nan] * 3
        row |= zip((f"{stage}_{x}" for x in STATISTICS), values, strict=True)
    return row


def _has_no_mean(values: np.ndarray) -> bool:
    """Tell whether sorted draws have a tail about as heavy as Cauchy's, by Hill's estimate."""
    if not np.isfinite(values).all():
        return True
    sizes = np.sort(np.abs(values - np.median(values)))
    tail = sizes[-int(3 * len(sizes) ** 0.5) :]
    if len(sizes) < 100 or tail[0] == 0:
        return False
    # A bounded statistic can look as heavy, but no single draw then carries its mean.
    return bool(np.log(tail / tail[0]).mean() > 0.8 and sizes[-1] > 0.01 * sizes.sum())


def distance(first: Sample, second: Sample) -> float:
    """Return the Kolmogorov distance: the largest gap between the two distribution functions."""
    points = np.r_[first.values, second.values]
    return float(np.abs(first.cdf(points) - second.cdf(points)).max())


def chance_distance(*sizes: float, comparisons: int = 1) -> float:
    """Return the Kolmogorov distance that chance exceeds, in any comparison, one time in 200."""
    return float(np.sqrt(np.log(400 * comparisons) / 2 * sum(1 / size for size in sizes)))


def surprise(prior: Sample, posterior: Sample) -> tuple[float, float]:
    """Return the shift from prior to posterior, in prior standard deviations, and its p-value.

    Both are put on the scale on which the prior is standard normal. Over data sets drawn from the
    prior, the posterior mean then has variance 1 − v, with v the posterior variance. A prior so
    tight that the data barely move it is therefore judged by how little they should have.
    """
    edge = 0.5 / len(prior.values)

    def scores(values: np.ndarray) -> np.ndarray:
        return ndtri(((prior.cdf(values) + prior.cdf(values, "left")) / 2).clip(edge, 1 - edge))

    before, after = scores(prior.values), scores(posterior.values)
    if before.var() < 1e-12:
        return np.nan, np.nan
    shift = (after.mean() - before.mean()) / before.std()
    # A smaller fall in variance than this may be Monte Carlo error.
    floor = 2 * np.sqrt(2 / prior.size + 2 / posterior.size)
    spread = np.sqrt(max(1 - after.var() / before.var(), floor))
    return float(shift), float(2 * ndtr(-abs(shift) / spread))
