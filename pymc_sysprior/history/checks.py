"""Faults of a system and its data that hold for all parameter values, and so can be named early.

Each is found by running the filter at a few generic points. One that shows only at some points is
no error: the statistic is NaN there.
"""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior._compat.dependence import generic_values
from pymc_sysprior.history.kalman import Conditions, Counting, Filter, Outline
from pymc_sysprior.statistics.guards import finite


def _where_defined(subject: Filter, *tensors: TensorVariable) -> list[list[np.ndarray]]:
    """Return the tensors' values at the generic points at which the system and its start exist."""
    defined = pt.all([finite(x).all() for x in subject.matrices])
    points = generic_values([defined, *tensors], where=lambda x: bool(x[0]))
    return [values for _, *values in points]


def check_series(outline: Outline, values: np.ndarray) -> None:
    """Refuse a series that has no observation."""
    empty = np.isnan(values).all(axis=-2).reshape(-1, values.shape[-1]).any(axis=0)
    if names := [name for name, none in zip(outline.observed, empty, strict=True) if none]:
        raise ValueError(
            f"`data` has no observations of {names}. Check how the table was put together, or "
            "take those series out of the system's observed variables."
        )


def check_start(subject: Filter, values: np.ndarray, counted_from: int | None = None) -> None:
    """Refuse data that do not resolve the diffuse start, or leave nothing to count after it."""
    outline, resolving, points = subject.outline, np.zeros(values.shape, bool), []
    if subject.diffuse:
        joint = subject.joint(outline.rows, subject.data, outline.relevant)
        points = _where_defined(subject, *joint.resolution(Counting()))
    if points:
        loose = np.all([x.reshape(-1, x.shape[-1]).any(axis=0) for _, x in points], axis=0)
        resolving = np.all([x for x, _ in points], axis=0)
        if names := [name for name, stays in zip(outline.observed, loose, strict=False) if stays]:
            raise ValueError(
                "`data` has too few observations to resolve the start. The system has "
                f"{subject.matrices.directions.type.shape[-2]} unit roots, the data fix "
                f"{resolving.sum(axis=(-2, -1)).min()} of them, and so {names} stay diffuse. Add "
                "observations, at other dates or seasons, or pass `initial_mean` and `initial_cov`."
            )
    if counted_from is not None and (np.isnan(values) | resolving)[..., counted_from:, :].all():
        raise ValueError(
            "`data` has too few observations: all of them go to resolve the start or lie in the "
            "presample, and none is left to count. Add dates, or lower `presample`."
        )


def check_density(subject: Filter, log_densities: TensorVariable) -> None:
    """Refuse a singular likelihood."""
    points = _where_defined(subject, log_densities, subject.matrices.noise)
    if points and all(np.isnan(terms).any() for terms, _ in points):
        outline = subject.outline
        noisy = points[0][1][..., outline.rows, :].any(axis=-1)
        series, shocks, noises = len(outline.rows), len(outline.shocks), noisy.sum(axis=-1).min()
        cause = (
            f"it has more observed series ({series}) than shocks ({shocks}) and noises ({noises})"
            if series > shocks + noises
            else "some observation is fixed by the ones before it, as when too few of the shocks "
            "reach the observed series, or one series is a combination or a lag of others"
        )
        raise ValueError(
            f"The likelihood is singular: {cause}. Observe fewer series, or add shocks or "
            "observation noise."
        )


def check_history(subject: Filter) -> None:
    """Refuse data that no shocks can produce."""
    points = _where_defined(subject, subject.history().shocks)
    if points and all(np.isnan(shocks).any() for (shocks,) in points):
        outline = subject.outline
        raise ValueError(
            f"No values of the shocks {list(outline.shocks)} can produce the data on "
            f"{list(outline.observed)}: the system is singular, and the data break the relation "
            "that it implies. Observe fewer series, or add shocks or observation noise."
        )


def check_conditions(subject: Filter, dates: pd.Index, conditions: Conditions) -> None:
    """Refuse future values that no shocks can bring about, and name the first."""
    horizon, outline = len(dates), subject.outline
    shocks = subject.history(horizon, conditions).shocks
    points = _where_defined(subject, shocks, subject.history().shocks, conditions.values)
    points = [point for point in points if not np.isnan(point[1]).any()]
    if not points or not all(np.isnan(point[0]).any() for point in points):
        return
    values = points[0][2]
    stated = np.argwhere(~np.isnan(values))
    possible, impossible = 0, len(stated)
    while impossible - possible > 1:
        count, some = (possible + impossible) // 2, values.copy()
        some[tuple(stated[count:].T)] = np.nan
        trial = subject.history(horizon, conditions._replace(values=pt.constant(some))).shocks
        if all(np.isnan(x).any() for (x,) in _where_defined(subject, trial)):
            impossible = count
        else:
            possible = count
    date, column = stated[impossible - 1]
    raise ValueError(
        f"`conditions` are impossible: no shocks can bring {outline.variables[column]!r} to "
        f"{values[date, column]:g} at {labels.format_date(dates, date)}, because the data and the "
        "conditions before it already fix that value. Leave it free, or fix fewer variables than "
        "there are shocks that move them."
    )
