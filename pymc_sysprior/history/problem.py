"""The arguments that statistics of data share: the data, the start and the assumptions."""

import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior._compat.dependence import generic_values, possible
from pymc_sysprior.history import checks
from pymc_sysprior.history.assumptions import Keywords, on_dates, reach, read_assumptions
from pymc_sysprior.history.data import Data, read_data, shift_between
from pymc_sysprior.history.kalman import Dynamics, Filter, Matrices, Outline, stack, zeros
from pymc_sysprior.kernels.factors import cholesky
from pymc_sysprior.kernels.filter.start import stationary_start
from pymc_sysprior.marks import NamedAxis, ReadsData
from pymc_sysprior.statistics.arguments import Selection, as_horizon, check_system, drop_axes
from pymc_sysprior.statistics.stationarity import (
    require_no_explosive_root,
    unit_root_count,
)
from pymc_sysprior.systems.base import System, pad
from pymc_sysprior.systems.inputs import as_covariance, as_shaped, axis_of
from pymc_sysprior.systems.multivariate import VAR
from pymc_sysprior.systems.univariate import ARMA


def is_autoregression(system: System) -> bool:
    """Tell whether the data show the whole state, so that the first lags can be conditioned on."""
    return isinstance(system, VAR) or (isinstance(system, ARMA) and system.theta is None)


class Problem:
    """A system and its data, read and checked.

    With ``any_roots``, whatever does not die out at a point is diffuse there, as suits a statistic
    that compares no points. Otherwise just the unit roots that are part of the model are.

    Attributes
    ----------
    filter : Filter
    assumed : Assumptions
        They reach beyond a ``horizon`` of 0 as far as they are stated, if ``open_ended``.
    dates : pandas.Index
    values : ndarray or None
        The data as they are now, unless they depend on something unknown.
    stationary : bool
        Whether the start is the stationary one, so that no other root may be explosive.
    """

    def __init__(
        self,
        system: System,
        data: Any,
        given: Keywords,
        horizon: int = 0,
        *,
        fewest: int = 1,
        any_roots: bool = False,
        open_ended: bool = False,
    ) -> None:
        check_system(system)
        initial_mean, initial_cov = given.initial_mean, given.initial_cov
        self.horizon = horizon = as_horizon(system, horizon)
        stated_start = not (initial_mean is None and initial_cov is None)
        if isinstance(system, VAR | ARMA) and stated_start:
            raise ValueError(
                "`initial_mean` and `initial_cov` apply only to a StateSpace or to equations."
            )
        lags = system.order if is_autoregression(system) else 0
        fewest = max(fewest, lags + (not horizon))
        table = read_data(system, data, fewest=fewest)
        self.system, self.dates, self.values = system, table.dates, _present_values(table)
        self.stationary = not (lags or any_roots) and initial_cov is None
        n, count, shocks = system.n_states, len(system.variables), system.all_shocks
        intercept, offset = _row(system.intercept, n), _row(system.obs_intercept, count)
        if (trend := getattr(system, "obs_trend", None)) is not None:
            offset = stack([offset, _row(trend, count)])
        noise = zeros(count, 0) if system.obs_cov is None else cholesky(system.obs_cov)
        start = _start(system, intercept, initial_mean, initial_cov, any_roots)
        regressors, slopes, shift = zeros(0, 0), zeros(0, n), 0
        if (known := getattr(system, "exogenous", None)) is not None:
            regressors = pt.constant(known.to_numpy(float))
            slopes = pad(system.exogenous_coefs.mT, n, -1)  # type: ignore[attr-defined]
            shift = shift_between(known.index, self.dates, "data")
        outline = Outline(
            system.variables, system.observed, getattr(system, "states", ()), shocks,
            () if known is None else tuple(known.columns),
            *((tuple(range(n)),) * 2 if lags else _followed_states(system)),
            not lags and initial_cov is None, stated_start, lags, complete=bool(lags),
            long_names=tuple(system.long_names.items()),
        )  # fmt: skip
        matrices = Matrices(
            *Dynamics.of(system), noise, intercept, offset, *start, zeros(0, len(shocks)),
            regressors, slopes,
        )  # fmt: skip
        subject = Filter(outline, matrices, table.tensor)
        if self.values is not None:
            subject = with_data(subject, self.values, self.dates)._replace(data=table.tensor)
        if open_ended and not horizon:
            horizon = reach(outline, self.dates, given)
        dates = self.dates.append(labels.extend(self.dates, horizon))
        self.filter = on_dates(subject, dates, len(self.dates), shift, given)
        self.assumed = read_assumptions(self.filter, dates, len(self.dates), given)

    def check(self, data: bool = True) -> None:
        """Refuse assumptions, and perhaps ``data``, that give no path at any parameter values."""
        if self.values is not None:
            if data:
                checks.check_data(self.filter, self.values)
            checks.check_projection(self.filter, self.assumed)

    def finish(self, value: TensorVariable, *axes: Any) -> TensorVariable:
        """Select along the last axes of a statistic, and mark it with all that is known of it."""
        for position, selection in enumerate(axes, -len(axes)):
            value = selection.take(value, position)
        value = self.system.broadcast(value, len(axes))
        if self.stationary:
            value = require_no_explosive_root(self.system, value)
        return drop_axes(ReadsData()(value), *axes)


def _followed_states(system: System) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the states that the next date can read, and those that can reach the data."""
    transition, design = (
        possible(x).reshape(-1, *x.type.shape[-2:]).any(axis=0) for x in system.companion[::2]
    )
    reached = design[[system.variables.index(name) for name in system.observed]].any(axis=0)
    for _ in range(len(transition)):
        reached |= transition[reached].any(axis=0)
    # The kernels need at least one state.
    lagged, relevant = (
        tuple(np.flatnonzero(rows.any(axis=0)).tolist()) or (0,)
        for rows in (transition, transition[reached])
    )
    return lagged, relevant


def _present_values(table: Data) -> np.ndarray | None:
    if table.values is not None:
        return table.values
    points = generic_values([table.tensor])
    return points[0][0] if len(points) == 1 else None


def _row(vector: TensorVariable | None, length: int) -> TensorVariable:
    if vector is None:
        return zeros(1, length)
    return pad(vector[..., None, :], length, -1)


def _start(
    system: System, intercept: TensorVariable, mean: Any, cov: Any, any_roots: bool
) -> tuple[TensorVariable, TensorVariable, TensorVariable, TensorVariable]:
    """Return the first state's ``mean``, ``cov``, ``spread`` and ``directions``."""
    n, names = system.n_states, getattr(system, "states", ())
    state = axis_of(system, "state", names) if len(names) == n else labels.Axis("state", length=n)
    if mean is not None:
        mean = as_shaped(mean, "initial_mean", state)[..., None, :]
    if is_autoregression(system):
        return zeros(1, n), zeros(n, n), zeros(n, 0), zeros(0, n)
    if cov is not None:
        if mean is None and system.intercept is not None:
            raise ValueError("The system has an intercept: pass `initial_mean` with `initial_cov`.")
        spread = cholesky(as_covariance(cov, "initial_cov", state))
        return zeros(1, n) if mean is None else mean, zeros(n, n), spread, zeros(0, n)
    most = n if any_roots else unit_root_count(system)
    centre, cov, directions = stationary_start(*system.companion[:2], intercept, system.roots, most)
    return centre if mean is None else mean, cov, zeros(n, 0), directions if most else zeros(0, n)


def with_data(subject: Filter, values: np.ndarray, dates: pd.Index) -> Filter:
    """Put other numbers in. An AR or VAR notes where its first lags lie, and if more is missing."""
    outline, order, data = subject.outline, subject.outline.lags, pt.constant(values)
    if not order:
        return subject._replace(data=data)
    blank = labels.span_of(values).start
    missing = np.isnan(values[..., blank:, :]).reshape(-1, *values[..., blank:, :].shape[-2:])
    gaps = np.argwhere(missing.any(axis=0))
    if missing.shape[1] < order or (len(gaps) and gaps[0, 0] < order):
        date, column = gaps[0] if len(gaps) else (0, 0)
        raise ValueError(
            f"An AR or VAR conditions on its first {order} dates, but `data` has missing "
            f"values there, as for {outline.variables[column]!r} at "
            f"{labels.format_date(dates, blank + date)}. Start at a later date, or write "
            "the system as a StateSpace."
        )
    return Filter(replace(outline, blank=blank, complete=not len(gaps)), subject.matrices, data)


def as_presample(value: Any, dates: pd.Index) -> int:
    """Check the number of dates that are not counted."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`presample` must be a whole number of dates, got {value!r}.")
    if int(value) < 0 or 0 < len(dates) <= int(value):
        raise ValueError(
            f"`presample` must be at least 0 and leave a date to count, but it is {value} and the "
            f"data have {len(dates)} dates."
        )
    return int(value)


def as_switch(value: Any, name: str) -> bool:
    """Check that an argument is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, got {value!r}.")
    return bool(value)


class _MovingDates(NamedTuple):
    """A `Selection` of dates that count from the end of data whose length can change."""

    rows: Any
    dropped: bool
    axis: NamedAxis = NamedAxis("time", None)

    def take(self, tensor: TensorVariable, axis: int) -> TensorVariable:
        taken = tensor[(..., self.rows, *[slice(None)] * (-axis - 1))]
        shape = list(tensor.type.shape)
        shape[axis] = None if isinstance(self.rows, slice) else len(self.rows)
        return pt.specify_shape(taken, shape)


def _is_negative(date: Any) -> bool:
    return isinstance(date, numbers.Integral) and int(date) < 0


def time_axis(dates: pd.Index, date: Any, data: TensorVariable | None = None) -> Any:
    """Resolve ``date=``, which by default keeps all dates, however many the data come to have.

    A negative position and the open end of a slice follow the end of ``data``, too.
    """
    count = len(dates) or 1
    if date is None:
        return Selection(tuple(range(count)), count, False, NamedAxis("time", tuple(dates) or None))
    if not len(dates):
        raise ValueError("`date` needs data whose number of dates is known.")
    rows = labels.locate(dates, date)
    positions, single = np.atleast_1d(rows).tolist(), np.ndim(rows) == 0
    if data is not None and data.type.shape[-2] is None:
        if isinstance(date, slice):
            stop = date.stop if date.stop is None or _is_negative(date.stop) else positions[-1] + 1
            if stop is None or stop < 0 or _is_negative(date.start):
                first = date.start if _is_negative(date.start) else positions[0]
                return _MovingDates(slice(first, stop, date.step), False)
        elif any(map(_is_negative, entries := list(date) if np.ndim(date) else [date])):
            parts = [x if _is_negative(x) else labels.locate(dates, x) for x in entries]
            return _MovingDates(np.hstack(parts), single)
    # A `Selection` of its whole length selects nothing, and would keep dates that are added later.
    return Selection(
        tuple(positions), count + 1, single, NamedAxis("time", tuple(dates[positions]))
    )
