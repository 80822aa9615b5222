"""A VAR with the Minnesota prior or the flat one, and its likelihood."""

import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_sysprior import labels
from pymc_sysprior._compat.models import current_model
from pymc_sysprior.estimation.additions import adding, dimension
from pymc_sysprior.estimation.conjugate import ConjugateVAR, fixed_regressors
from pymc_sysprior.estimation.normal_inverse_wishart import Prior, Rows
from pymc_sysprior.estimation.observed import DATA_SUFFIX, likelihood
from pymc_sysprior.exceptions import InputWarning, warn
from pymc_sysprior.labels.calendars import as_periods
from pymc_sysprior.marks import Conjugate
from pymc_sysprior.priors.operands import check_variables
from pymc_sysprior.priors.selection import check_switches
from pymc_sysprior.systems.base import MAX_STATES
from pymc_sysprior.systems.multivariate import VAR

# Each missing value adds a row to a matrix that is factored at every draw.
_MOST_MISSING = 200
# Sims and Zha's value, and the mode of Giannone, Lenza and Primiceri's prior on it.
_TIGHTNESS = 0.2
# The intercepts' prior standard deviation, in those of the errors. It is Giannone, Lenza and
# Primiceri's, and leaves the level of data in 100 times logs all but free.
INTERCEPT_SCALE = 1e7**0.5
# Columns of length one whose smallest singular value is below this are collinear but for the
# rounding of data that were stored with some ten digits.
_COLLINEAR = 1e-9


def bvar(
    name: str,
    data: Any,
    lags: int,
    *,
    prior: str = "minnesota",
    intercept: bool = True,
    exogenous: Any = None,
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
    Missing values are integrated out, which leaves a small factor for the sampler to bring in.

    The Minnesota prior is Σ ~ IW(diag(scale²), n + 2), and given Σ normal coefficients. That of
    variable j at lag l, in equation i, has the variance Σᵢᵢ·(tightness / (l^decay·scaleⱼ))².
    Equations are correlated as their errors are.

    Parameters
    ----------
    name : str
    data : table
        A column for each variable. After the first ``lags`` dates up to 200 values may be missing,
        as at a ragged edge.
    lags : int
        The likelihood conditions on so many first dates.
    prior : {"minnesota", "flat"}
        ``"flat"`` is p(B, Σ) ∝ |Σ|^(−(n+1)/2). It has no draws and no evidence, and takes none of
        the settings below.
    intercept : bool
    exogenous : table, optional
        Further regressors on the data's dates, such as dummies or a trend. Their coefficients,
        ``<name>_exogenous``, have the prior of the intercepts. `forecast` and `sample_paths` take
        their future values as ``exogenous``.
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
        Adds one in which all variables and regressors stay at those means; likewise divided.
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
    is_flat = _check_prior(prior, settings, intercept or exogenous is not None)
    suffixes = ["_cov", "_coefs"] + ["_intercept"] * bool(intercept)
    suffixes += ["_exogenous"] * (exogenous is not None)
    with adding(name, ("", DATA_SUFFIX, *suffixes), model, "bvar"):
        table, variables = _read(data, lags)
        values, intercept = table.values[table.span], bool(intercept)
        regressors = _read_exogenous(exogenous, table, lags)
        fixed = fixed_regressors(regressors.to_numpy(), intercept, len(regressors))[table.span]
        check = functools.partial(_check_rows, variables, list(regressors), is_flat)
        check(rows := Rows.of(values, fixed, lags).complete())
        tightness, ridge = _read_tightness(settings.pop("tightness", _TIGHTNESS), model.root)
        if is_flat:
            stated, ridge = _flat(rows), 0.0
        else:
            stated = _minnesota(values, fixed, variables, lags, **settings)
        own = [name + suffix for suffix in suffixes]
        names, observed = tuple(map(model.name_for, own)), model.name_for(name)
        family = ConjugateVAR(
            names, observed, stated, ridge, intercept, regressors.to_numpy(), check
        )

        variable = dimension("variable", variables, name, model)
        other = dimension("other_variable", variables, name, model)
        lag = dimension("lag", range(1, lags + 1), name, model)
        dims = [(variable, other), (lag, variable, other)] + [(variable,)] * intercept
        if exogenous is not None:
            dims.append((variable, dimension("regressor", list(regressors), name, model)))
        added: list[Variable] = []
        for label, distribution, axes in zip(
            own, family.distributions(table.values), dims, strict=True
        ):
            rv = distribution(tightness, *added)
            rv = model.register_rv(rv, label, dims=axes)
            added.append(rv if added else Conjugate(family)(rv, tightness))
        cov, coefs, *rest = added
        system = VAR(coefs, cov=cov, intercept=rest[0] if intercept else None, variables=variables)
        if exogenous is not None:
            system.exogenous, system.exogenous_coefs = regressors, rest[-1]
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
    table = labels.read_table(data)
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
    variables, missing = _names(table, "y"), np.argwhere(np.isnan(table.values[table.span]))
    if len(missing) > _MOST_MISSING or (len(missing) and missing[0, 0] < lags):
        date = labels.format_date(table.dates, table.span.start + missing[0, 0])
        raise ValueError(
            f"`data` has {len(missing)} missing values, first for {variables[missing[0, 1]]!r} at "
            f"{date}. `bvar` takes up to {_MOST_MISSING}, and none in the first {lags} dates, on "
            "which it conditions. Shorten the sample, or drop that series."
        )
    return table, variables


def _names(table: labels.Table, stem: str) -> tuple[str, ...]:
    numbered = list(table.columns) == list(range(len(table.columns)))
    return tuple(f"{stem * numbered}{label}" for label in table.columns)


def _read_exogenous(exogenous: Any, data: labels.Table, lags: int) -> pd.DataFrame:
    """Return the regressors on the data's dates. Rows that no equation reads are filled in."""
    if exogenous is None:
        return pd.DataFrame(np.zeros((len(data.dates), 0)), data.dates)
    table = labels.read_table(exogenous, what="exogenous", like=data.dates)
    given = exogenous if isinstance(exogenous, Mapping) else getattr(exogenous, "columns", ())
    dating = str(table.dates.name) if labels.holds_dates(table.dates) else ""
    if lost := [x for x in given if x not in table.columns and str(x) not in dating.split(", ")]:
        text = f"The columns {lost} of `exogenous` are taken for dates or notes, not regressors."
        warn(f"{text} Rename any that is one, as to 'trend', and drop the others.", InputWarning)
    values, dated = table.values, all(labels.holds_dates(x.dates) for x in (table, data))
    if values.ndim != 2 or not (dated or len(values) == len(data.dates)):
        raise ValueError(
            f"`exogenous` has the shape {values.shape}. Give it a row for each of the data's "
            f"{len(data.dates)}, or give dates to both."
        )
    if dated:
        values = pd.DataFrame(values, as_periods(table.dates)).reindex(as_periods(data.dates))
    frame = pd.DataFrame(np.asarray(values), data.dates, list(_names(table, "x")))
    first = data.span.start + lags
    if len(absent := np.argwhere(frame.iloc[first:].isna())):
        raise ValueError(
            f"`exogenous` has no value for {frame.columns[absent[0, 1]]!r} at "
            f"{labels.format_date(data.dates, first + absent[0, 0])}. It needs one at every date "
            f"of the data after the first {lags}, at their frequency. A dummy is 0 where it is off."
        )
    frame.iloc[:first] = frame.bfill().iloc[:first]
    return frame


def _read_tightness(tightness: Any, model: pm.Model) -> tuple[Variable, float | None]:
    """Return it as a tensor, and 1/tightness² if it is a number."""
    if not isinstance(tightness, Variable):
        tightness = _number(tightness, "tightness")
        return pt.constant(np.float64(tightness)), tightness**-2
    check_variables(tightness, "tightness", model)
    if tightness.ndim:
        raise ValueError("`tightness` must be a scalar, for the prior to be conjugate.")
    return pt.as_tensor(tightness).astype("float64"), None


def _number(value: Any, name: str, *, positive: bool = True) -> float:
    """Check a setting."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(
            f"`{name}` must be a number, not {value!r}. Only `tightness` may be a model variable."
        )
    if not (0 < float(value) < np.inf or (value == 0 and not positive)):
        raise ValueError(
            f"`{name}` must be finite and {'above' if positive else 'at least'} 0, not {value}."
        )
    return float(value)


def _by_variable(value: Any, name: str, variables: Sequence[str], fill: float | None) -> np.ndarray:
    value = labels.align(value, [variables], name, fill)
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), len(variables))
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise ValueError(
            f"`{name}` must be a finite number, or one for each of {list(variables)}; got {value}."
        )
    return values


def _flat(rows: Rows) -> Prior:
    """Return p(B, Σ) ∝ |Σ|^(−(n+1)/2). Its ``spread`` only sets the units of the computation."""
    n, k = rows.targets.shape[1], rows.regressors.shape[1]
    lengths = np.linalg.norm(rows.regressors, axis=0)
    return Prior(
        mean=np.zeros((n, k)),
        spread=1 / np.where(lengths > 0, lengths, 1),
        fixed_root=0.0,
        scatter=np.zeros((n, n)),
        degrees=-k - rows.fixed.shape[1],
        dummies=Rows(*(x[:0] for x in rows)),
    )


def _minnesota(
    values: np.ndarray,
    fixed: np.ndarray,
    variables: Sequence[str],
    lags: int,
    *,
    decay: Any = 1.0,
    own_lag_mean: Any = 1.0,
    sum_of_coefficients: Any = None,
    initial_observation: Any = None,
    scale: Any = None,
    intercept_scale: Any = INTERCEPT_SCALE,
) -> Prior:
    """Return the prior that `bvar` describes."""
    n, start = len(variables), values[:lags].mean(axis=0)
    own = _by_variable(own_lag_mean, "own_lag_mean", variables, 1.0)
    if scale is None:
        scale = _error_scales(values, variables)
    elif not np.all((scale := _by_variable(scale, "scale", variables, None)) > 0):
        raise ValueError(f"`scale` holds standard deviations, which must be positive; got {scale}.")
    dummies = Rows(*(x[:0] for x in Rows.of(values, fixed, lags)))
    if sum_of_coefficients is not None:
        y = np.diag(own * start) / _number(sum_of_coefficients, "sum_of_coefficients")
        dummies = dummies.followed_by(Rows(np.zeros((n, fixed.shape[1])), np.tile(y, lags), y))
    if initial_observation is not None:
        weight = 1 / _number(initial_observation, "initial_observation")
        y, level = weight * start[None], weight * fixed[:lags].mean(axis=0)[None]
        dummies = dummies.followed_by(Rows(level, np.tile(y, lags), y))
    shrinkage = np.arange(1.0, lags + 1) ** -_number(decay, "decay", positive=False)
    return Prior(
        mean=own[:, None] * np.eye(n, n * lags),
        spread=np.outer(shrinkage, 1 / scale).ravel(),
        fixed_root=1 / _number(intercept_scale, "intercept_scale"),
        scatter=np.diag(scale**2),
        # The fewest with which Σ has a mean, which is then the scatter.
        degrees=n + 2,
        dummies=dummies,
    )


def _error_scales(values: np.ndarray, variables: Sequence[str]) -> np.ndarray:
    """Return the standard error of each variable's regression on its last value and a constant."""
    pairs = np.ma.array([values[:-1], values[1:]])
    pairs[:, np.isnan(pairs.data).any(axis=0)] = np.ma.masked
    if (count := pairs[0].count(axis=0)).min() < 3:
        raise ValueError(
            f"{count.min() + 1} dates are too few to tell the errors' size. Pass `scale`."
        )
    past, present = (pairs - pairs.mean(axis=1, keepdims=True)).filled(0)
    with np.errstate(all="ignore"):
        errors = present - past * (past * present).sum(axis=0) / (past**2).sum(axis=0)
    scales = np.sqrt((errors**2).sum(axis=0) / (count - 2))
    exact = ~(scales > _COLLINEAR * np.nanmax(np.abs(values), axis=0))
    if exact.any():
        raise ValueError(
            f"The data are collinear: {np.array(variables)[exact].tolist()} follow exactly from "
            "their own last values, as a constant or a trend does. Drop them."
        )
    return scales


def _check_rows(variables: Sequence[str], regressors: list[str], is_flat: bool, rows: Rows) -> None:
    """Refuse collinear data, and under a flat prior data that leave the posterior improper."""
    n, k, m = len(variables), rows.regressors.shape[1], rows.fixed.shape[1]
    if is_flat and len(rows.targets) < k + m + n:
        lags = k // n
        raise ValueError(
            f"There are too few dates for a flat prior: {n} variables with {lags} lags need at "
            f"least {lags + k + m + n}, and the data have {lags + len(rows.targets)} that count. "
            "Take fewer lags or variables, or `prior='minnesota'`."
        )
    columns = np.hstack([rows.fixed, rows.targets, rows.regressors[:, : k * is_flat]])
    if len(columns) < columns.shape[1]:
        return
    lengths = np.linalg.norm(columns, axis=0)
    _, singular, right = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1), False)
    if len(null := np.abs(right[singular < _COLLINEAR])):
        involved = [
            *null[:, : len(regressors)].max(axis=0),
            *null[:, m:].reshape(-1, n).max(axis=0),
        ]
        names = [
            x for x, size in zip([*regressors, *variables], involved, strict=True) if size > 1e-4
        ]
        raise ValueError(
            f"The data are collinear: a combination of {names}{' and their lags' * is_flat} is "
            f"{'constant' if m > len(regressors) else 'zero'} at every complete date, so they "
            "cannot be told apart. Drop one of them."
        )
