"""`from_equations`, which takes bare equations and is told their names."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.basic import Constant

from pymc_sysprior.languages.description import parameter
from pymc_sysprior.languages.equations import read_equations
from pymc_sysprior.languages.source import NAME, EquationError, Source, nearest_name
from pymc_sysprior.systems.base import MAX_STATES
from pymc_sysprior.systems.equations.parameters import Parameters
from pymc_sysprior.systems.equations.system import Equations
from pymc_sysprior.systems.inputs import as_covariance, as_tensor


def _as_names(names: Any, what: str) -> tuple[str, ...]:
    """Check a list of names, or split a string of them as Dynare's ``var`` does."""
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    if isinstance(names, set | frozenset) or not isinstance(names, Iterable):
        raise TypeError(f"`{what}` must be a list of names, got {names!r}.")
    given = tuple(names)
    if not 0 < len(given) <= MAX_STATES:
        raise ValueError(f"`{what}` must list from 1 to {MAX_STATES:,} names, got {len(given):,}.")
    for position, name in enumerate(given):
        if not isinstance(name, str):
            raise TypeError(f"`{what}` must be a list of names, but holds {name!r}.")
        if not NAME.fullmatch(name):
            raise EquationError(
                f"{name!r} in `{what}` cannot stand in an equation. A name is a letter followed "
                "by letters, digits and underscores."
            )
        if name in given[:position]:
            raise EquationError(f"`{name}` is declared twice in `{what}`. Remove one of them.")
    return tuple(map(str, given))


def _check_variables(names: Iterable[str], variables: tuple[str, ...], what: str) -> None:
    for name in names:
        if name not in variables:
            nearest = nearest_name(str(name), variables)
            guess = f"Did you mean `{nearest}`?" if nearest else f"They are {list(variables)}."
            raise EquationError(f"`{name}` is in `{what}` but not among the variables. {guess}")


def as_observed(observed: Any, variables: tuple[str, ...]) -> tuple[str, ...]:
    """Check the argument ``observed``, which is empty if it is not given."""
    names = () if observed is None else _as_names(observed, "observed")
    _check_variables(names, variables, "observed")
    return names


def as_starts(starts: Any, variables: tuple[str, ...], what: str) -> dict[str, Any]:
    """Check the values from which the search for a steady state starts."""
    if not isinstance(starts, Mapping | pd.Series):
        raise TypeError(
            f"`{what}` must be text or map names to numbers, got {type(starts).__name__}."
        )
    _check_variables(starts.keys(), variables, what)
    for name, x in starts.items():
        if not (isinstance(x, numbers.Real) and np.isfinite(float(x))):
            raise TypeError(
                f"`{what}[{name!r}]` is where the search for a steady state starts, so it must be "
                f"a finite number, not {x!r}. To make it follow parameters, write a formula."
            )
    return {name: float(x) for name, x in starts.items()}


def _as_deviations(shocks: Any, correlated: bool) -> dict[str, Any]:
    """Return each shock's standard deviation, or None where it is 1."""
    if not isinstance(shocks, Mapping | pd.Series):
        return dict.fromkeys(_as_names(shocks, "shocks"))
    if correlated:
        raise ValueError(
            "`shock_cov` holds the variances too. Pass `shocks` as a list of names with it."
        )
    names = _as_names(list(shocks.keys()), "shocks")
    for name in names:
        sd = as_tensor(shocks[name], f"shocks[{name!r}]")
        if isinstance(sd, Constant) and (sd.data < 0).any():
            raise ValueError(
                f"The standard deviation of `{name}` is negative. To turn a shock round, change "
                "its sign in the equation."
            )
    return {name: shocks[name] for name in names}


def from_equations(
    text: str,
    *,
    variables: Iterable[str],
    shocks: Iterable[str] | Mapping[str, Any],
    observed: Iterable[str] | None = None,
    parameters: Mapping[str, Any] | None = None,
    shock_cov: Any = None,
    steady_state: str | Mapping[str, float] | None = None,
    model: pm.Model | None = None,
    unit_roots: int | None = None,
) -> Equations:
    """Solve equations with expectations to first order, and return the system that they make.

    The notation is that of Dynare's ``model`` block and of IRIS. ``x(+1)`` or ``x{+1}`` is today's
    expectation of the next x, and ``x(-4)`` a lag. Unit roots, constants, static equations and
    lagged shocks are allowed, and in linear equations drifts. Nonlinear equations are linearised
    around their steady state, which follows the parameters. Where there is none, or not exactly one
    stable solution, every statistic is NaN. With plain numbers, printing the system shows its
    roots.

    Parameters
    ----------
    text : str
        One equation for each variable, each ended by ``;``, with ``+ - * / ^`` and Dynare's
        functions. ``# name = expression;`` defines a shorthand, and ``rho[0]`` is the first element
        of a vector parameter. Comments, tags and labels are skipped. The text is never executed.
    variables : list of str
        The variables, in the order in which statistics show them.
    shocks : list of str, or mapping from str to tensor_like
        The shocks, with a standard deviation of 1 or as given.
    observed : list of str, optional
        The variables that data must hold. By default all.
    parameters : mapping from str to tensor_like, optional
        Numbers or tensors for the other names in the text. Those not found here are looked up among
        the model's variables. Axes that the text does not index are a batch.
    shock_cov : tensor_like, optional
        Covariance of the shocks, in place of their standard deviations. Correlated shocks are
        orthogonalised by its lower Cholesky factor.
    steady_state : str or mapping from str to float, optional
        Assignments such as ``"r = 1/beta; k = (alpha/r)^2;"``, which are checked against the
        equations, or values from which Newton's method starts. It finds every variable that is not
        assigned, by default starting from 1.
    model : pymc.Model, optional
        By default the model in the context, if there is one.
    unit_roots : int, optional
        The most roots that lie on the unit circle. They are counted from the coefficients, so this
        is needed only where a root depends on a switch or a discrete variable, or is set later.

    Returns
    -------
    Equations
        A system, for any statistic and for `likelihood`.

    Raises
    ------
    ValueError
        With the line and column, if the text is not a model of these variables. With the largest
        residuals, if it has no steady state.

    See Also
    --------
    from_dynare, from_iris, is_determinate, steady_state, scenario

    References
    ----------
    Blanchard and Kahn (1980), Econometrica 48(5). Klein (2000), Journal of Economic Dynamics and
    Control 24(10).

    Examples
    --------
    >>> asset = sysprior.from_equations(
    ...     "price = beta*price(+1) + dividend; dividend = 0.5*dividend(-1) + news;",
    ...     variables=["price", "dividend"],
    ...     shocks={"news": 3.0},
    ...     parameters={"beta": 0.8},
    ... )
    >>> sysprior.impulse_response(asset, 2, variable="price", shock="news").eval()
    array([5.  , 2.5 , 1.25])
    >>> print(asset)
    Equations(variables=('price', 'dividend'), shocks=('news',))
    Determinate: there is one stable solution.
    Roots inside the unit circle: 0.5
    Roots on the unit circle: none
    Roots outside the unit circle: 1.25
    Unit roots: 0
    >>> solow = sysprior.from_equations(
    ...     "k = 0.9*k(-1) + 0.2*exp(e)*k(-1)^.5;", variables="k", shocks="e", steady_state={"k": 3}
    ... )
    >>> sysprior.evaluate(None, sysprior.steady_state(solow)).to_numpy().round(9)
    array([4.])
    """
    if not isinstance(text, str):
        raise TypeError(
            f"`text` must be a string of equations, got {type(text).__name__}. Read a file with "
            "`Path.read_text()`, and join a list of equations with ';'."
        )
    names, deviations = (
        _as_names(variables, "variables"),
        _as_deviations(shocks, shock_cov is not None),
    )
    values = Parameters(parameters, model)
    seen: dict[str, str] = {}
    for what, group in (("variables", names), ("shocks", deviations), ("parameters", values.given)):
        for name in group:
            if seen.setdefault(name, what) != what:
                raise EquationError(
                    f"`{name}` is declared twice: in `{seen[name]}` and in `{what}`. Rename or "
                    "remove one of them."
                )
    measured = as_observed(observed, names)
    if shock_cov is not None:
        shock_cov = as_covariance(shock_cov, "shock_cov", "shock", tuple(deviations))
    formulas = steady_state if isinstance(steady_state, str) else ""
    description = read_equations(text, names, tuple(deviations), values.names, formulas)
    description.observed = measured
    if not isinstance(steady_state, str | None):
        description.starts = as_starts(steady_state, names, "steady_state")
    for name, _ in description.steady_state:
        if name.text not in names:
            values.check_definition(name)
    for name, sd in deviations.items():
        if sd is not None:
            values.add(key := f"shocks[{name!r}]", sd)
            description.sizes[name] = parameter(key, Source("").at(0))
    return Equations(description, values, shock_cov, unit_roots)
