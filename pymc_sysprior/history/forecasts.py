"""The mean path after the data end."""

from typing import Any

from pytensor.tensor import TensorVariable

from pymc_sysprior.history.assumptions import Keywords
from pymc_sysprior.history.engine import project
from pymc_sysprior.history.kalman import with_core
from pymc_sysprior.history.paths import variable_or_state
from pymc_sysprior.history.problem import Problem, time_axis
from pymc_sysprior.statistics.arguments import Selector, as_horizon
from pymc_sysprior.systems.base import System


def forecast(
    system: System,
    data: Any,
    horizon: int,
    *,
    conditions: Any = None,
    condition_sd: Any = None,
    using: Any = None,
    shocks: Any = None,
    foreseen: Any = False,
    lower: Any = None,
    exogenous: Any = None,
    variable: Selector = None,
    state: Selector = None,
    date: Any = None,
    initial_mean: Any = None,
    initial_cov: Any = None,
    shock_scale: Any = None,
) -> TensorVariable:
    """The mean path of the ``horizon`` dates after the data, given them and any assumptions.

    ``conditions`` alone are information: every shock helps to meet them, and they revise history.
    With ``using`` they are a decision, which the named shocks bring about.

    Parameters
    ----------
    system, data, initial_mean, initial_cov, shock_scale
        As for `log_likelihood`. ``shock_scale`` may name dates of the forecast too.
    horizon : int
        The number of dates. The first follows the data's last row, even if that is blank.
    conditions : mapping, table or tensor_like, optional
        Values of any variables, observed or not: ``{"rate": [4.0, 4.0, np.nan, 3.5]}`` from the
        first date of the forecast on, ``{"gap": {"2024Q2": -1}}`` at any date, a table with some
        dates and columns, or an array shaped ``(horizon, variable)``. NaN leaves a value free,
        and a single number holds over the whole forecast.
    condition_sd : mapping, optional
        For a variable, the standard deviation of the error with which its conditions observe it.
    using : str, list or mapping, optional
        The shocks that alone bring about the future conditions, as in `scenario`. Those conditions
        then leave history as it is. A mapping such as ``{"rate": "policy"}`` does this for just the
        variables that it names. If that would move another future condition, the smallest
        surprises of all shocks keep that one in place.
    shocks : mapping, table or tensor_like, optional
        Shocks that are added over the forecast, in standard deviations and in the form of
        ``conditions``. As in `scenario`, a single number is for the first date alone.
    foreseen : bool, str or list, default False
        The shocks whose values under ``shocks`` and ``using`` are known from the first date of the
        forecast: none, all, or those named. Only a system of equations can look ahead.
    lower : mapping, optional
        A floor over the forecast, as ``{"rate": 0}``, which the variable's shock in ``using``
        keeps. That shock is foreseen, never lowers the variable, and is zero where the floor does
        not bind. Of several spells at the floor the shortest is taken, and with none the result is
        NaN. The floor ends with the forecast, so let ``horizon`` outlast the spell.
    exogenous : mapping, table or tensor_like, optional
        The future values of the regressors of a `bvar`, in the form of ``conditions``.
    variable, state, date
        As for `smoothed`.

    Returns
    -------
    TensorVariable
        Shape ``(..., horizon, variable)``.

    Raises
    ------
    ValueError
        If no shocks can bring the conditions about, or an instrument is idle or lacking.

    See Also
    --------
    sample_paths : Draws in place of the mean, after a fit.

    References
    ----------
    Holden (2016), Computation of solutions to dynamic models with occasionally binding constraints.

    Examples
    --------
    >>> sysprior.forecast(sysprior.AR([0.5]), [1.0, 8.0], 3).eval()
    array([4., 2., 1.])
    """
    axis = variable_or_state(system, variable, state)
    given = Keywords(
        initial_mean, initial_cov, shock_scale, exogenous, conditions, condition_sd, using, shocks,
        foreseen, lower,
    )  # fmt: skip
    problem = Problem(system, data, given, horizon := as_horizon(system, horizon, minimum=1))
    time = time_axis(problem.assumed.dates[-horizon:], date)
    problem.check()
    paths = project(problem.filter, problem.assumed)
    values = paths.signal + paths.noise if state is None else paths.states
    values = with_core(values[..., -horizon:, :], horizon, values.type.shape[-1])
    return problem.finish(values, time, axis)
