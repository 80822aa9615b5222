"""What a user assumes about history and the future: the keywords, and the record made of them."""

import contextlib
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior._compat.dependence import generic_values
from pymc_sysprior.history.kalman import Filter, Outline, stack, take, with_core
from pymc_sysprior.systems.inputs import as_tensor, positions_of

# Without a horizon, assumptions may lie up to so many dates after the data.
_FURTHEST = 200


class Keywords(NamedTuple):
    """The keywords as they were given. `forecast` and `log_likelihood` describe them."""

    initial_mean: Any = None
    initial_cov: Any = None
    shock_scale: Any = None
    exogenous: Any = None
    conditions: Any = None
    condition_sd: Any = None
    using: Any = None
    shocks: Any = None
    foreseen: Any = False
    lower: Any = None


class Table(NamedTuple):
    """Values ``(..., date, name)``, and the cells in which they are stated."""

    values: TensorVariable
    stated: np.ndarray

    def only(self, cells: np.ndarray) -> "Table":
        """Keep some cells, and put NaN in the others."""
        values = with_core(pt.switch(cells, self.values, np.float64(np.nan)), *self.stated.shape)
        return Table(values, self.stated & cells)


class Assumptions(NamedTuple):
    """All that is assumed beside the system and its data.

    Attributes
    ----------
    dates : pandas.Index
        Those of history, followed by the ``horizon`` dates of the forecast.
    conditions : Table
        For all dates.
    errors : mapping
        The standard deviation of the conditions' error, for each variable that has one.
    instruments : mapping
        For a variable, the shocks that bring about its future conditions and keep its floor.
    shocks, lower : Table
        For the dates of the forecast. ``shocks`` is zero where nothing is stated.
    foreseen : ndarray
        For each shock, whether its stated values and those as an instrument are known at once.
    """

    dates: pd.Index
    horizon: int
    conditions: Table
    errors: Mapping[int, TensorVariable]
    instruments: Mapping[int, tuple[int, ...]]
    shocks: Table
    lower: Table
    foreseen: np.ndarray

    @property
    def first(self) -> int:
        """The row at which the forecast starts."""
        return len(self.dates) - self.horizon

    @property
    def held(self) -> np.ndarray:
        """The conditions that instruments bring about. All others are information."""
        cells = np.zeros_like(self.conditions.stated)
        cells[self.first :, list(self.instruments)] = True
        return cells & self.conditions.stated

    @property
    def exact(self) -> np.ndarray:
        """For each variable, whether its conditions have no error."""
        return np.array([i not in self.errors for i in range(self.lower.stated.shape[1])])

    def deviations(self, variables: list[int]) -> TensorVariable:
        """Return the standard deviations of the errors of some variables, as a row."""
        zero = pt.constant(0.0, dtype="float64")
        return pt.stack([self.errors.get(i, zero) for i in variables])[None]

    def free(self) -> np.ndarray:
        """Return the dates of the forecast and the shocks that move to meet the conditions."""
        cells, held = np.zeros_like(self.shocks.stated), self.held[self.first :]
        for variable, shocks in self.instruments.items():
            cells[:, list(shocks)] |= held[:, [variable]]
        return cells


def read_paths(
    value: Any, dates: pd.Index, names: tuple[str, ...], what: str, first: int = 0,
    fill: float = np.nan,
) -> Table:  # fmt: skip
    """Lay out paths by name and date. Those without dates start at the row ``first``."""
    if value is None:
        values = np.full((len(dates), len(names)), fill)
        return Table(pt.constant(values), np.zeros(values.shape, bool))
    if not len(dates):
        raise ValueError(f"`{what}` is about the forecast, which needs a `horizon` of at least 1.")
    values = labels.lay_out(value, dates, names, what, first=first)
    points = [values]
    if isinstance(values, Variable):
        found = generic_values([values], where=lambda x: bool(np.isfinite(x[0]).any()))
        points = [x for (x,) in found]
    if any(np.isinf(x).any() for x in points):
        raise ValueError(f"`{what}` holds an infinite value. Use NaN for a value that is free.")
    stated = ~np.isnan(points).all(axis=0) if points else np.ones((len(dates), len(names)), bool)
    if fill == fill:
        values = labels.lay_out(value, dates, names, what, fill, first)
    return Table(with_core(pt.as_tensor_variable(values), *stated.shape), stated)


def _once(shocks: Any, names: tuple[str, ...]) -> Any:
    """Make a single number the path of one date, as it is for a shock in a scenario."""
    if isinstance(shocks, Mapping) or (
        isinstance(shocks, pd.Series) and shocks.index.isin(names).all()
    ):
        return {k: _once(x, ()) if k in names else x for k, x in shocks.items()}
    return (
        [shocks] if isinstance(shocks, numbers.Real) or getattr(shocks, "ndim", 1) == 0 else shocks
    )


def reach(outline: Outline, dates: pd.Index, given: Keywords) -> int:
    """Return the number of dates after the data about which something is assumed."""
    furthest, past = 0, len(dates)
    for what, names, first in (
        ("conditions", outline.variables, past),
        ("shocks", outline.shocks, past),
        ("lower", outline.variables, past),
        ("exogenous", outline.regressors, past),
        ("shock_scale", outline.shocks, 0),
    ):
        value = _once(given.shocks, names) if what == "shocks" else getattr(given, what)
        if value is None or not names:
            continue
        with contextlib.suppress(ValueError):
            read_paths(value, dates, names, what, first)
            continue
        ahead = dates.append(labels.extend(dates, _FURTHEST))
        rows = read_paths(value, ahead, names, what, first).stated[past:].any(axis=1)
        if rows[-1] and what == "conditions":
            raise ValueError(
                "A number in `conditions` holds at all future dates. Pass a `horizon`."
            )
        furthest = max(furthest, 1 if rows[-1] else int(np.flatnonzero(rows).max(initial=0)) + 1)
    return furthest


def on_dates(subject: Filter, dates: pd.Index, past: int, shift: int, given: Keywords) -> Filter:
    """Put the shocks' scale and the regressors on ``dates``, of which the first are ``past``.

    The filter's own rows count from ``shift`` dates earlier, and say nothing of the future.
    """
    outline, matrices = subject.outline, subject.matrices

    def moved(table: TensorVariable, fill: float) -> TensorVariable:
        (count, width), rows = table.type.shape[-2:], np.arange(len(dates)) + shift
        rows[(rows < 0) | (rows >= count) | (rows >= past + shift)] = count
        return take(stack([table, pt.constant(np.full((1, width), fill))]), rows, -2)

    scale = moved(matrices.scale, 1.0) if matrices.scale.type.shape[-2] else matrices.scale
    if given.shock_scale is not None:
        stated = _as_scale(given.shock_scale, dates, outline.shocks)
        is_ahead = stated.stated.any() and not stated.stated[:past].any()
        scale = scale * stated.values if is_ahead and scale.type.shape[-2] else stated.values
    subject = subject._replace(matrices=matrices._replace(scale=scale))
    if not outline.regressors:
        if given.exogenous is not None:
            raise ValueError("The system has no regressors for `exogenous`. `bvar` adds them.")
        return subject
    stated = read_paths(given.exogenous, dates, outline.regressors, "exogenous", past)
    values = pt.switch(stated.stated, stated.values, moved(matrices.regressors, np.nan))
    values = pt.switch(np.arange(len(dates))[:, None] > outline.origin, values, 0.0)
    for (known,) in generic_values([values]):
        for date, column in np.argwhere(np.isnan(known))[:1]:
            name = outline.regressors[column]
            raise ValueError(
                f"The regressor {name!r} has no value at {labels.format_date(dates, date)}. Pass "
                f"those for the forecast and for any new dates, as `exogenous={{{name!r}: 0}}`."
            )
    values = with_core(values, *stated.stated.shape)
    return subject._replace(matrices=subject.matrices._replace(regressors=values))


def _as_scale(value: Any, dates: pd.Index, shocks: tuple[str, ...]) -> Table:
    if not len(dates):
        raise ValueError("`shock_scale` needs data whose number of dates is known.")
    scale = labels.lay_out(value, dates, shocks, "shock_scale", fill=1.0)
    if not isinstance(scale, Variable):
        for date, shock in np.argwhere(~((scale >= 0) & (scale < np.inf)))[:1]:
            raise ValueError(
                "`shock_scale` multiplies standard deviations, so it must be finite and at least "
                f"0, but is {scale[date, shock]} for {shocks[shock]!r} at "
                f"{labels.format_date(dates, date)}."
            )
    return read_paths(value, dates, shocks, "shock_scale", fill=1.0)


def read_assumptions(subject: Filter, dates: pd.Index, past: int, given: Keywords) -> Assumptions:
    """Read the keywords for ``dates``, of which the first ``past`` are the data's."""
    outline = subject.outline
    conditions = read_paths(given.conditions, dates, outline.variables, "conditions", past)
    if outline.lags and conditions.stated[: outline.origin + 1].any():
        raise ValueError(
            f"An AR or VAR takes the data up to {labels.format_date(dates, outline.origin)} as "
            "given, so `conditions` must come later."
        )
    added = _once(given.shocks, outline.shocks)
    shocks = read_paths(added, dates[past:], outline.shocks, "shocks", fill=0.0)
    return assume(outline, subject.matrices, dates, given, conditions, shocks)


def assume(
    names: Any, dynamics: Any, dates: pd.Index, given: Keywords, conditions: Table, shocks: Table,
    what: str = "conditions",
) -> Assumptions:  # fmt: skip
    """Complete the record. ``names`` is a system or its outline, and ``what`` the keyword."""
    horizon, variables = len(shocks.stated), names.variables
    first, foreseen = len(dates) - horizon, np.zeros(len(names.all_shocks), bool)
    if isinstance(given.foreseen, bool | np.bool_):
        foreseen[:] = given.foreseen
    elif isinstance(given.foreseen, str | list | tuple) and (
        not isinstance(given.foreseen, str) or given.foreseen in names.shocks
    ):
        chosen = positions_of(given.foreseen, names.shocks, "shock") if given.foreseen else ()
        foreseen[list(chosen)] = True
    else:
        raise TypeError(
            f"`foreseen` must be True or False, or name some of the shocks {list(names.shocks)}; "
            f"got {given.foreseen!r}."
        )
    if foreseen.any() and not dynamics.carried.type.shape[-1]:
        raise ValueError(
            "An AR, VAR or state space has no expectations, so nothing can be foreseen in it. "
            "Write it with `from_equations`, or leave `foreseen` out."
        )
    lower = read_paths(given.lower, dates[first:], variables, "lower")
    errors = _errors(given.condition_sd, variables, conditions.stated.any(axis=0))
    floors, fixed = lower.stated.any(axis=0), conditions.stated[first:].any(axis=0)
    instruments = _instruments(names, given.using, fixed, floors, what)
    result = Assumptions(dates, horizon, conditions, errors, instruments, shocks, lower, foreseen)
    _check_count(names, result, what)
    both = conditions.stated[first:] & lower.stated & result.exact
    points = generic_values([conditions.values, lower.values]) if both.any() else []
    below = np.all([x[..., first:, :] < floor for x, floor in points], axis=0)
    for *_, date, variable in np.argwhere(both & below)[:1]:
        raise ValueError(
            f"`{what}` puts {variables[variable]!r} below its floor at "
            f"{labels.format_date(dates, first + date)}. Raise the one, or lower the other."
        )
    return result


def _errors(given: Any, names: tuple[str, ...], stated: np.ndarray) -> dict[int, TensorVariable]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(
            "`condition_sd` must map variables to the standard deviation of their conditions, as "
            f"in {{{names[stated.argmax()]!r}: 0.5}}; got {type(given).__name__}."
        )
    errors = {}
    for name, value in given.items():
        [variable], what = positions_of(name, names, "variable"), f"condition_sd[{name!r}]"
        sd = as_tensor(value, what)
        if sd.ndim or (isinstance(sd, Constant) and not 0 <= sd.data < np.inf):
            raise ValueError(f"`{what}` must be one finite number of at least 0, got {value!r}.")
        if not stated[variable]:
            raise ValueError(f"`{what}` is given, but `conditions` says nothing of {name!r}.")
        if not (isinstance(sd, Constant) and sd.data == 0):
            errors[variable] = sd
    return errors


def _instruments(
    names: Any, using: Any, fixed: np.ndarray, floors: np.ndarray, what: str
) -> dict[int, tuple[int, ...]]:
    """Return the shocks of each variable. In a scenario, every one that is held must have some."""
    variables = np.array(names.variables)
    wanted = np.flatnonzero(fixed | floors).tolist()
    needed = np.flatnonzero(floors | (fixed & (what == "hold"))).tolist()
    if using is None:
        if needed:
            raise ValueError(
                f"`{'lower' if floors.any() else what}` needs `using`: the shocks that bring it "
                f"about for {variables[needed].tolist()}, among {list(names.shocks)}."
            )
        return {}
    if not wanted and what != "hold":
        raise ValueError(
            "`using` names the shocks that bring about future `conditions` or keep `lower`, but "
            "nothing is held."
        )
    own = dict.fromkeys(wanted, using)
    if isinstance(using, Mapping):
        keys = positions_of(list(using), names.variables, "variable") if using else ()
        own = dict(zip(keys, using.values(), strict=True))
        if odd := sorted((set(own) - set(wanted)) | (set(needed) - set(own))):
            raise ValueError(
                f"`using` must name shocks for just the held variables, which have future `{what}` "
                f"or a floor: {variables[wanted].tolist()}. Check {variables[odd].tolist()}."
            )
    instruments = {i: positions_of(x, names.shocks, "shock") for i, x in own.items()}
    keepers = [j for i in np.flatnonzero(floors) for j in instruments[i]]
    if not len(keepers) == len(set(keepers)) == floors.sum():
        raise ValueError(
            f"The floor of each of {variables[floors].tolist()} is kept by one shock of its own, "
            f"but `using` names {[names.shocks[j] for j in keepers]}. Map each to its shock."
        )
    return instruments


def _check_count(names: Any, assumed: Assumptions, what: str) -> None:
    """Refuse fewer instruments than held values. A foreseen shock acts on all dates."""
    held, free = assumed.held[assumed.first :] & assumed.exact, assumed.free()
    ahead = bool(free[:, assumed.foreseen].any())
    for date in range(1 if ahead else assumed.horizon):
        values, shocks = (x if ahead else x[date : date + 1] for x in (held, free))
        if values.sum() > shocks.sum():
            where = f" at date {labels.format_date(assumed.dates, assumed.first + date)}"
            raise ValueError(
                f"`{what}` fixes {values.sum()} values{'' if ahead else where}, of "
                f"{np.array(names.variables)[values.any(axis=0)].tolist()}, but `using` frees only "
                f"{shocks.sum()}, of {np.array(names.all_shocks)[shocks.any(axis=0)].tolist()}. "
                "Name a shock for each held variable, or map just some variables to shocks."
            )
