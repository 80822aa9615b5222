"""The Minnesota prior and the flat one, from their settings and the data."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_sysprior import labels
from pymc_sysprior.estimation.normal_inverse_wishart import Prior, Rows

# The intercepts' prior standard deviation, in those of the errors. It is Giannone, Lenza and
# Primiceri's, and leaves the level of data in 100 times logs all but free.
INTERCEPT_SCALE = 1e7**0.5
# Columns of length one whose smallest singular value is below this are collinear but for the
# rounding of data that were stored with some ten digits.
_COLLINEAR = 1e-9


def number(value: Any, name: str, *, positive: bool = True) -> float:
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


def _no_rows(n: int, k: int) -> Rows:
    return Rows(np.zeros(0), np.zeros((0, k)), np.zeros((0, n)))


def flat(rows: Rows, intercept: bool) -> Prior:
    """Return p(B, Σ) ∝ |Σ|^(−(n+1)/2). Its ``spread`` only sets the units of the computation."""
    n, k = rows.targets.shape[1], rows.regressors.shape[1]
    lengths = np.linalg.norm(rows.regressors, axis=0)
    return Prior(
        mean=np.zeros((n, k)),
        spread=1 / np.where(lengths > 0, lengths, 1),
        intercept_root=0.0 if intercept else None,
        scatter=np.zeros((n, n)),
        degrees=-k - intercept,
        dummies=_no_rows(n, k),
    )


def minnesota(
    values: np.ndarray,
    variables: Sequence[str],
    lags: int,
    intercept: bool,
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
    dummies = _no_rows(n, n * lags)
    if sum_of_coefficients is not None:
        y = np.diag(own * start) / number(sum_of_coefficients, "sum_of_coefficients")
        dummies = dummies.followed_by(Rows(np.zeros(n), np.tile(y, lags), y))
    if initial_observation is not None:
        weight = np.array([1 / number(initial_observation, "initial_observation")])
        y = weight * start[None]
        dummies = dummies.followed_by(Rows(weight, np.tile(y, lags), y))
    shrinkage = np.arange(1.0, lags + 1) ** -number(decay, "decay", positive=False)
    return Prior(
        mean=own[:, None] * np.eye(n, n * lags),
        spread=np.outer(shrinkage, 1 / scale).ravel(),
        intercept_root=1 / number(intercept_scale, "intercept_scale") if intercept else None,
        scatter=np.diag(scale**2),
        # The fewest with which Σ has a mean, which is then the scatter.
        degrees=n + 2,
        dummies=dummies,
    )


def _error_scales(values: np.ndarray, variables: Sequence[str]) -> np.ndarray:
    """Return the standard error of each variable's regression on its last value and a constant."""
    if len(values) < 4:
        raise ValueError(f"{len(values)} dates are too few to tell the errors' size. Pass `scale`.")
    past, present = (x - x.mean(axis=0) for x in (values[:-1], values[1:]))
    with np.errstate(all="ignore"):
        errors = present - past * (past * present).sum(axis=0) / (past**2).sum(axis=0)
    scales = np.sqrt((errors**2).sum(axis=0) / (len(errors) - 2))
    exact = ~(scales > _COLLINEAR * np.abs(values).max(axis=0))
    if exact.any():
        raise ValueError(
            f"The data are collinear: {np.array(variables)[exact].tolist()} follow exactly from "
            "their own last values, as a constant or a trend does. Drop them."
        )
    return scales


def check_rows(variables: Sequence[str], intercept: bool, is_flat: bool, rows: Rows) -> None:
    """Refuse collinear data, and under a flat prior data that leave the posterior improper."""
    n, k = len(variables), rows.regressors.shape[1]
    if is_flat and len(rows.targets) < k + intercept + n:
        lags = k // n
        raise ValueError(
            f"There are too few dates for a flat prior: {n} variables with {lags} lags need at "
            f"least {lags + k + intercept + n}, and the data have {lags + len(rows.targets)}. "
            "Take fewer lags or variables, or `prior='minnesota'`."
        )
    columns = np.hstack([rows.targets, rows.regressors]) if is_flat else rows.targets
    if len(columns) < columns.shape[1] + intercept:
        return
    lengths = np.linalg.norm(columns, axis=0)
    columns = (columns - intercept * columns.mean(axis=0)) / np.where(lengths > 0, lengths, 1)
    _, singular, right = np.linalg.svd(columns, full_matrices=False)
    if len(null := right[singular < _COLLINEAR]):
        involved = np.abs(null).reshape(-1, n).max(axis=0) > 1e-4
        raise ValueError(
            f"The data are collinear: a combination of {np.array(variables)[involved].tolist()}"
            f"{' and their lags' * is_flat} is {'constant' if intercept else 'zero'} at every "
            "date, so the errors have no covariance matrix of full rank. Drop one of them."
        )
