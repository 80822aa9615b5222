"""A system with its data, as the Kalman filter takes them.

A `Filter` holds only tensors and plain facts, so that an observed variable can carry one in its
node and give it back after the model is cloned or pickled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable

from pymc_sysprior.kernels.filter.diffuse import POOLED, UNSEEN, clean_product
from pymc_sysprior.kernels.filter.likelihood import filtered_likelihood
from pymc_sysprior.kernels.filter.residuals import residuals, white_noise_likelihood
from pymc_sysprior.kernels.filter.smoother import resolution, smooth
from pymc_sysprior.kernels.filter.start import square_root
from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.statistics.guards import NAN, finite

# Returns standard normals with so many rows and columns. The rows are None if they are dates whose
# number is set at run time.
Normals = Callable[[int | None, int], TensorVariable]


@dataclass(frozen=True)
class Outline:
    """What is fixed about a system and its data.

    Attributes
    ----------
    variables, observed, states, shocks, regressors : tuple of str
        The states that have names are the first ones.
    lagged, relevant : tuple of int
        The states that the next date can read, and those of them that the data can depend on.
    first_shocks : bool
        Whether the first state has shocks of its own, as a stationary one has.
    stated_start : bool
        Whether the user gave its mean or covariance, which hold for one date only.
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
    regressors: tuple[str, ...]
    lagged: tuple[int, ...]
    relevant: tuple[int, ...]
    first_shocks: bool = False
    stated_start: bool = False
    lags: int = 0
    blank: int = 0
    complete: bool = False
    long_names: tuple[tuple[str, str], ...] = ()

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


@dataclass(frozen=True)
class Counting:
    """What a likelihood conditions on: its first dates, and observations of a diffuse start.

    The observed series have a tier and a weight each, which `kernels.filter.diffuse` explains.
    """

    presample: int = 0
    tiers: tuple[int, ...] | int = 0
    weights: tuple[float, ...] | float = 1.0

    def table(self, series: int) -> np.ndarray:
        """Return the rules as the kernels take them."""
        rows = (self.presample, self.tiers, self.weights)
        return np.array([np.broadcast_to(row, series) for row in rows], float)


class Dynamics(NamedTuple):
    """T, R and Z of `Matrices`, and how shocks act that are foreseen.

    Those add the first rows of fₜ = ``news`` εₜ + ``carried`` fₜ₊₁ to the state. Both matrices are
    empty if nothing looks ahead.
    """

    transition: TensorVariable
    impact: TensorVariable
    design: TensorVariable
    carried: TensorVariable
    news: TensorVariable

    @classmethod
    def of(cls, system: Any) -> "Dynamics":
        """Return those of a system."""
        return cls(*system.companion, *getattr(system, "foresight", [zeros(0, 0)] * 2))


class Matrices(NamedTuple):
    """xₜ = c + Txₜ₋₁ + R Sₜ εₜ, yₜ = d + Zxₜ + noise, for all variables. Vectors are rows.

    ``noise`` is a square root of its covariance. ``offset`` is d, and may have a second row that
    is added once more at each date. The first state has a ``mean``, a covariance that is ``cov``
    plus the square of ``spread``, and diffuse ``directions``. ``scale`` has the diagonal of Sₜ for
    the first dates, and is 1 after them. Each date's ``regressors`` times their ``slopes`` are
    added to c. A part that a system lacks has no rows or no columns.
    """

    transition: TensorVariable
    impact: TensorVariable
    design: TensorVariable
    carried: TensorVariable
    news: TensorVariable
    noise: TensorVariable
    intercept: TensorVariable
    offset: TensorVariable
    mean: TensorVariable
    cov: TensorVariable
    spread: TensorVariable
    directions: TensorVariable
    scale: TensorVariable
    regressors: TensorVariable
    slopes: TensorVariable


class Joint(NamedTuple):
    """The arguments of the kernels, which `kernels.filter.filtering` describes."""

    transition: TensorVariable
    impact: TensorVariable
    cov: TensorVariable
    means: TensorVariable
    scale: TensorVariable
    data: TensorVariable

    def resolution(self, counting: Counting) -> list[TensorVariable]:
        """Tell which observations resolve the start, and which entries of wₜ stay diffuse."""
        rules = counting.table(self.data.type.shape[-1])
        return [x > 0 for x in resolution(*self[:2], self.scale, self.data, rules)]


class History(NamedTuple):
    """Paths shaped ``(..., time, name)``. ``signal`` is the variables without their noise.

    ``announced`` is the part of the forecast's shocks that is known at its first date, if any.
    """

    signal: TensorVariable
    noise: TensorVariable
    states: TensorVariable
    shocks: TensorVariable
    announced: TensorVariable | None = None


class Conditions(NamedTuple):
    """Further observations ``(date, column)`` of some variables, with the sizes of any errors."""

    values: TensorVariable
    columns: tuple[int, ...]
    errors: TensorVariable | None


class Filter(NamedTuple):
    """A system and its data ``(..., time, observed)``, with NaN for a missing value."""

    outline: Outline
    matrices: Matrices
    data: TensorVariable

    @property
    def diffuse(self) -> bool:
        """Whether the first state can have diffuse directions."""
        return self.matrices.directions.type.shape[-2] > 0

    @property
    def dynamics(self) -> Dynamics:
        """The part of the matrices that carries shocks on."""
        return Dynamics(*self.matrices[: len(Dynamics._fields)])

    def exogenous(self, horizon: int = 0) -> TensorVariable | None:
        """Return what regressors add to the state: NaN at dates for which they have no values."""
        given = self.matrices
        if not given.regressors.type.shape[-1]:
            return None
        return product(self.by_date(given.regressors, horizon, np.nan), given.slopes)

    def by_date(self, table: TensorVariable, horizon: int, fill: float) -> TensorVariable:
        """Give a table a row for each date. Its last ``horizon`` rows follow the data's end."""
        (rows, width), known = table.type.shape[-2:], self.data.type.shape[-2]
        if known == rows - horizon:
            return table
        length, past, kind = known or self.data.shape[-2], rows - horizon, np if known else pt
        date = kind.arange(length + horizon)
        index = kind.where(date < length, kind.where(date < past, date, rows), date - length + past)
        table = stack([table, pt.constant(np.full((1, width), fill))])
        return with_core(table[..., index, :], known and known + horizon, width)

    def log_densities(self, counting: Counting, *, log_density: bool = False) -> TensorVariable:
        """Return each date's log likelihood: NaN, or for a ``log_density`` −inf, if it has none."""
        outline, given, data = self
        if not outline.complete:
            joint = self.joint(outline.rows, data, outline.relevant, forcing=self.exogenous())
            rules = counting.table(len(outline.rows))
            return filtered_likelihood(*joint, rules, log_density=log_density)[..., 0]
        # The residuals of an autoregression are independent.
        dates, n = data.type.shape[-2:]
        impact, date = given.impact[..., :n, :], _dates(data)
        if outline.blank:
            # Even a NaN that no counted residual reads would reach the coefficients' gradient.
            data = with_core(pt.switch(date < outline.blank, 0.0, data), dates, n)
        errors = residuals(given.transition[..., :n, :], given.intercept[..., 0, :n], data)
        if (forcing := self.exogenous()) is not None:
            errors = with_core(errors - forcing[..., :n], dates, n)
        if not given.scale.type.shape[-2]:
            first = counting.presample
            return white_noise_likelihood(impact, errors, first, log_density=log_density)[..., 0]
        # Scaled shocks take a filter with no state. It would count a NaN as missing.
        errors = pt.switch(date > outline.origin, pt.switch(finite(errors), errors, np.inf), NAN)
        white = given._replace(
            transition=zeros(n, n), impact=impact, design=pt.constant(np.eye(n)),
            intercept=zeros(1, n), mean=zeros(1, n), cov=zeros(n, n), regressors=zeros(0, 0),
        )  # fmt: skip
        outline = replace(outline, relevant=(0,), lags=0, blank=0, complete=False)
        subject = Filter(outline, white, with_core(errors, dates, n))
        return subject.log_densities(counting, log_density=log_density)

    def joint(
        self, rows: list[int], data: TensorVariable, followed: Sequence[int], paths: bool = False,
        forcing: TensorVariable | None = None, errors: TensorVariable | None = None,
    ) -> Joint:  # fmt: skip
        """Return the filter's arguments, for ``data`` on these variables and for these states.

        With ``paths``, the vector wₜ goes on with the parts of a `History`. ``forcing`` is added to
        the state at each date, and the last series have further ``errors`` of these sizes.
        """
        outline, given = self.outline, self.matrices
        (count, n), q, origin = given.design.type.shape[-2:], len(outline.shocks), outline.origin
        # wₜ reads the variables through `signal` and `noisy`, and the states through `states`.
        widths = [len(rows), len(followed), *([count, count, n, q] if paths else [])]
        starts, size = np.cumsum([0, *widths]), sum(widths)
        signal, states = np.zeros((size, count)), np.zeros((size, n))
        signal[np.arange(len(rows)), rows] = states[np.arange(*starts[1:3]), followed] = 1
        noisy = signal.copy()
        if paths:
            signal += np.eye(size, count, -starts[2])
            noisy += np.eye(size, count, -starts[3])
            states += np.eye(size, n, -starts[4])
        reader = _times(signal, given.design) + states

        def read(columns: TensorVariable, *tolerance: float) -> TensorVariable:
            if 0 in columns.type.shape[-2:]:
                return zeros(columns.type.shape[-1], size)
            return clean_product(reader, columns, *tolerance).mT

        shocks, mean = read(given.impact), given.mean
        if paths:
            shocks = shocks + np.eye(q, size, starts[5])
        noise = _times(noisy, given.noise).mT
        if errors is not None:
            extra = errors.type.shape[-1]
            noise = stack([noise, errors.mT * np.eye(extra, size, len(rows) - extra)])
        impact = stack([shocks, read(given.spread), noise, read(given.directions.mT, UNSEEN)])
        if outline.lags:
            # The first lags make the first state, and until then the filter runs on zeros.
            lags = [self.data[..., t : t + 1, :] for t in range(origin, outline.blank - 1, -1)]
            mean = stack([zeros(origin, n), with_core(pt.concatenate(lags, axis=-1), 1, n)])
            data = with_core(pt.switch(_dates(data) > origin, data, NAN), *data.type.shape[-2:])
        means = read(stack([mean, given.intercept]).mT)
        means = means + _times(signal, given.offset[..., :1, :].mT).mT
        if forcing is not None:
            means = _at_each(means, data) + product(forcing, reader.mT)
        if given.offset.type.shape[-2] > 1:
            # An infinite observation voids the result, whereas NaN would count as missing.
            trend = take(self._trend(data), rows, -1)
            data = with_core(pt.switch(finite(trend), data - trend, np.inf), *data.type.shape[-2:])
        cov = read(read(given.cov)) if outline.first_shocks else zeros(size, size)
        transition = read(take(given.transition, followed, -1))
        return Joint(transition, impact, cov, means, self._scale(noise.type.shape[-2]), data)

    def _trend(self, path: TensorVariable) -> TensorVariable:
        slopes = self.matrices.offset[..., 1:, :]
        return with_core((_dates(path) + 1) * slopes, path.type.shape[-2], slopes.type.shape[-1])

    def _scale(self, noises: int) -> TensorVariable:
        """Return the scale of the shocks, the first state's spread and the noise, side by side."""
        outline, given = self.outline, self.matrices
        (stated, q), spread = given.scale.type.shape[-2:], given.spread.type.shape[-1]
        table = np.ones((max(stated, outline.origin + 1) + 1, q + spread + noises))
        table[: 0 if outline.first_shocks else outline.origin + 1, :q] = 0
        table[1:, q : q + spread] = 0
        table = pt.constant(table)
        return table[:stated, :q].set(table[:stated, :q] * given.scale) if stated else table

    def conditioned(self, counting: Counting) -> TensorVariable:
        """Tell which entries of the data the likelihood conditions on, if they are not missing.

        Where it pools series to resolve the start, their first observations stand for the pool.
        """
        outline, given = self.outline, _dates(self.data) < counting.presample
        if not self.diffuse:
            return given
        tiers = np.where(np.equal(counting.tiers, POOLED), len(outline.rows) - 1, counting.tiers)
        joint = self.joint(outline.rows, self.data, outline.relevant)
        return given | joint.resolution(Counting(counting.presample, tiers.tolist()))[0]

    def history(
        self, horizon: int = 0, conditions: Conditions | None = None,
        forcing: TensorVariable | None = None, normals: Normals | None = None, causal: bool = False,
    ) -> History:  # fmt: skip
        """Return the means given all data and conditions, up to ``horizon`` dates beyond the data.

        ``forcing`` is added to the state over the forecast. ``normals`` turn the means into a joint
        draw (Durbin and Koopman's simulation smoother). If ``causal``, each date is given only the
        values up to it. What they leave diffuse is NaN.
        """
        outline, given, data = self.outline, self.matrices, self._extended(horizon, conditions)
        rows, errors = outline.rows, conditions.errors if conditions else None
        rows += conditions.columns if conditions else ()
        (count, n), dates, added = (
            given.design.type.shape[-2:],
            data.type.shape[-2],
            self.exogenous(horizon),
        )
        if forcing is not None:
            forcing = self.by_date(forcing, horizon, 0.0)
            added = forcing if added is None else added + forcing
        if normals is not None:
            given = given._replace(
                mean=given.mean + product(normals(1, n), square_root(given.cov).mT)
            )
        joint = self._replace(matrices=given).joint(rows, data, outline.lagged, True, added, errors)
        if normals is not None:
            scale, width = _at_each(joint.scale, data), joint.scale.type.shape[-1]
            shocks = with_core(scale * normals(dates, width), dates, width)
            effects = product(shocks, joint.impact[..., :width, :])
            joint = joint._replace(means=_at_each(joint.means, data) + effects)
        paths = smooth(*joint, causal=causal)
        if self.diffuse:
            paths = pt.switch(joint.resolution(Counting())[1], NAN, paths)
        ends = np.cumsum([len(rows) + len(outline.lagged), count, count, n, len(outline.shocks)])
        signal, *others = (paths[..., ends[i] : ends[i + 1]] for i in range(4))
        if given.offset.type.shape[-2] > 1:
            signal = signal + self._trend(data)
        if outline.origin:
            early = (_dates(data) < outline.origin) & ~pt.isnan(signal)
            signal = pt.switch(early, data[..., :count], signal)
        parts = zip((signal, *others), np.diff(ends).tolist(), strict=True)
        return History(*(with_core(x, dates, width) for x, width in parts))

    def _extended(self, horizon: int, conditions: Conditions | None) -> TensorVariable:
        """Return the data with blank rows for the forecast, and with the conditions beside them."""
        data, (dates, observed) = self.data, self.data.type.shape[-2:]
        if not horizon and conditions is None:
            return data
        batch = [length or data.shape[axis] for axis, length in enumerate(data.type.shape[:-2])]
        length, width = (
            dates or data.shape[-2],
            observed + len(conditions.columns if conditions else ()),
        )
        result = pt.full((*batch, length + horizon, width), NAN)[..., :length, :observed].set(data)
        if conditions is not None:
            result = result[..., observed:].set(self.by_date(conditions.values, horizon, np.nan))
        return with_core(result, dates and dates + horizon, width)


def zeros(rows: int, columns: int) -> TensorVariable:
    """Return a constant matrix of zeros."""
    return pt.constant(np.zeros((rows, columns)))


def with_core(tensor: TensorVariable, rows: int | None, columns: int) -> TensorVariable:
    """State the last two lengths, which kernels need and PyTensor does not always infer."""
    if tensor.type.shape[-2:] == (rows, columns):
        return tensor
    return pt.specify_shape(tensor, [None] * (tensor.ndim - 2) + [rows, columns])


def take(
    matrix: TensorVariable, positions: Sequence[int] | np.ndarray, axis: int
) -> TensorVariable:
    """Select rows or columns, along a negative axis."""
    shape = list(matrix.type.shape[-2:])
    if list(positions) == list(range(shape[axis])):
        return matrix
    shape[axis] = len(positions)
    return with_core(pt.take(matrix, np.array(positions), axis=matrix.ndim + axis), *shape)


def stack(parts: Sequence[TensorVariable]) -> TensorVariable:
    """Put matrices below each other. Their batch axes broadcast."""
    parts = [x for x in parts if x.type.shape[-2]]
    if len(parts) == 1:
        return parts[0]
    if all(map(_is_fixed, parts)):
        return pt.constant(np.vstack([x.data for x in parts]))
    # Unlike `pt.concatenate`, choosing among rows broadcasts, also when the graph is vectorised.
    ends = np.cumsum([x.type.shape[-2] for x in parts])
    rows, result = np.arange(ends[-1]), zeros(1, 1)
    for part, start, end in zip(parts, [0, *ends], ends, strict=False):
        own = part[..., np.clip(rows - start, 0, end - start - 1), :]
        result = pt.switch((rows >= start)[:, None], own, result)
    return with_core(result, len(rows), parts[0].type.shape[-1])


def _is_fixed(matrix: TensorVariable) -> bool:
    return isinstance(matrix, Constant) and matrix.ndim == 2


def _times(left: np.ndarray, right: TensorVariable) -> TensorVariable:
    if _is_fixed(right) or 0 in right.type.shape[-2:]:
        return pt.constant(left @ getattr(right, "data", np.zeros(right.type.shape[-2:])))
    return product(pt.constant(left), right)


def _dates(path: TensorVariable) -> TensorVariable:
    """Return the numbers of a path's rows, as a column."""
    count = path.type.shape[-2]
    return pt.constant(np.arange(count)[:, None]) if count else pt.arange(path.shape[-2])[:, None]


def _at_each(table: TensorVariable, path: TensorVariable) -> TensorVariable:
    """Repeat the last row of a table, so that it has one for each date of a path."""
    (rows, width), dates = table.type.shape[-2:], path.type.shape[-2]
    if rows == dates:
        return table
    return with_core(table[..., pt.minimum(_dates(path)[:, 0], rows - 1), :], dates, width)
