"""The arguments that statistics of data share: the data, the start, scales and conditions."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior._compat.dependence import generic_values
from pymc_sysprior.kernels.factors import only_covariances
from pymc_sysprior.kernels.filter.start import stationary_start
from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.marks import NamedAxis, ReadsData
from pymc_sysprior.statistics.arguments import Selection, check_system, drop_axes
from pymc_sysprior.statistics.data import Data, read_data
from pymc_sysprior.statistics.kalman import Conditions, Filter, Matrices, Outline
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
        initial_mean: Any = None,
        initial_cov: Any = None,
        shock_scale: Any = None,
        *,
        horizon: int = 0,
        fewest: int = 1,
        missing: bool = True,
        any_roots: bool = False,
    ) -> None:
        check_system(system)
        if isinstance(system, VAR | ARMA) and not (initial_mean is None and initial_cov is None):
            raise ValueError(
                "`initial_mean` and `initial_cov` apply only to a StateSpace or to equations."
            )
        lags = system.order if is_autoregression(system) else 0
        fewest = max(fewest, lags + (not horizon))
        table = read_data(system, data, missing=missing, fewest=fewest)
        self.system, self.dates, self.values = system, table.dates, _present_values(table)
        self.stationary = not (lags or any_roots) and initial_cov is None
        (transition, impact, design), n = system.companion, system.n_states
        intercept, offset = (
            _row(system.intercept, n),
            _row(system.obs_intercept, design.type.shape[-2]),
        )
        mean, cov, directions, diffuse = _start(
            system, intercept, initial_mean, initial_cov, any_roots
        )
        blank, complete = _check_lags(table, self.values, system) if lags else (0, False)
        scale = pt.constant(np.ones((blank + max(lags, 1), len(system.all_shocks))))
        if shock_scale is not None:
            dates = self.dates.append(labels.extend(self.dates, horizon))
            scale = _as_scale(shock_scale, dates, system.all_shocks)
            if self.stationary:
                # The first date's shocks are part of the first state.
                cov = cov + product(impact * (scale[:1] ** 2 - 1), impact.mT)
        names = (
            system.variables,
            system.observed,
            getattr(system, "states", ()),
            system.all_shocks,
        )
        self.filter = Filter(
            Outline(*names, diffuse, lags, blank, complete),
            Matrices(
                transition, impact, design, system.noise, intercept, offset, mean, cov, directions,
                scale,
            ),
            table.tensor,
        )  # fmt: skip

    def finish(self, value: TensorVariable, *axes: Selection) -> TensorVariable:
        """Select along the last axes of a statistic, and mark it with all that is known of it."""
        for position, selection in enumerate(axes, -len(axes)):
            value = selection.take(value, position)
        value = self.system.broadcast(value, len(axes))
        if self.stationary:
            value = require_no_explosive_root(self.system, value)
        return drop_axes(ReadsData()(value), *axes)


def _present_values(table: Data) -> np.ndarray | None:
    if table.values is not None:
        return table.values
    points = generic_values([table.tensor])
    return points[0][0] if len(points) == 1 else None


def _row(vector: TensorVariable | None, length: int) -> TensorVariable:
    if vector is None:
        return pt.constant(np.zeros((1, length)))
    return pad(vector[..., None, :], length, -1)


def _start(
    system: System, intercept: TensorVariable, mean: Any, cov: Any, any_roots: bool
) -> tuple[TensorVariable, TensorVariable, TensorVariable, bool]:
    """Return the first state's mean, covariance and diffuse directions, and if it can have any."""
    n, names = system.n_states, getattr(system, "states", ())
    state = axis_of(system, "state", names) if len(names) == n else labels.Axis("state", length=n)
    zeros = pt.constant(np.zeros((1, n)))
    if mean is not None:
        mean = as_shaped(mean, "initial_mean", state)[..., None, :]
    if is_autoregression(system):
        return zeros, pt.constant(np.zeros((n, n))), zeros, False
    if cov is not None:
        if mean is None and system.intercept is not None:
            raise ValueError("The system has an intercept: pass `initial_mean` with `initial_cov`.")
        cov = only_covariances(as_covariance(cov, "initial_cov", state))
        return zeros if mean is None else mean, cov, zeros, False
    most = n if any_roots else unit_root_count(system)
    centre, cov, directions = stationary_start(*system.companion[:2], intercept, system.roots, most)
    return centre if mean is None else mean, cov, directions, most > 0


def _check_lags(table: Data, values: np.ndarray | None, system: System) -> tuple[int, bool]:
    """Return the blank dates before an autoregression's first lags, and if no more is missing."""
    if values is None:
        return 0, True
    blank = labels.span_of(values).start
    missing = np.isnan(values[..., blank:, :]).reshape(-1, *values[..., blank:, :].shape[-2:])
    gaps = np.argwhere(missing.any(axis=0))
    if missing.shape[1] < system.order or (len(gaps) and gaps[0, 0] < system.order):
        date, column = gaps[0] if len(gaps) else (0, 0)
        raise ValueError(
            f"An AR or VAR conditions on its first {system.order} dates, but `data` has missing "
            f"values there, as for {system.variables[column]!r} at "
            f"{labels.format_date(table.dates, blank + date)}. Start at a later date, or write "
            "the system as a StateSpace."
        )
    return blank, not len(gaps)


def _as_scale(value: Any, dates: pd.Index, shocks: tuple[str, ...]) -> TensorVariable:
    if not len(dates):
        raise ValueError("`shock_scale` needs data whose number of dates is known.")
    scale = labels.lay_out(value, dates, shocks, "shock_scale", fill=1.0)
    if isinstance(scale, Variable):
        return pt.specify_shape(scale, (len(dates), len(shocks)))
    if len(wrong := np.argwhere(~((scale >= 0) & (scale < np.inf)))):
        date, shock = wrong[0]
        raise ValueError(
            f"`shock_scale` multiplies standard deviations, so it must be finite and at least 0, "
            f"but is {scale[date, shock]} for {shocks[shock]!r} at "
            f"{labels.format_date(dates, date)}."
        )
    return pt.constant(scale)


def as_conditions(value: Any, dates: pd.Index, variables: tuple[str, ...]) -> Conditions | None:
    """Lay out future values on the dates of a forecast."""
    if value is None:
        return None
    if not len(dates):
        raise ValueError("`conditions` fix future values, so they need a `horizon` of at least 1.")
    values = labels.lay_out(value, dates, variables, "conditions")
    points = [x for (x,) in generic_values([values])] if isinstance(values, Variable) else [values]
    if any(np.isinf(x).any() for x in points):
        raise ValueError("`conditions` holds an infinite value. Use NaN for a value that is free.")
    stated = ~np.isnan(points).all(axis=(0, 1)) if points else np.ones(len(variables), bool)
    return Conditions(pt.as_tensor_variable(values), tuple(map(int, np.flatnonzero(stated))))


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


def time_axis(dates: pd.Index, date: Any) -> Selection:
    """Resolve ``date=``. Without it all dates are kept, however many the data come to have."""
    count = len(dates) or 1
    if date is None:
        axis = NamedAxis("time", tuple(dates) or None)
        return Selection(tuple(range(count)), count, False, axis)
    if not len(dates):
        raise ValueError("`date` needs data whose number of dates is known.")
    rows = labels.locate(dates, date)
    positions = np.atleast_1d(rows).tolist()
    axis = NamedAxis("time", tuple(dates[positions]))
    # The length is one too many, so that even a selection of all dates is made.
    return Selection(tuple(positions), count + 1, np.ndim(rows) == 0, axis)
