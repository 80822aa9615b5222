"""The paths that follow from a system, its data and a record of assumptions.

The smoother comes first. It takes the added shocks as known, and the conditions that are
information as observations. Instruments and floors then change the future alone. Where that would
move a future value that is information, the smallest further surprises keep it in place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_sysprior.history.assumptions import Assumptions
from pymc_sysprior.history.kalman import (
    Conditions,
    Dynamics,
    Filter,
    History,
    Normals,
    stack,
    take,
    with_core,
    zeros,
)
from pymc_sysprior.kernels.filter.diffuse import clean_product
from pymc_sysprior.kernels.filter.instruments import FLOOR, HELD, KEPT, diagonal_sums, plans
from pymc_sysprior.kernels.linalg import product, solve
from pymc_sysprior.kernels.responses import accumulate
from pymc_sysprior.statistics.arguments import MAX_VALUES
from pymc_sysprior.statistics.guards import NAN


class Change(NamedTuple):
    """What some shocks add over the forecast, and the part of them that is known at its start."""

    states: TensorVariable
    shocks: TensorVariable
    announced: TensorVariable


def project(
    subject: Filter, assumed: Assumptions, normals: Normals | None = None, causal: bool = False
) -> History:
    """Return history and the forecast: their mean, or with ``normals`` a draw.

    If ``causal``, each date is given only what is known by then.
    """
    horizon, dynamics, added = assumed.horizon, subject.dynamics, assumed.shocks
    forcing = pushes(dynamics, added.values, assumed.foreseen) if added.stated.any() else None
    information = _information(assumed)
    paths = subject.history(horizon, information, forcing, normals, causal)
    drawn, announced = paths.shocks, None

    def ahead(path: TensorVariable) -> TensorVariable:
        return with_core(path[..., -horizon:, :], horizon, path.type.shape[-1])

    def plus(path: TensorVariable, future: TensorVariable) -> TensorVariable:
        return with_core(path + subject.by_date(future, horizon, 0.0), *path.type.shape[-2:])

    if forcing is not None:
        paths = paths._replace(shocks=plus(paths.shocks, added.values))
        announced = added.values * assumed.foreseen
    if not (assumed.held.any() or assumed.lower.stated.any()):
        return paths._replace(announced=announced)

    base, surprises = ahead(paths.signal + paths.noise), None
    if normals is not None:
        if (assumed.conditions.stated & ~assumed.held)[assumed.first :].any():
            drawn = drawn - subject.history(horizon, information, forcing).shocks
        surprises = ahead(drawn), ahead(paths.noise)
    scale = subject.matrices.scale
    scale = ahead(scale) if scale.type.shape[-2] else None
    change = steer(dynamics, assumed, base, scale, surprises, normals)
    signal = plus(paths.signal, product(change.states, dynamics.design.mT))
    if assumed.lower.stated.any():
        signal = at_least(signal, subject.by_date(floors(assumed), horizon, np.nan) - paths.noise)
    return History(
        signal, paths.noise, plus(paths.states, change.states), plus(paths.shocks, change.shocks),
        change.announced if announced is None else announced + change.announced,
    )  # fmt: skip


def departure(dynamics: Dynamics, assumed: Assumptions) -> TensorVariable:
    """Return what the assumptions add to the variables, where there are no data."""
    forcing = pushes(dynamics, assumed.shocks.values, assumed.foreseen)
    path = product(accumulate(dynamics.transition, forcing, assumed.horizon), dynamics.design.mT)
    if assumed.held.any() or assumed.lower.stated.any():
        path = path + product(steer(dynamics, assumed, path).states, dynamics.design.mT)
    return at_least(path, floors(assumed)) if assumed.lower.stated.any() else path


def pushes(
    dynamics: Dynamics, shocks: TensorVariable, foreseen: np.ndarray, dates: int | None = None
) -> TensorVariable:
    """Return what shocks add to the state at each date. They may be several paths of ``dates``."""
    forcing = product(shocks * ~foreseen, dynamics.impact.mT)
    if not foreseen.any():
        return forcing
    known, dates = product(shocks * foreseen, dynamics.news.mT), dates or shocks.type.shape[-2]
    known = accumulate(dynamics.carried, known, dates, backwards=True)
    return forcing + take(known, range(forcing.type.shape[-1]), -1)


def floors(assumed: Assumptions) -> TensorVariable:
    """Return the floors, with NaN where there is none or a condition fixes the variable."""
    return assumed.lower.only(~(assumed.held[assumed.first :] & assumed.exact)).values


def at_least(path: TensorVariable, floor: TensorVariable) -> TensorVariable:
    """Keep rounding from leaving a path just below the floor at which it is held."""
    return with_core(pt.switch(path < floor, floor, path), *path.type.shape[-2:])


def _information(assumed: Assumptions) -> Conditions | None:
    table = assumed.conditions.only(~assumed.held) if assumed.held.any() else assumed.conditions
    # Data that are replaced later may state conditions for other variables.
    is_open = any(isinstance(x, SharedVariable) for x in ancestors([table.values]))
    columns = np.flatnonzero(table.stated.any(axis=0) | is_open).tolist()
    if not columns:
        return None
    errors = assumed.deviations(columns) if set(columns) & set(assumed.errors) else None
    return Conditions(take(table.values, columns, -1), tuple(columns), errors)


def _powers(matrix: TensorVariable, rows: TensorVariable, dates: int) -> TensorVariable:
    """Return the rows times each power of the transposed matrix, one power after another."""
    count = rows.type.shape[-2]
    starts = product(pt.constant(np.kron(np.eye(count), np.eye(dates, 1))), rows)
    order = np.arange(count * dates).reshape(count, dates).T.ravel()
    return take(accumulate(matrix, starts, dates), order, -2)


def _row(table: TensorVariable, dates: int, columns: Sequence[int]) -> TensorVariable:
    """List some columns of a table's first rows, date by date, in one row."""
    cells = np.repeat(np.arange(dates), len(columns)), np.tile(columns, dates)
    return with_core(table[(..., *cells)][..., None, :], 1, len(cells[0]))


class _Grid(NamedTuple):
    """The cells and tools of `kernels.filter.instruments`.

    A variable is listed once for its conditions, and again for a floor. A shock is listed once as
    a surprise, and again as foreseen. ``free`` marks the tools that bring about the held cells.
    """

    variables: list[int]
    kinds: np.ndarray
    shocks: list[int]
    known: np.ndarray
    free: np.ndarray
    keepers: dict[int, int]

    @classmethod
    def of(cls, assumed: Assumptions, looks_ahead: bool) -> "_Grid":
        stated, held = (x[assumed.first :] for x in (assumed.conditions.stated, assumed.held))
        lower, free = assumed.lower.stated & ~(held & assumed.exact), assumed.free()
        fixed, floored = (
            np.flatnonzero(x.any(axis=0)).tolist() for x in (stated, assumed.lower[1])
        )
        kinds = np.hstack(
            [np.where(held, HELD, KEPT * stated)[:, fixed], FLOOR * lower[:, floored]]
        )
        kinds = kinds[: np.flatnonzero(kinds.any(axis=1))[-1] + 1]
        own = [(j, bool(assumed.foreseen[j])) for j in np.flatnonzero(free.any(axis=0))]
        keeping = [(assumed.instruments[i][0], looks_ahead) for i in floored]
        others = [(j, False) for j in range(free.shape[1])] * bool((kinds == KEPT).any())
        tools = list(dict.fromkeys([*own, *keeping, *others]))
        shocks, known = np.array(tools, int).T
        keepers = {len(fixed) + i: tools.index(x) for i, x in enumerate(keeping)}
        free = free[: len(kinds), shocks] & [x in own for x in tools]
        return cls(fixed + floored, kinds, shocks.tolist(), known.astype(bool), free, keepers)


def steer(
    dynamics: Dynamics,
    assumed: Assumptions,
    base: TensorVariable,
    scale: TensorVariable | None = None,
    surprises: tuple[TensorVariable, TensorVariable] | None = None,
    normals: Normals | None = None,
) -> Change:
    """Return the change by which instruments bring the forecast ``base`` in line.

    For a draw, ``surprises`` are the shocks and the noise that nobody knows of before their date.
    """
    grid = _Grid.of(assumed, bool(dynamics.carried.type.shape[-1]))
    (dates, width), count, horizon = grid.kinds.shape, len(grid.shocks), assumed.horizon
    if (size := 3 * dates**2 * width * count) > MAX_VALUES:
        raise ValueError(
            f"The instruments take {size:,} values for each system; the limit is {MAX_VALUES:,}. "
            "Hold values for fewer dates."
        )
    # A shock that is foreseen d dates ahead adds JᵈR to the state, and t dates later ZTᵗ of that.
    views = _powers(dynamics.transition.mT, take(dynamics.design, grid.variables, -2), dates)
    leads = stack(
        [
            take(dynamics.impact, grid.shocks, -1).mT,
            zeros((dates - 1) * count, views.type.shape[-1]),
        ]
    )
    if grid.known.any():
        early = _powers(dynamics.carried, take(dynamics.news, grid.shocks, -1).mT, dates)
        early = take(early, range(views.type.shape[-1]), -1)
        leads = pt.switch(np.tile(grid.known, dates)[:, None], early, leads)
    effects = diagonal_sums(clean_product(views, leads.mT), width, count)

    is_floor = np.tile(np.arange(width) >= width - len(grid.keepers), dates)
    future = assumed.conditions.values[..., assumed.first :, :]
    targets = (_row(x, dates, grid.variables) for x in (assumed.lower.values, future))
    gaps = pt.switch(is_floor, *targets) - _row(base, dates, grid.variables)
    deviations = pt.tile(assumed.deviations(grid.variables), (1, dates)) * ~is_floor
    deviations = with_core(deviations, 1, dates * width)
    if normals is not None and set(assumed.errors) & set(assumed.instruments):
        gaps = gaps + deviations * normals(1, dates * width)
    if assumed.first and not isinstance(assumed.conditions.values, Constant):
        # The cells were chosen for the conditions as they were, and do not fit others.
        moved = pt.eq(pt.isnan(future), assumed.conditions.stated[assumed.first :]).any()
        gaps = pt.switch(moved, NAN, gaps)
    news = zeros(1, dates * width)
    if surprises is not None and grid.known.any():
        news = product(product(surprises[0], dynamics.impact.mT), views.mT)
        noise = product(
            take(surprises[1], grid.variables, -1), pt.constant(np.eye(width, dates * width))
        )
        news = take(news + noise, range(dates), -2)
    weights = np.ones((1, dates * count)) if scale is None else _row(scale, dates, grid.shocks) ** 2
    fixed, links = _aims(grid, assumed, effects, weights, deviations**2)
    sizes = plans(effects, fixed, links, deviations**2, gaps, news, kinds=grid.kinds)

    sizes = product(pt.constant(np.eye(horizon, dates)), sizes)
    chosen = np.eye(len(assumed.foreseen))[grid.shocks]
    now = take(sizes, range(count), -1)
    return Change(
        accumulate(dynamics.transition, product(sizes, leads), horizon),
        product(now, pt.constant(chosen)),
        product(now, pt.constant(chosen * grid.known[:, None])),
    )


def _aims(
    grid: _Grid, assumed: Assumptions, effects: TensorVariable, weights: TensorVariable,
    variances: TensorVariable,
) -> tuple[TensorVariable, TensorVariable]:  # fmt: skip
    """Return the kernel's ``fixed`` and ``links``. ``weights`` are the variances of the tools."""
    (dates, width), count, kinds = grid.kinds.shape, len(grid.shocks), grid.kinds.ravel()
    held, kept = np.flatnonzero(kinds == HELD), np.flatnonzero(kinds == KEPT)
    known, free = np.tile(grid.known, dates), grid.free.ravel()
    pairs, links = np.zeros((2, dates * width, dates * count))
    is_exact = not set(assumed.errors) & {grid.variables[i % width] for i in held}
    if is_exact and np.array_equal((grid.kinds == HELD).sum(axis=1), grid.free.sum(axis=1)):
        pairs[held, np.flatnonzero(free)] = 1
    else:
        # The sum of squares is least. A surprise serves only its own date.
        links[held] = free & (known | (held[:, None] // width == np.arange(dates * count) // count))
    fixed, linked = pt.constant(pairs), pt.as_tensor_variable(links * weights)
    if len(kept):
        aims = take(effects, kept, -2)
        if len(held):
            # What a surprise does to a kept cell includes the instruments' answer to it.
            own, answer = take(effects, held, -2), take(fixed + linked * effects, held, -2)
            square = product(answer, own.mT) + np.eye(len(held)) * take(variances, held, -1)
            shares = solve(square, product(answer, aims.mT))
            shares = stack([pt.constant(np.eye(len(kept))), -shares])
            aims = clean_product(shares.mT, stack([aims, own]))
        places = pt.constant((np.arange(len(kinds))[:, None] == kept).astype(float))
        fixed = fixed + product(places, aims * ~known * weights)
    for column, tool in grid.keepers.items():
        cells = np.kron(np.eye(dates), np.outer(np.eye(width)[column], np.eye(count)[tool]))
        fixed = fixed + cells * pt.sign(effects[..., column, tool])[..., None, None]
    return with_core(fixed, *pairs.shape), with_core(linked, *pairs.shape)
