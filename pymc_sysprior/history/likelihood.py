"""The Gaussian likelihood of a system."""

from typing import Any

from pytensor.tensor import TensorVariable

from pymc_sysprior.history import checks
from pymc_sysprior.history.assumptions import Keywords
from pymc_sysprior.history.kalman import Counting
from pymc_sysprior.history.problem import Problem, as_presample
from pymc_sysprior.history.tiers import counting_of
from pymc_sysprior.systems.base import System


def checked_likelihood(problem: Problem, presample: Any) -> Counting:
    """Refuse a likelihood that never exists, and return what it conditions on."""
    subject, values = problem.filter, problem.values
    first = max(
        as_presample(presample, problem.dates), subject.outline.blank + subject.outline.lags
    )
    if values is not None:
        checks.check_series(subject.outline, values)
        checks.check_start(subject, values, first)
    counting = counting_of(problem.system, subject, values, first)
    if values is not None:
        checks.check_density(subject, subject.log_densities(counting))
    return counting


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
    For each unit root the likelihood conditions on one observation, which adds nothing: the first
    whose loading on it is free of parameters. If no series has such a loading, it takes the term of
    Francke, Koopman and de Vos over the first observations of all. The posterior therefore does not
    depend on the order or the units of the series, or on the basis of the states. Only roots that
    are 1 in modulus by construction are unit roots, so nothing jumps as an estimated root nears 1.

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
    de Jong (1991), The diffuse Kalman filter, Annals of Statistics 19. Francke, Koopman and de Vos
    (2010), Likelihood functions for state space models with diffuse initial conditions, Journal of
    Time Series Analysis 31.

    Examples
    --------
    >>> walk = sysprior.StateSpace([[1.0]], [[1.0]])
    >>> sysprior.log_likelihood(walk, [800.0, 801.0]).eval().round(4)
    np.float64(-1.4189)
    """
    problem = Problem(system, data, Keywords(initial_mean, initial_cov, shock_scale))
    terms = problem.filter.log_densities(checked_likelihood(problem, presample))
    return problem.finish(terms.sum(axis=-1))
