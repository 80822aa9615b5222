"""The mean path after the data end."""

from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior.history import checks
from pymc_sysprior.history.paths import check_data, variable_or_state
from pymc_sysprior.history.problem import Problem, as_conditions, time_axis
from pymc_sysprior.statistics.arguments import Selector, as_horizon
from pymc_sysprior.systems.base import System


def forecast(
    system: System,
    data: Any,
    horizon: int,
    *,
    conditions: Any = None,
    variable: Selector = None,
    state: Selector = None,
    date: Any = None,
    initial_mean: Any = None,
    initial_cov: Any = None,
    shock_scale: Any = None,
) -> TensorVariable:
    """The mean path of the ``horizon`` dates after the data, given them and any ``conditions``.

    Conditions count as further observations, so every shock helps to bring them about, each as a
    surprise. To choose the shocks, or to have them foreseen, use `scenario`.

    Parameters
    ----------
    system, data, initial_mean, initial_cov, shock_scale
        As for `log_likelihood`. ``shock_scale`` may name dates of the forecast too.
    horizon : int
        The number of dates. The first follows the data's last row, even if that is blank.
    conditions : mapping, table or tensor_like, optional
        Future values of any variables, observed or not: ``{"rate": [4.0, 4.0, np.nan, 3.5]}`` from
        the first date on, ``{"rate": {"2025Q4": 3.5}}``, a table with some dates and columns, or an
        array shaped ``(horizon, variable)``. NaN leaves a value free.
    variable, state, date
        As for `smoothed`.

    Returns
    -------
    TensorVariable
        Shape ``(..., horizon, variable)``.

    Raises
    ------
    ValueError
        If no shocks can bring the conditions about.

    See Also
    --------
    sample_paths : Draws in place of the mean, after a fit.

    Examples
    --------
    >>> sysprior.forecast(sysprior.AR([0.5]), [1.0, 8.0], 3).eval()
    array([4., 2., 1.])
    """
    axis = variable_or_state(system, variable, state)
    horizon = as_horizon(system, horizon, minimum=1)
    problem = Problem(system, data, initial_mean, initial_cov, shock_scale, horizon=horizon)
    dates = labels.extend(problem.dates, horizon)
    time, fixed = time_axis(dates, date), as_conditions(conditions, dates, system.variables)
    check_data(problem)
    if fixed is not None and problem.values is not None:
        checks.check_conditions(problem.filter, dates, fixed)
    history = problem.filter.history(horizon, fixed)
    values = history.signal + history.noise if state is None else history.states
    lengths = [None] * (values.ndim - 2) + [horizon, values.type.shape[-1]]
    return problem.finish(pt.specify_shape(values[..., -horizon:, :], lengths), time, axis)
