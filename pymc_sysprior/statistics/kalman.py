"""A system with its data, as the Kalman filter takes them.

A `Filter` holds only tensors and plain facts, so that an observed variable can carry one in its
node and give it back after the model is cloned or pickled.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.filter.diffuse import resolution
from pymc_sysprior.kernels.filter.likelihood import filtered_likelihood
from pymc_sysprior.kernels.filter.residuals import residuals
from pymc_sysprior.kernels.filter.smoother import smooth
from pymc_sysprior.kernels.filter.start import square_root
from pymc_sysprior.kernels.filter.white_noise import white_noise_likelihood
from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.statistics.guards import NAN, finite


@dataclass(frozen=True)
class Outline:
    """What is fixed about a system and its data.

    Attributes
    ----------
    variables, observed, states, shocks : tuple of str
        The states that have names are the first ones.
    diffuse : bool
        Whether the first state can have diffuse directions.
    lags : int
        For an AR or VAR, the number of dates that it conditions on; otherwise 0.
    blank : int
        The dates with no data that come before those.
    complete : bool
        Whether an AR or VAR has no value missing after them, so that it has residuals.
    """

    variables: tuple[str, ...]
    observed: tuple[str, ...]
    states: tuple[str, ...]
    shocks: tuple[str, ...]
    diffuse: bool = False
    lags: int = 0
    blank: int = 0
    complete: bool = False

    @property
    def all_shocks(self) -> tuple[str, ...]:
        """As in a system. The filter follows the shocks that have no names too."""
        return self.shocks

    @property
    def rows(self) -> list[int]:
        """Positions of the observed variables among all."""
        return [self.variables.index(name) for name in self.observed]

    @property
    def origin(self) -> int:
        """The date of the first state."""
        return self.blank + max(self.lags - 1, 0)


class Matrices(NamedTuple):
    """xₜ = c + Txₜ₋₁ + R Sₜ εₜ, yₜ = d + Zxₜ + noise, for all variables. Vectors are rows.

    ``mean``, ``cov`` and the diffuse ``directions`` describe the first state. ``scale`` has the
    diagonal of Sₜ for each date, and is 1 after its last.
    """

    transition: TensorVariable
    impact: TensorVariable
    design: TensorVariable
    noise: TensorVariable
    intercept: TensorVariable
    offset: TensorVariable
    mean: TensorVariable
    cov: TensorVariable
    directions: TensorVariable
    scale: TensorVariable


class History(NamedTuple):
    """Paths shaped ``(..., time, name)``. ``signal`` is the variables without their noise."""

    signal: TensorVariable
    noise: TensorVariable
    states: TensorVariable
    shocks: TensorVariable


class Conditions(NamedTuple):
    """Values ``(horizon, variable)``, NaN where free, and the variables that have any."""

    values: Any
    columns: tuple[int, ...]


class Filter(NamedTuple):
    """A system and its data ``(..., time, observed)``, with NaN for a missing value."""

    outline: Outline
    matrices: Matrices
    data: TensorVariable

    def log_densities(
        self, relevant: tuple[int, ...], presample: int, *, log_density: bool = False
    ) -> TensorVariable:
        """Return each date's log likelihood. ``relevant`` lists the states that can matter.

        Where there is none the counted dates are NaN, or for a ``log_density`` −inf.
        """
        outline = self.outline
        if outline.complete:
            terms = self._residual_densities(log_density)[..., 0]
        else:
            matrices, data = self._from_origin()
            wanted = np.isin(np.arange(matrices.mean.type.shape[-1]), relevant)[None]
            terms = filtered_likelihood(
                *_inputs(matrices, data, outline.rows), wanted, log_density=log_density
            )
            terms = _after_zeros(terms, outline.origin)[..., 0]
        if presample := max(presample, outline.blank + outline.lags):
            counted = pt.arange(terms.type.shape[-1] or terms.shape[-1]) >= presample
            terms = pt.switch(counted, terms, 0.0)
        return terms

    def _residual_densities(self, log_density: bool) -> TensorVariable:
        """Return the terms of an autoregression, whose residuals are independent."""
        outline, given, data = self.outline, self.matrices, self.data
        dates, n = data.type.shape[-2:]
        impact, date = given.impact[..., :n, :], pt.arange(dates or data.shape[-2])[:, None]
        if outline.blank:
            # Even a NaN that no counted residual reads would reach the coefficients' gradient.
            data = _with_core(pt.switch(date < outline.blank, 0.0, data), dates, n)
        errors = residuals(given.transition[..., :n, :], given.intercept[..., 0, :n], data)
        if given.scale.type.shape[-2] == outline.origin + 1:
            return white_noise_likelihood(impact, errors, log_density=log_density)
        # Scaled shocks take a filter with no state. It would count a NaN as missing.
        errors = pt.switch(date > outline.origin, pt.switch(finite(errors), errors, np.inf), NAN)
        zeros, nothing = pt.constant(np.zeros((1, n))), pt.constant(np.zeros((n, n)))
        white = (nothing, impact, np.eye(n), nothing, zeros, zeros, nothing, zeros, given.scale)
        return filtered_likelihood(
            *white, _with_core(errors, dates, n), zeros, log_density=log_density
        )

    def _from_origin(self) -> tuple[Matrices, TensorVariable]:
        """Return the matrices and data from the first state on, which a VAR's first lags make."""
        outline, data, origin = self.outline, self.data, self.outline.origin
        if not outline.lags:
            return self.matrices, data
        rows = [data[..., date : date + 1, :] for date in range(origin, outline.blank - 1, -1)]
        mean = _with_core(pt.concatenate(rows, axis=-1), 1, self.matrices.mean.type.shape[-1])
        later = pt.set_subtensor(data[..., origin, :], NAN)[..., origin:, :]
        dates = data.type.shape[-2]
        later = _with_core(later, dates and dates - origin, len(outline.observed))
        return self.matrices._replace(mean=mean, scale=self.matrices.scale[..., origin:, :]), later

    def resolution(self) -> tuple[TensorVariable, TensorVariable]:
        """Return a 1 for each observation that resolves the start, and for each that stays diffuse.

        The second is a row for the variables, followed by the states.
        """
        return _resolution(self.matrices, self.data, self.outline.rows)

    def history(
        self,
        horizon: int = 0,
        conditions: Conditions | None = None,
        normals: tuple[TensorVariable, TensorVariable] | None = None,
    ) -> History:
        """Return the means given all data and conditions, up to ``horizon`` dates beyond the data.

        Standard ``normals`` in the shapes of `normal_shapes` turn them into a joint draw (Durbin
        and Koopman's simulation smoother). What the data leave diffuse is NaN.
        """
        outline, (matrices, data) = self.outline, self._from_origin()
        rows, n_variables, n_shocks = outline.rows, len(outline.variables), len(outline.shocks)
        rows += [i for i in (conditions.columns if conditions else ()) if i not in rows]
        data = _extended(data, horizon, rows, conditions)
        expected, errors = pt.constant(np.zeros((1, n_shocks))), None
        if normals is not None:
            first, later = normals[0], normals[1][..., outline.origin :, :]
            dates = data.type.shape[-2]
            expected = _with_core(later[..., :n_shocks], dates, n_shocks)
            errors = _with_core(later[..., n_shocks:], dates, n_variables)
            errors = product(errors, square_root(matrices.noise).mT)
            first = product(
                _with_core(first, *matrices.mean.type.shape[-2:]), square_root(matrices.cov).mT
            )
            matrices = matrices._replace(mean=matrices.mean + first)
            data = data - _take(errors, rows, -1)
        states, shocks, duals = smooth(*_inputs(matrices, data, rows), expected)
        signal = product(states, matrices.design.mT) + matrices.offset
        noise = product(duals, _take(matrices.noise, rows, -2))
        noise = noise if errors is None else noise + errors
        if outline.diffuse:
            loose = _resolution(matrices, data, rows)[1] > 0
            signal = pt.switch(loose[..., :n_variables], NAN, signal)
            states = pt.switch(loose[..., n_variables:], NAN, states)
        paths = History(*(_after_zeros(x, outline.origin) for x in (signal, noise, states, shocks)))
        if outline.origin:
            given = self.data[..., : outline.origin, :]
            signal = pt.set_subtensor(paths.signal[..., : outline.origin, :], given)
            paths = paths._replace(signal=_with_core(signal, *paths.signal.type.shape[-2:]))
        return paths

    def normal_shapes(self, horizon: int = 0) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Return the shapes of the normals for one draw: of the first state, and of all dates."""
        members = pt.broadcast_arrays(*(x[..., 0, 0] for x in (*self.matrices, self.data)))[0]
        batch = [length or members.shape[axis] for axis, length in enumerate(members.type.shape)]
        dates = (self.data.type.shape[-2] or self.data.shape[-2]) + horizon
        width = len(self.outline.shocks) + len(self.outline.variables)
        return (*batch, *self.matrices.mean.type.shape[-2:]), (*batch, dates, width)


def _with_core(tensor: TensorVariable, rows: int | None, columns: int) -> TensorVariable:
    """State the last two lengths, which kernels need and PyTensor does not always infer."""
    if tensor.type.shape[-2:] == (rows, columns):
        return tensor
    return pt.specify_shape(tensor, [None] * (tensor.ndim - 2) + [rows, columns])


def _take(matrix: TensorVariable, positions: list[int], axis: int) -> TensorVariable:
    shape = list(matrix.type.shape[-2:])
    if positions == list(range(shape[axis])):
        return matrix
    shape[axis] = len(positions)
    return _with_core(pt.take(matrix, np.array(positions), axis=matrix.ndim + axis), *shape)


def _after_zeros(path: TensorVariable, count: int) -> TensorVariable:
    """Put rows of zeros before a path, or of NaN if the path is undefined."""
    if not count:
        return path
    dates, width = path.type.shape[-2:]
    first = path[..., np.zeros(count, int), :]
    joined = pt.concatenate([pt.switch(pt.isnan(first), NAN, 0.0), path], axis=-2)
    return _with_core(joined, dates and dates + count, width)


def _extended(
    data: TensorVariable, horizon: int, rows: list[int], conditions: Conditions | None
) -> TensorVariable:
    """Append the future, in which the conditions are observations."""
    if not horizon:
        return data
    dates, observed = data.type.shape[-2:]
    batch = [length or data.shape[axis] for axis, length in enumerate(data.type.shape[:-2])]
    length = dates or data.shape[-2]
    result = pt.full((*batch, length + horizon, len(rows)), NAN)
    result = pt.set_subtensor(result[..., :length, :observed], data)
    if conditions is not None:
        result = pt.set_subtensor(result[..., length:, :], conditions.values[:, np.array(rows)])
    return _with_core(result, dates and dates + horizon, len(rows))


def _inputs(matrices: Matrices, data: TensorVariable, rows: list[int]) -> list[TensorVariable]:
    """Return what the filter and the smoother take, if the data observe these variables."""
    transition, impact, design, noise, intercept, offset, mean, cov, directions, scale = matrices
    offset = _take(offset, rows, -1)
    # An infinite observation voids the result, whereas NaN would count as missing.
    data = pt.switch(finite(offset), data - offset, np.inf)
    design, noise = _take(design, rows, -2), _take(_take(noise, rows, -2), rows, -1)
    return [transition, impact, design, noise, intercept, mean, cov, directions, scale, data]


def _resolution(
    matrices: Matrices, data: TensorVariable, rows: list[int]
) -> tuple[TensorVariable, TensorVariable]:
    n_variables, n = matrices.design.type.shape[-2:]
    count = len(rows) + n_variables + n
    placed = np.eye(count, n_variables, k=-len(rows))
    placed[np.arange(len(rows)), rows] = 1
    design = product(pt.constant(placed), matrices.design) + np.eye(count, n, k=n - count)
    resolving, loose = resolution(
        matrices.transition, design, matrices.cov, matrices.directions, data
    )
    return resolving, loose[..., len(rows) :]
