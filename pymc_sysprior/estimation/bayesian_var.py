"""A VAR with a conjugate prior, and its likelihood."""

import functools
import numbers
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_sysprior import labels
from pymc_sysprior._compat.models import current_model
from pymc_sysprior.estimation import minnesota
from pymc_sysprior.estimation.additions import adding, dimension
from pymc_sysprior.estimation.conjugate import ConjugateVAR
from pymc_sysprior.estimation.normal_inverse_wishart import Rows
from pymc_sysprior.estimation.observed import DATA_SUFFIX, likelihood
from pymc_sysprior.marks import Conjugate
from pymc_sysprior.priors.operands import check_variables
from pymc_sysprior.priors.selection import check_switches
from pymc_sysprior.systems.base import MAX_STATES
from pymc_sysprior.systems.multivariate import VAR

_SUFFIXES = ("_cov", "_coefs", "_intercept")
# Sims and Zha's value, and the mode of Giannone, Lenza and Primiceri's prior on it.
_TIGHTNESS = 0.2


def bvar(
    name: str,
    data: Any,
    lags: int,
    *,
    prior: str = "minnesota",
    intercept: bool = True,
    tightness: Any = None,
    decay: float | None = None,
    own_lag_mean: Any = None,
    sum_of_coefficients: float | None = None,
    initial_observation: float | None = None,
    scale: Any = None,
    intercept_scale: float | None = None,
    model: pm.Model | None = None,
) -> VAR:
    """Add a VAR's parameters and its likelihood to the model.

    The variables are ``<name>_coefs``, shaped as in `VAR`, ``<name>_intercept`` and ``<name>_cov``.
    The data become the `likelihood` ``name``. Both priors are conjugate, so `sample_smc` and
    `sample` start from the exact posterior, and `log_evidence` needs no approximation of it.

    The Minnesota prior is Σ ~ IW(diag(scale²), n + 2), and given Σ normal coefficients. That of
    variable j at lag l, in equation i, has the variance Σᵢᵢ·(tightness / (l^decay·scaleⱼ))².
    Equations are correlated as their errors are.

    Parameters
    ----------
    name : str
    data : table
        A column for each variable, and no missing values between the first date and the last.
    lags : int
        The likelihood conditions on so many first dates.
    prior : {"minnesota", "flat"}
        ``"flat"`` is p(B, Σ) ∝ |Σ|^(−(n+1)/2). It has no draws and no evidence, and takes none of
        the settings below.
    intercept : bool
    tightness : float or TensorVariable, default 0.2
        Smaller is tighter. It may be a model variable.
    decay : float, default 1
    own_lag_mean : float, or one for each variable, default 1
        The mean of each variable's own first lag: 1 suits levels, and 0 growth rates. A mapping
        leaves the variables that it does not name at 1. All other coefficients have the mean zero.
    sum_of_coefficients : float, optional
        Adds a dummy observation for each variable, in which it stays at ``own_lag_mean`` times its
        mean over the first ``lags`` dates. They are divided by this number, commonly 1.
    initial_observation : float, optional
        Adds one in which all variables stay at those means, with the intercept; likewise divided.
    scale : float, or one for each variable, optional
        The size of the errors; by default the standard errors of AR(1) regressions on the data.
    intercept_scale : float, default 3162
        The intercepts' standard deviation, as a multiple of the errors'.
    model : pm.Model, optional
        By default, the model in context.

    Returns
    -------
    VAR
        With the data's column names. Its shocks are recursive, in the order of the columns.

    See Also
    --------
    rotate : Other shocks than the recursive ones.

    References
    ----------
    Giannone, Lenza and Primiceri (2015), Prior selection for vector autoregressions.

    Examples
    --------
    >>> data = dict(zip(["output", "rate"], np.random.default_rng(1).normal(size=(2, 50))))
    >>> with pm.Model() as model:
    ...     var = sysprior.bvar("var", data, 2, own_lag_mean=0)
    >>> var.variables, model.free_RVs
    (('output', 'rate'), [var_cov, var_coefs, var_intercept])
    """
    model = current_model(model, "bvar", root=False)
    check_switches(intercept=intercept)
    settings = {
        "tightness": tightness,
        "decay": decay,
        "own_lag_mean": own_lag_mean,
        "sum_of_coefficients": sum_of_coefficients,
        "initial_observation": initial_observation,
        "scale": scale,
        "intercept_scale": intercept_scale,
    }
    settings = {key: value for key, value in settings.items() if value is not None}
    is_flat = _check_prior(prior, settings, intercept)
    with adding(name, ("", DATA_SUFFIX, *_SUFFIXES), model, "bvar"):
        table, variables = _read(data, lags)
        values, intercept = table.values[table.span], bool(intercept)
        check = functools.partial(minnesota.check_rows, variables, intercept, is_flat)
        check(rows := Rows.of(values, lags))
        tightness, ridge = _read_tightness(settings.pop("tightness", _TIGHTNESS), model.root)
        if is_flat:
            stated, ridge = minnesota.flat(rows, intercept), 0.0
        else:
            stated = minnesota.minnesota(values, variables, lags, intercept, **settings)
        own = [name + suffix for suffix in _SUFFIXES[: 2 + intercept]]
        names = tuple(map(model.name_for, own))
        family = ConjugateVAR(names, model.name_for(name), stated, ridge, check)

        variable = dimension("variable", variables, name, model)
        other = dimension("other_variable", variables, name, model)
        lag = dimension("lag", range(1, lags + 1), name, model)
        dims = [(variable, other), (lag, variable, other), (variable,)]
        added: list[Variable] = []
        for label, distribution, axes in zip(own, family.distributions(values), dims, strict=False):
            rv = distribution(tightness, *added)
            rv = model.register_rv(rv, label, dims=axes)
            added.append(rv if added else Conjugate(family)(rv, tightness))
        cov, coefs, *constant = added
        system = VAR(
            coefs, cov=cov, intercept=constant[0] if intercept else None, variables=variables
        )
        frame = pd.DataFrame(table.values, table.dates, list(variables))
        likelihood(name, system, frame, model=model)
    return system


def _check_prior(prior: Any, settings: dict[str, Any], intercept: bool) -> bool:
    if not isinstance(prior, str) or prior not in ("minnesota", "flat"):
        raise ValueError(f"`prior` must be 'minnesota' or 'flat', not {prior!r}.")
    if prior == "flat" and settings:
        raise ValueError(
            f"{list(settings)} are settings of the Minnesota prior. Leave them out of a flat one."
        )
    if "intercept_scale" in settings and not intercept:
        raise ValueError("There is no intercept. Leave `intercept_scale` out.")
    return prior == "flat"


def _read(data: Any, lags: Any) -> tuple[labels.Table, tuple[str, ...]]:
    if isinstance(lags, bool) or not isinstance(lags, numbers.Integral):
        raise TypeError(f"`lags` must be a whole number, not {lags!r}.")
    if isinstance(data, Variable):
        raise TypeError(
            "`bvar` sets its prior from the data, so pass a table and not a tensor. To change them "
            f"afterwards, use `pm.set_data` on '<name>{DATA_SUFFIX}'."
        )
    table = labels.read_table(data, missing=False)
    if table.values.ndim != 2:
        raise ValueError(f"`data` must have shape (time, variable), not {table.values.shape}.")
    count, n = table.values[table.span].shape
    if not 0 < int(lags) < count:
        raise ValueError(
            f"`lags` must be at least 1, and below the {count} dates of the data; got {lags}. "
            "There are too few dates for more."
        )
    if n * int(lags) > MAX_STATES:
        raise ValueError(
            f"{n} variables with {lags} lags exceed the limit of {MAX_STATES:,} states."
        )
    named = len(table.columns) == n and list(table.columns) != list(range(n))
    return table, tuple(map(str, table.columns)) if named else tuple(f"y{i}" for i in range(n))


def _read_tightness(tightness: Any, model: pm.Model) -> tuple[Variable, float | None]:
    """Return it as a tensor, and 1/tightness² if it is a number."""
    if not isinstance(tightness, Variable):
        tightness = minnesota.number(tightness, "tightness")
        return pt.constant(np.float64(tightness)), tightness**-2
    check_variables(tightness, "tightness", model)
    if tightness.ndim:
        raise ValueError("`tightness` must be a scalar, for the prior to be conjugate.")
    return pt.as_tensor(tightness).astype("float64"), None
