"""Faults of a system and its data that hold for all parameter values, and so can be named early.

Each is found by running the filter at a few generic points. One that shows only at some points is
no error: the statistic is NaN there.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior._compat.dependence import generic_values
from pymc_sysprior.history.assumptions import Assumptions, Table
from pymc_sysprior.history.engine import project
from pymc_sysprior.history.kalman import Counting, Dynamics, Filter, Outline
from pymc_sysprior.kernels.filter.diffuse import clean_product
from pymc_sysprior.statistics.guards import finite


def _where_defined(
    matrices: Sequence[TensorVariable], *tensors: TensorVariable
) -> list[list[np.ndarray]]:
    """Return the tensors' values at the generic points at which the system and its start exist."""
    defined = pt.all([finite(x).all() for x in matrices])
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
        points = _where_defined(subject.matrices, *joint.resolution(Counting()))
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
    points = _where_defined(subject.matrices, log_densities, subject.matrices.noise)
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


def check_data(subject: Filter, values: np.ndarray) -> None:
    """Refuse data that give no history, as when no shocks can produce them."""
    check_series(outline := subject.outline, values)
    check_start(subject, values)
    points = _where_defined(subject.matrices, subject.history().shocks)
    if points and all(np.isnan(shocks).any() for (shocks,) in points):
        raise ValueError(
            f"No values of the shocks {list(outline.shocks)} can produce the data on "
            f"{list(outline.observed)}: the system is singular, and the data break the relation "
            "that it implies. Observe fewer series, or add shocks or observation noise."
        )


def check_projection(subject: Filter, assumed: Assumptions) -> None:
    """Refuse assumptions that cannot be met on top of the data."""
    names, plain = subject.outline, subject.history().shocks
    check_assumptions(names, subject.dynamics, assumed, lambda x: project(subject, x).shocks, plain)


def check_assumptions(
    names: Any, dynamics: Dynamics, assumed: Assumptions,
    run: Callable[[Assumptions], TensorVariable], *needed: TensorVariable,
) -> None:  # fmt: skip
    """Refuse an idle instrument, and name the first condition that cannot be brought about.

    ``names`` is a system or its outline. ``run`` returns a path, which exists where ``needed`` do.
    """
    conditions, matrices = assumed.conditions, [*dynamics, *needed]
    if assumed.instruments:
        _check_instruments(names, dynamics, assumed)
    # A floor may have no solution at one point and several at another, so it is left out.
    lower = Table(assumed.lower.values, np.zeros_like(assumed.lower.stated))

    def fails(table: Table) -> bool:
        points = _where_defined(matrices, run(assumed._replace(conditions=table, lower=lower)))
        return bool(points) and all(np.isnan(x).any(axis=(-2, -1)).all() for (x,) in points)

    if not conditions.stated.any() or not fails(conditions):
        return
    order = np.cumsum(conditions.stated).reshape(conditions.stated.shape)
    possible, impossible = 0, order.max()
    while impossible - possible > 1:
        count = (possible + impossible) // 2
        possible, impossible = (
            (possible, count) if fails(conditions.only(order <= count)) else (count, impossible)
        )
    date, column = np.argwhere(conditions.stated)[impossible - 1]
    name, at = names.variables[column], labels.format_date(assumed.dates, date)
    if assumed.held[date, column]:
        raise ValueError(
            f"The shocks {[names.shocks[j] for j in assumed.instruments[column]]} of `using` "
            f"cannot move {name!r} at {at}: it responds to them only later or never, the other "
            "held values already fix it, or the data say nothing of its level. Name another "
            "shock, or leave that value free."
        )
    value = _where_defined(matrices, conditions.values)[0][0][date, column]
    raise ValueError(
        f"`conditions` are impossible: no shocks can bring {name!r} to {value:g} at {at}, because "
        "the data and the conditions before it already fix that value. Leave it free or blank the "
        "data there, or fix fewer variables than there are shocks that move them."
    )


def _check_instruments(names: Any, dynamics: Dynamics, assumed: Assumptions) -> None:
    moves = dynamics.news if dynamics.news.type.shape[-1] else dynamics.impact
    points = _where_defined(dynamics, moves, clean_product(dynamics.design, dynamics.impact))
    for variable, shocks in assumed.instruments.items() if points else ():
        name = names.variables[variable]
        for j in shocks:
            if not any(x[..., j].any() for x, _ in points):
                raise ValueError(
                    f"The size of the shock {names.shocks[j]!r} is zero, so it cannot be the "
                    f"instrument for {name!r} in `using`. Give it a standard deviation; "
                    "`shock_scale` can still switch it off as a random shock."
                )
        if assumed.lower.stated[:, variable].any() and not any(
            x[..., variable, shocks[0]].any() for _, x in points
        ):
            raise ValueError(
                f"The shock {names.shocks[shocks[0]]!r} cannot move {name!r} within a date, so it "
                "cannot keep its floor. In `using`, name the shock of that variable's own equation."
            )
