"""The one form in which statistics see every system."""

import copy
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.kernels.solve.roots import roots
from pymc_sysprior.kernels.solve.schur import persistent_projector
from pymc_sysprior.marks import Requirement, Requires
from pymc_sysprior.systems.structure import (
    Structure,
    check_unit_roots,
    find_autoregressions,
    read_structure,
)

# The roots of so many take seconds, which rules out sampling long before memory runs out.
MAX_STATES = 2_000


class System:
    """A linear system wₜ = A₁wₜ₋₁ + … + Aₚwₜ₋ₚ + c + Bεₜ, yₜ = d + Z₀wₜ + Z₁wₜ₋₁ + … + noise.

    The shocks ε are independent with variance 1. Every tensor may have leading batch axes, and
    these broadcast against each other.

    Attributes
    ----------
    variables, shocks : tuple of str
        Names of the entries of y and ε.
    unnamed_shocks : tuple of str
        Labels for further entries of ε, after the ``shocks``. Statistics do not show them, but
        count them in totals.
    univariate : bool
        Whether results lack the variable and shock axes.
    lags : TensorVariable
        ``[A₁ … Aₚ]``, side by side.
    impact : TensorVariable
        B.
    design : TensorVariable
        ``[Z₀ Z₁ …]``, side by side.
    intercept, obs_intercept, obs_cov : TensorVariable or None
        c, d and the covariance of the noise.
    obs_trend : TensorVariable or None
        What is added to d at each date of the data, from the first on.
    long_names, tex_names : mapping
        What a model file calls some variables, shocks and parameters, in words and in TeX.
    ar_coefficients : TensorVariable or None
        ``phi`` of an `AR` or `ARMA`, as it was given.
    requirements : tuple of Requirement
        What must hold for the system to exist, such as determinacy. Where one fails ``lags`` and
        ``impact`` are NaN throughout, and so is every statistic.
    """

    variables: tuple[str, ...]
    shocks: tuple[str, ...]
    lags: TensorVariable
    impact: TensorVariable
    design: TensorVariable
    univariate = False
    unnamed_shocks: tuple[str, ...] = ()
    intercept: TensorVariable | None = None
    obs_intercept: TensorVariable | None = None
    obs_cov: TensorVariable | None = None
    obs_trend: TensorVariable | None = None
    long_names: Mapping[str, str] = MappingProxyType({})
    tex_names: Mapping[str, str] = MappingProxyType({})
    ar_coefficients: TensorVariable | None = None
    requirements: tuple[Requirement, ...] = ()
    _observed: tuple[str, ...] | None = None
    _named_impact: TensorVariable | None = None
    _stated_unit_roots: int | None = None
    _has_kink = False

    def _check(self, unit_roots: Any = None, **parts: tuple[TensorVariable | None, int]) -> None:
        """Check the size, the stated unit roots, and that the arguments broadcast.

        Each argument comes with its number of core axes.
        """
        if self.n_states > MAX_STATES:
            raise ValueError(
                f"The system has {self.n_states:,} states (variables times lags); the limit is "
                f"{MAX_STATES:,}."
            )
        self._check_batches(parts)
        self._batched = [(x, ndim) for x, ndim in parts.values() if x is not None]
        self._stated_unit_roots = check_unit_roots(unit_roots, self.lags.type.shape[-1])
        if unit_roots is not None:
            # Reading the structure refuses a number that the coefficients contradict.
            _ = self.structure

    @staticmethod
    def _check_batches(parts: Mapping[str, tuple[TensorVariable | None, int]]) -> None:
        batches = {
            name: tensor.type.shape[: tensor.ndim - core_ndim]
            for name, (tensor, core_ndim) in parts.items()
            if tensor is not None
        }
        try:
            np.broadcast_shapes(*([length or 1 for length in batch] for batch in batches.values()))
        except ValueError:
            listing = ", ".join(f"`{name}` has {batch}" for name, batch in batches.items() if batch)
            raise ValueError(
                f"Leading axes are a batch and must broadcast, but {listing}."
            ) from None

    @property
    def observed(self) -> tuple[str, ...]:
        """Names of the variables that data must hold, in the order in which a filter takes them."""
        return self.variables if self._observed is None else self._observed

    @property
    def all_shocks(self) -> tuple[str, ...]:
        """A label for each column of ``impact``."""
        return self.shocks + self.unnamed_shocks

    @property
    def named_impact(self) -> TensorVariable:
        """The columns of ``impact`` for the ``shocks``, in a graph without the others."""
        return self.impact if self._named_impact is None else self._named_impact

    def with_all_shocks(self) -> "System":
        """Return the same system, with statistics that show the `unnamed_shocks` too."""
        whole = copy.copy(self)
        whole.shocks, whole.unnamed_shocks, whole._named_impact = self.all_shocks, (), None
        return whole

    @property
    def n_states(self) -> int:
        """Length of the state (wₜ, wₜ₋₁, …) of the companion form."""
        return max(self.lags.type.shape[-1], self.design.type.shape[-1])

    @property
    def order(self) -> int:
        """Number of lags of w."""
        return self.lags.type.shape[-1] // self.lags.type.shape[-2]

    @property
    def noise(self) -> TensorVariable:
        """Covariance of the observation noise, also where there is none."""
        n = len(self.variables)
        return pt.constant(np.zeros((n, n))) if self.obs_cov is None else self.obs_cov

    @cached_property
    def structure(self) -> Structure:
        """What holds for the transition at all values of the parameters."""
        solved = bool(self.requirements)
        return read_structure(self.lags, solved, self._has_kink, self._stated_unit_roots)

    @property
    def unit_roots(self) -> int:
        """The most roots that lie on the unit circle by construction."""
        return self.structure.unit_roots

    @cached_property
    def autoregressions(self) -> list[TensorVariable]:
        """The coefficients of the estimated ARs that are blocks of the transition."""
        return find_autoregressions(self.companion[0])

    @cached_property
    def roots(self) -> TensorVariable:
        """Table of the roots, which all statistics of the system share."""
        return roots(self.lags, self.unit_roots, self.structure.precision)

    @cached_property
    def projector(self) -> TensorVariable:
        """Projector on the part of the companion state that does not die out."""
        return persistent_projector(self.companion[0], self.roots)

    @cached_property
    def companion(self) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
        """T, R and Z of xₜ = Txₜ₋₁ + Rεₜ, yₜ = Zxₜ + noise."""
        n, size = self.lags.type.shape[-2], self.n_states
        transition = pad(pad(self.lags, size, -1), size, -2)
        if size > n:
            transition = transition + np.eye(size, k=-n)
        return transition, pad(self.impact, size, -2), pad(self.design, size, -1)

    def broadcast(self, value: TensorVariable, core_ndim: int = 0) -> TensorVariable:
        """Give a result the batch axes of all arguments, and the marks of the `requirements`.

        Every statistic passes through here on its way out.
        """
        for tensor, own_ndim in self._batched:
            batch = tensor.broadcastable[: tensor.ndim - own_ndim] + (True,) * core_ndim
            present = (True,) * len(batch) + value.broadcastable
            pairs = zip(batch[::-1], present[::-1], strict=False)
            if len(batch) > value.ndim or any(short and not single for single, short in pairs):
                template = tensor[(..., *[0] * own_ndim)]
                value = pt.second(pt.shape_padright(template, core_ndim), value)
        for condition, operands in self.requirements:
            value = Requires(condition)(value, *operands)
        return value

    def __repr__(self) -> str:
        return f"{type(self).__name__}(variables={self.variables}, shocks={self.shocks})"

    def __str__(self) -> str:
        return f"{self!r}\n{self.structure}"


def pad(matrix: TensorVariable, length: int, axis: int) -> TensorVariable:
    """Append zeros along one of the last two axes."""
    present = matrix.type.shape[axis]
    if present == length:
        return matrix
    if axis == -1:
        return product(matrix, pt.constant(np.eye(present, length)))
    return product(pt.constant(np.eye(length, present)), matrix)
