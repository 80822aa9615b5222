"""What a system says about the states and shocks behind the data."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior.history.assumptions import Keywords
from pymc_sysprior.history.engine import project, pushes
from pymc_sysprior.history.kalman import History, take, with_core
from pymc_sysprior.history.problem import Problem, as_switch, time_axis
from pymc_sysprior.kernels.filter.residuals import residuals
from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.responses import accumulate, propagate
from pymc_sysprior.statistics.arguments import (
    Selection,
    Selector,
    select,
    select_axes,
    whole_axis,
    with_long_names,
)
from pymc_sysprior.systems.base import System


def _finish(problem: Problem, value: TensorVariable, date: Any, *axes: Selection) -> TensorVariable:
    """Leave out the dates beyond the horizon, and select among the others."""
    dates, data = problem.assumed.dates, problem.filter.data
    if beyond := problem.assumed.horizon - problem.horizon:
        dates, value = dates[:-beyond], value[(..., slice(-beyond), *[slice(None)] * len(axes))]
    return problem.finish(value, time_axis(dates, date, data), *axes)


def _shocks(problem: Problem, paths: History) -> TensorVariable:
    """Return the shocks from the residuals where those tell all, and else from the smoother."""
    system, (outline, matrices, data), assumed = problem.system, problem.filter, problem.assumed
    n, n_shocks = system.impact.type.shape[-2:]
    if outline.lags and n_shocks < n:
        raise ValueError(
            f"The residuals of {n} variables do not reveal just {n_shocks} shocks. "
            "Give `impact` a column for every shock, and select with `shock=`."
        )
    is_plain = not (
        assumed.horizon or assumed.conditions.stated.any() or matrices.scale.type.shape[-2]
    )
    if not (outline.complete and is_plain) or outline.blank:
        return paths.shocks
    intercept = pt.constant(np.zeros(n)) if system.intercept is None else system.intercept
    impact = system.impact
    if n_shocks == n:
        inverse = solve(impact, pt.constant(np.eye(n))).mT
    else:
        inverse = solve(product(impact, impact.mT), impact)
    errors, forcing = residuals(system.lags, intercept, data), problem.filter.exogenous()
    return product(errors if forcing is None else errors - forcing[..., :n], inverse)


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
    horizon: int = 0,
    noise: bool = False,
    initial_mean: Any = None,
    initial_cov: Any = None,
    shock_scale: Any = None,
    conditions: Any = None,
    condition_sd: Any = None,
    using: Any = None,
    shocks: Any = None,
    foreseen: Any = False,
    lower: Any = None,
    exogenous: Any = None,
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
    horizon : int, default 0
        The result goes on over so many dates of the forecast.
    conditions, condition_sd, using, shocks, foreseen, lower, exogenous
        As for `forecast`. With no ``horizon`` they may still reach beyond the data.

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
    given = Keywords(
        initial_mean, initial_cov, shock_scale, exogenous, conditions, condition_sd, using, shocks,
        foreseen, lower,
    )  # fmt: skip
    return _mean_path(Problem(system, data, given, horizon, open_ended=True), axis, date, noise)


def filtered(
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
    conditions: Any = None,
    condition_sd: Any = None,
    exogenous: Any = None,
) -> TensorVariable:
    """The mean of each variable, or of a state, at each date, given the data up to that date.

    It is what `smoothed` would have said of its last date at the time. It is NaN for a level on
    which those data say nothing yet.

    Parameters
    ----------
    system, data, variable, state, date, noise, initial_mean, initial_cov, shock_scale
        As for `smoothed`.
    conditions, condition_sd, exogenous
        As for `forecast`, at dates of the data. A condition counts from its own date on.

    Returns
    -------
    TensorVariable
        Shape ``(..., time, variable)``.

    Examples
    --------
    >>> walk = sysprior.StateSpace([[1.0]], [[1.0]], states=["level"])
    >>> sysprior.filtered(walk, [1.0, np.nan, 3.0], state="level").eval()
    array([1., 1., 3.])
    """
    axis = variable_or_state(system, variable, state)
    given = Keywords(initial_mean, initial_cov, shock_scale, exogenous, conditions, condition_sd)
    return _mean_path(Problem(system, data, given), axis, date, noise, causal=True)


def _mean_path(
    problem: Problem, axis: Selection, date: Any, noise: Any, causal: bool = False
) -> TensorVariable:
    problem.check()
    paths = project(problem.filter, problem.assumed, causal=causal)
    values = paths.signal + paths.noise if as_switch(noise, "noise") else paths.signal
    return _finish(
        problem, paths.states if axis.axis and axis.axis.name == "state" else values, date, axis
    )


def structural_shocks(
    system: System,
    data: Any,
    *,
    shock: Selector = None,
    date: Any = None,
    horizon: int = 0,
    initial_mean: Any = None,
    initial_cov: Any = None,
    shock_scale: Any = None,
    conditions: Any = None,
    condition_sd: Any = None,
    using: Any = None,
    shocks: Any = None,
    foreseen: Any = False,
    lower: Any = None,
    exogenous: Any = None,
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
    date, horizon, conditions, condition_sd, using, shocks, foreseen, lower, exogenous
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
    _, chosen = select_axes(system, None, shock)
    given = Keywords(
        initial_mean, initial_cov, shock_scale, exogenous, conditions, condition_sd, using, shocks,
        foreseen, lower,
    )  # fmt: skip
    problem = Problem(system, data, given, horizon, open_ended=True)
    problem.check(data=not problem.filter.outline.complete)
    return _finish(
        problem, _shocks(problem, project(problem.filter, problem.assumed)), date, chosen
    )


def shock_contributions(
    system: System,
    data: Any,
    *,
    variable: Selector = None,
    shock: Selector = None,
    date: Any = None,
    horizon: int = 0,
    initial: bool = False,
    initial_mean: Any = None,
    initial_cov: Any = None,
    shock_scale: Any = None,
    conditions: Any = None,
    condition_sd: Any = None,
    using: Any = None,
    shocks: Any = None,
    foreseen: Any = False,
    lower: Any = None,
    exogenous: Any = None,
) -> TensorVariable:
    """Historical decomposition: what each shock has added to each variable at each date.

    The contribution at date t is Σₛ ψₜ₋ₛ εₛ, with ψ the impulse response and ε the
    `structural_shocks`. Contributions are zero at the dates that make the initial condition. With
    the path that the intercepts and the initial conditions give, and any observation noise, they
    add up to the data. A shock that is foreseen contributes from the first date of the forecast.

    The result is NaN if the impact matrix of a VAR is singular, or if no shocks can produce the
    data. A prior on it depends on the data.

    Parameters
    ----------
    system, data, shock_scale
        As for `log_likelihood`. For a batch of ARs, a table's columns are its members.
    variable, shock : str, int or list, optional
        A name or index drops that axis; a list keeps it.
    date, horizon, conditions, condition_sd, using, shocks, foreseen, lower, exogenous
        As for `smoothed`.
    initial : bool, default False
        Whether to add the part of the start, the constants and any regressors, with the label
        ``"initial"``. With all shocks, the parts then add up to the `smoothed` path.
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
    variables, chosen = select_axes(system, variable, shock)
    given = Keywords(
        initial_mean, initial_cov, shock_scale, exogenous, conditions, condition_sd, using, shocks,
        foreseen, lower,
    )  # fmt: skip
    problem = Problem(system, data, given, horizon, fewest=2, any_roots=True, open_ended=True)
    problem.check(data=False)
    paths, initial = project(problem.filter, problem.assumed), as_switch(initial, "initial")
    every = range(len(system.all_shocks))
    shown = list(every if initial and shock is None else chosen.positions)
    parts = _contributions(problem, paths, list(every) if initial else shown)
    names = [system.all_shocks[i] for i in shown]
    if initial:
        rest = paths.signal - parts.sum(axis=-1)
        parts, names = pt.concatenate([parts[..., shown], rest[..., None]], -1), [*names, "initial"]
    axis = with_long_names(system, whole_axis("shock", names, chosen.dropped and not initial))
    return _finish(problem, parts, date, variables, axis)


def _contributions(problem: Problem, paths: History, shocks: list[int]) -> TensorVariable:
    """Return the effects ``(..., time, variable, shock)`` of some shocks."""
    system, subject, sizes = problem.system, problem.filter, _shocks(problem, paths)
    horizon, count = problem.assumed.horizon, len(system.all_shocks)
    if paths.announced is not None:
        sizes = with_core(
            sizes - subject.by_date(paths.announced, horizon, 0.0), *sizes.type.shape[-2:]
        )
    impact, dates = take(system.impact, shocks, -1), sizes.type.shape[-2]
    parts = propagate(system.lags, impact, system.design, dates, take(sizes, shocks, -1))
    if paths.announced is None:
        return parts
    # Each shock's announced values make a path of their own.
    own = take(paths.announced, np.tile(np.arange(horizon), len(shocks)), -2)
    own = own * np.repeat(np.eye(count)[shocks], horizon, axis=0)
    looks_ahead = np.full(count, bool(subject.dynamics.carried.type.shape[-1]))
    forcing = pushes(subject.dynamics, own, looks_ahead, horizon)
    effects = product(
        accumulate(subject.matrices.transition, forcing, horizon), subject.matrices.design.mT
    )
    blocks = [take(effects, range(j * horizon, (j + 1) * horizon), -2) for j in range(len(shocks))]
    return parts + pt.stack([subject.by_date(x, horizon, 0.0) for x in blocks], axis=-1)
