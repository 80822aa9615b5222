"""What a system says about the states and shocks behind the data."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.history import checks
from pymc_sysprior.history.problem import (
    Problem,
    as_switch,
    is_autoregression,
    time_axis,
)
from pymc_sysprior.kernels.filter.residuals import residuals
from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.responses import propagate
from pymc_sysprior.statistics.arguments import Selection, Selector, select, select_axes, whole_axis
from pymc_sysprior.systems.base import System


def check_data(problem: Problem) -> None:
    """Refuse data that give no history at any parameter values."""
    if problem.values is not None:
        checks.check_series(problem.filter.outline, problem.values)
        checks.check_start(problem.filter, problem.values)
        checks.check_history(problem.filter)


def _shocks(problem: Problem, scaled: bool) -> TensorVariable:
    """Return the shocks from the residuals where there are any, and else from the smoother."""
    system, (outline, _, data) = problem.system, problem.filter
    n, n_shocks = system.impact.type.shape[-2:]
    if outline.lags and n_shocks < n:
        raise ValueError(
            f"The residuals of {n} variables do not reveal just {n_shocks} shocks. "
            "Give `impact` a column for every shock, and select with `shock=`."
        )
    if not outline.complete or outline.blank or scaled:
        return problem.filter.history().shocks
    intercept = pt.constant(np.zeros(n)) if system.intercept is None else system.intercept
    impact = system.impact
    if n_shocks == n:
        inverse = solve(impact, pt.constant(np.eye(n))).mT
    else:
        inverse = solve(product(impact, impact.mT), impact)
    return product(residuals(system.lags, intercept, data), inverse)


def variable_or_state(system: System, variable: Selector, state: Selector) -> Selection:
    """Resolve ``variable=`` or else ``state=``."""
    variables, _ = select_axes(system, variable, None)
    if state is None:
        return variables
    if variable is not None:
        raise ValueError("Pass `variable` or `state`, not both.")
    if not (names := getattr(system, "states", ())):
        raise ValueError("An AR, ARMA or VAR has no named states. Select with `variable=`.")
    return select(state, names, "state", False)._replace(length=system.n_states)


def smoothed(
    system: System,
    data: Any,
    *,
    variable: Selector = None,
    state: Selector = None,
    date: Any = None,
    noise: bool = False,
    initial_mean: Any = None,
    initial_cov: Any = None,
    shock_scale: Any = None,
) -> TensorVariable:
    """The mean of each variable, or of a state, at each date, given all data.

    It fills in missing values and the variables that are not observed. It is NaN where
    `log_likelihood` lacks a start, and for a level on which the data say nothing. A prior on it
    depends on the data.

    Parameters
    ----------
    system, data, initial_mean, initial_cov, shock_scale
        As for `log_likelihood`.
    variable, state : str, int or list, optional
        A name or index drops that axis; a list keeps it. With ``state``, the result is of states.
    date : optional
        A date such as ``"2009Q2"`` drops the time axis. A longer span such as ``"2009"``, a list or
        a slice of dates keeps it.
    noise : bool, default False
        Whether variables include their observation noise. With it, they equal the data.

    Returns
    -------
    TensorVariable
        Shape ``(..., time, variable)``.

    See Also
    --------
    sample_paths : Draws in place of the mean, after a fit.

    Examples
    --------
    >>> walk = sysprior.StateSpace([[1.0]], [[1.0]], states=["level"])
    >>> sysprior.smoothed(walk, [1.0, np.nan, 3.0], state="level").eval()
    array([1., 2., 3.])
    """
    axis = variable_or_state(system, variable, state)
    problem = Problem(system, data, initial_mean, initial_cov, shock_scale)
    time, noise = time_axis(problem.dates, date, problem.filter.data), as_switch(noise, "noise")
    check_data(problem)
    history = problem.filter.history()
    values = history.signal + history.noise if noise else history.signal
    return problem.finish(values if state is None else history.states, time, axis)


def structural_shocks(
    system: System,
    data: Any,
    *,
    shock: Selector = None,
    date: Any = None,
    initial_mean: Any = None,
    initial_cov: Any = None,
    shock_scale: Any = None,
) -> TensorVariable:
    """The mean of each shock at each date, given all data, in standard deviations.

    A shock is dated when it first moves the variables. The shocks are zero at the dates that make
    the initial condition: the first lags of an AR or VAR, and the first date under ``initial_cov``.
    Under ``shock_scale`` they stay in their usual standard deviations, so they are large where it
    is.

    Parameters
    ----------
    system, data, initial_mean, initial_cov, shock_scale
        As for `log_likelihood`.
    shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.
    date : optional
        As for `smoothed`.

    Returns
    -------
    TensorVariable
        Shape ``(..., time, shock)``.

    See Also
    --------
    shock_contributions : What these shocks have done to the variables.

    Examples
    --------
    >>> sysprior.structural_shocks(sysprior.AR([0.5], sigma=2), [4.0, 3.0, 1.0]).eval()
    array([ 0.  ,  0.5 , -0.25])
    """
    _, shocks = select_axes(system, None, shock)
    problem = Problem(system, data, initial_mean, initial_cov, shock_scale)
    sizes, time = (
        _shocks(problem, shock_scale is not None),
        time_axis(problem.dates, date, problem.filter.data),
    )
    if not problem.filter.outline.complete:
        check_data(problem)
    return problem.finish(sizes, time, shocks)


def shock_contributions(
    system: System,
    data: Any,
    *,
    variable: Selector = None,
    shock: Selector = None,
    date: Any = None,
    initial_mean: Any = None,
    initial_cov: Any = None,
    shock_scale: Any = None,
) -> TensorVariable:
    """Historical decomposition: what each shock has added to each variable at each date.

    The contribution at date t is Σₛ ψₜ₋ₛ εₛ, with ψ the impulse response and ε the
    `structural_shocks`. Contributions are zero at the dates that make the initial condition. With
    the path that the intercepts and the initial conditions give, and any observation noise, they
    add up to the data.

    The result is NaN if the impact matrix of a VAR is singular, or if no shocks can produce the
    data. A prior on it depends on the data.

    Parameters
    ----------
    system, data, shock_scale
        As for `log_likelihood`, but an AR or VAR takes no missing values. For a batch of ARs, a
        table's columns are its members.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.
    date : optional
        As for `smoothed`.
    initial_mean, initial_cov : tensor_like, optional
        Distribution of the state at the first date, for a state space. By default it is stationary
        along the roots that die out, and exactly diffuse along the others.

    Returns
    -------
    TensorVariable
        Shape ``(..., time, variable, shock)``, with a row for each date, oldest first.

    Examples
    --------
    >>> sysprior.shock_contributions(sysprior.AR([0.5]), [4.0, 3.0, 1.0]).eval()
    array([0., 1., 0.])
    """
    variables, shocks = select_axes(system, variable, shock)
    start = (initial_mean, initial_cov)
    missing = not is_autoregression(system)
    problem = Problem(system, data, *start, shock_scale, fewest=2, missing=missing, any_roots=True)
    sizes = shocks.take(_shocks(problem, shock_scale is not None), -1)
    impact, dates = shocks.take(system.impact, -1), problem.filter.data.type.shape[-2]
    paths = propagate(system.lags, impact, system.design, dates, sizes)
    chosen = whole_axis("shock", (system.shocks[i] for i in shocks.positions), shocks.dropped)
    return problem.finish(
        paths, time_axis(problem.dates, date, problem.filter.data), variables, chosen
    )
