"""A number with its Monte Carlo error."""

import math
import numbers
from dataclasses import dataclass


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
