"""The Gaussian likelihood of a system."""

from typing import Any

from pytensor.tensor import TensorVariable

from pymc_sysprior.statistics import filter_checks
from pymc_sysprior.statistics.filter_arguments import Problem, as_presample
from pymc_sysprior.systems.base import System


def checked_likelihood(problem: Problem, presample: Any) -> tuple[tuple[int, ...], int]:
    """Refuse a likelihood that never exists; return the states that matter, and the presample."""
    subject, presample = problem.filter, as_presample(presample, problem.dates)
    relevant = filter_checks.states_that_matter(subject)
    if problem.values is not None:
        given = max(presample, subject.outline.blank + subject.outline.lags)
        filter_checks.check_series(subject.outline, problem.values)
        filter_checks.check_start(subject, problem.values, given)
        filter_checks.check_density(subject, subject.log_densities(relevant, presample))
    return relevant, presample


def log_likelihood(
    system: System,
    data: Any,
    *,
    presample: int = 0,
    initial_mean: Any = None,
    initial_cov: Any = None,
    shock_scale: Any = None,
) -> TensorVariable:
    """The log density of the data, with normal shocks and noise.

    An AR or VAR conditions on its first lags. Every other system uses the Kalman filter, whose
    first state is stationary along the roots that die out and exactly diffuse along the unit roots.
    An observation that meets a diffuse direction is conditioned on and adds nothing; within a date
    they are taken in the order of the observed variables. The result therefore does not depend on
    the basis or the units of the states. Only roots that are 1 in modulus at all parameter values
    count as unit roots, so nothing jumps when an estimated root nears 1.

    The result is NaN where the system has no unique stable solution, where another root is on or
    outside the unit circle and the start is not given, or where the likelihood is singular.

    Parameters
    ----------
    system : AR, ARMA, VAR, StateSpace or equations
        It needs its intercepts, unless the data have had their mean removed.
    data : table or tensor_like
        Shape ``(time, variable)``, or ``(..., time)`` for an AR or ARMA. A table's columns are
        matched to the observed variables by name. Any value may be NaN, for missing, except among
        the first lags of an AR or VAR.
    presample : int, default 0
        The number of first dates that are filtered but not counted.
    initial_mean, initial_cov : tensor_like, optional
        The distribution of the state at the first date, before that date's data are seen.
    shock_scale : mapping, table or tensor_like, optional
        Multiplies the shocks' standard deviations at some dates: ``{"2020": 10}`` for all shocks,
        ``{"demand": {"2020Q2": size}}`` for one, or an array shaped ``(time, shock)``. The values
        may be model variables.

    Returns
    -------
    TensorVariable
        A scalar for each member of the batch.

    Raises
    ------
    ValueError
        If the likelihood is singular at all parameter values, a series has no observations, or
        there are too few to resolve the start.

    See Also
    --------
    likelihood : The same as an observed variable of a model.

    References
    ----------
    Durbin and Koopman (2012), Time Series Analysis by State Space Methods, sections 5.2 and 6.4.

    Examples
    --------
    >>> walk = sysprior.StateSpace([[1.0]], [[1.0]])
    >>> sysprior.log_likelihood(walk, [800.0, 801.0]).eval().round(4)
    np.float64(-1.4189)
    """
    problem = Problem(system, data, initial_mean, initial_cov, shock_scale)
    terms = problem.filter.log_densities(*checked_likelihood(problem, presample))
    return problem.finish(terms.sum(axis=-1))
