"""Joint draws of the variables, states and shocks behind the data, and of their future."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.draws import Draws, read_draws
from pymc_sysprior.draws.expressions import function_of
from pymc_sysprior.estimation.distribution import SystemRV
from pymc_sysprior.estimation.statistic import in_chunks
from pymc_sysprior.exceptions import ReliabilityWarning, warn
from pymc_sysprior.history import checks
from pymc_sysprior.history.kalman import Conditions, Filter
from pymc_sysprior.history.problem import as_conditions
from pymc_sysprior.labels.calendars import as_periods
from pymc_sysprior.labels.dates import are_dates, read_dates
from pymc_sysprior.sampling.arguments import count, root_seed
from pymc_sysprior.statistics.arguments import as_horizon

# The last dimension of each array of the result.
_ENTRIES = {"variables": "variable", "signal": "variable", "states": "state", "shocks": "shock"}


def sample_paths(
    idata: Any,
    name: str | None = None,
    *,
    horizon: int = 0,
    conditions: Any = None,
    group: str = "posterior",
    data: Any = None,
    draws: int | None = None,
    random_seed: Any = None,
    progressbar: bool | None = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Draw the variables, states and shocks over the sample and beyond it, once for each draw.

    Each path is a joint draw given the data, the conditions and one draw of the parameters, so the
    paths' spread holds the uncertainty of the parameters, of the states and of future shocks. The
    conditions do not change the parameters' draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
    name : str, optional
        That of the `likelihood`, if the model has several.
    horizon : int, default 0
        The number of dates after the data's last row.
    conditions : mapping, table or array, optional
        Future values of some variables, as in `forecast`.
    group : str, default "posterior"
        With ``"prior"`` the parameters are the prior's, and the paths still fit the data.
    data : table or array, optional
        Revised or longer data in place of the model's, with no new fit. They start at the same
        date.
    draws : int, optional
        The most draws to use, evenly spaced. By default all.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, optional
        By default, progress is shown only once a run is long.
    model : pm.Model, optional
        By default, the model in context.

    Returns
    -------
    xarray.Dataset
        ``paths["variables"]``, ``paths["states"]`` and ``paths["shocks"]`` have the dimensions
        ``chain``, ``draw``, ``time``, and ``variable``, ``state`` or ``shock``. An AR, ARMA or VAR
        has no named states. The variables equal the data where there are any; if the system has
        observation noise, ``paths["signal"]`` is the variables without it. Shocks are as in
        `structural_shocks`. ``paths["data"]`` holds the observations, and the coordinate
        ``future`` is True after the last row. A level on which the data say nothing is NaN.

    Raises
    ------
    ValueError
        If no shocks can bring the conditions about.

    See Also
    --------
    plot_paths : A fan chart of the result.
    smoothed, forecast : The means at given parameters, which can take priors.

    References
    ----------
    Durbin and Koopman (2002), A simple and efficient simulation smoother for state space time
    series analysis, Biometrika 89.

    Examples
    --------
    >>> with pm.Model():
    ...     walk = sysprior.StateSpace([[1.0]], [[pm.HalfNormal("sd")]], variables=["level"])
    ...     _ = sysprior.likelihood("y", walk, [1.0, np.nan, 3.0])
    ...     idata = sysprior.sample_prior_predictive(50, random_seed=1)
    ...     paths = sysprior.sample_paths(idata, horizon=2, group="prior", random_seed=1)
    >>> dict(paths["variables"].sel(variable="level").sizes)
    {'chain': 1, 'draw': 50, 'time': 5}
    """
    model = current_model(model, "sample_paths")
    subject, values, batch, dates = _held(_find_likelihood(model, name), model)
    horizon = as_horizon(subject.outline, horizon)  # type: ignore[arg-type]
    if data is not None:
        values, dates = _other_data(data, subject, values, dates)
    subject = subject._replace(data=pt.constant(values))
    if data is not None:
        checks.check_series(subject.outline, values)
        checks.check_start(subject, values)
    future = labels.extend(dates, horizon)
    fixed = as_conditions(conditions, future, subject.outline.variables)
    if fixed is not None:
        checks.check_conditions(subject, future, fixed)
    rng = np.random.default_rng(root_seed(random_seed))
    source = read_draws(idata, model, group).unweighted()
    source = source if draws is None else source.thin(count(draws, "draws"))

    arrays = _draw(subject, horizon, fixed, source, rng, progressbar)
    _check_failures(arrays["shocks"], fixed is not None)
    return _as_dataset(arrays, subject, values, source, batch, dates, future)


def _find_likelihood(model: pm.Model, name: Any) -> Variable:
    known = {x.name: x for x in model.observed_RVs if isinstance(x.owner.op, SystemRV)}
    if not known:
        raise ValueError(
            "`sample_paths` needs a model whose data were added with `sysprior.likelihood`, and "
            "this one has none."
        )
    if name is None and len(known) == 1:
        return known.popitem()[1]
    if not isinstance(name, str) or name not in known:
        raise ValueError(
            f"`name` must be that of one of the model's likelihoods, {list(known)}; got {name!r}."
        )
    return known[name]


def _held(rv: Variable, model: pm.Model) -> tuple[Filter, np.ndarray, dict[str, Any], pd.Index]:
    """Return the system, the data as they are now, the labels of their batch, and their dates."""
    subject = rv.owner.op.filter(rv.owner.inputs, model.rvs_to_values[rv])
    [values] = evaluate([subject.data])
    dims, axes = model.named_vars_to_dims.get(rv.name) or [None] * values.ndim, {}
    for position, (dim, length) in enumerate(zip(dims, values.shape[:-1], strict=False)):
        entries = model.coords.get(dim) or ()
        known = pd.Index(entries) if len(entries) == length else pd.RangeIndex(length)
        axes[dim or f"{rv.name}_dim_{position}"] = known
    dates = axes.popitem()[1]
    if dates.dtype.kind not in "iu":
        dates = read_dates(dates, "coords") if are_dates(dates) else pd.RangeIndex(len(dates))
    return subject, values, axes, labels.with_calendar(dates, rv.owner.op.settings.calendar)


def _other_data(
    data: Any, subject: Filter, old: np.ndarray, dates: pd.Index
) -> tuple[np.ndarray, pd.Index]:
    """Read data that stand in for the model's."""
    outline = subject.outline
    unobserved = tuple(x for x in outline.variables if x not in outline.observed)
    axis = labels.Axis("variable", outline.observed, excluded=unobserved, related=outline.states)
    table = labels.read_table(data, axis, like=dates)
    values, own = table.values, table.dates
    if values.shape[:-2] != old.shape[:-2]:
        raise ValueError(
            f"`data` needs the shape {(*old.shape[:-2], 'time', old.shape[-1])}, but has "
            f"{values.shape}."
        )
    undated = [isinstance(x, pd.RangeIndex) and x.start == 0 for x in (own, dates)]
    pairs = zip(as_periods(own), as_periods(dates), strict=False)
    if not any(undated) and any(x != y for x, y in pairs):
        raise ValueError(
            f"`data` must start at {labels.format_date(dates, 0)} and have the frequency of the "
            f"model's data, but its first dates are {[str(x) for x in own[:2]]}."
        )
    if undated[0]:
        own = dates.append(labels.extend(dates, max(len(own) - len(dates), 0)))[: len(own)]
    first_lags = values[..., outline.blank : outline.blank + outline.lags, :]
    if first_lags.shape[-2] < outline.lags or np.isnan(first_lags).any():
        raise ValueError(
            f"An AR or VAR conditions on its first {outline.lags} dates, but `data` has missing "
            "values there."
        )
    return values, own


def _draw(
    subject: Filter,
    horizon: int,
    conditions: Conditions | None,
    source: Draws,
    rng: np.random.Generator,
    progressbar: bool | None,
) -> dict[str, np.ndarray]:
    """Run the simulation smoother at every draw, with one row of standard normals for each."""
    batch = subject.data.type.shape[:-2]
    shapes = [(*batch, *shape[-2:]) for shape in subject.normal_shapes(horizon)]
    sizes = [math.prod(shape) for shape in shapes]
    row = pt.tensor(dtype="float64", shape=(sum(sizes),))
    normals = row[: sizes[0]].reshape(shapes[0]), row[sizes[0] :].reshape(shapes[1])
    history, noise = subject.history(horizon, conditions, normals), subject.matrices.noise
    graphs: dict[str, TensorVariable] = {"variables": history.signal + history.noise}
    if noise.type.shape[-1]:
        graphs["signal"] = history.signal
    if subject.outline.states:
        graphs["states"] = history.states[..., : len(subject.outline.states)]
    graphs["shocks"] = history.shocks
    example = np.random.default_rng(0).standard_normal(sum(sizes))
    function, parameters = function_of(
        list(graphs.values()), source.dataset, source.model, {row: example}
    )

    def simulate(rows: np.ndarray) -> list[np.ndarray]:
        return function(
            *(x[rows] for x in parameters), rng.standard_normal((len(rows), sum(sizes)))
        )

    arrays = in_chunks(simulate, [np.arange(math.prod(source.shape))], "Paths", progressbar)
    return {k: x.reshape(source.shape + x.shape[1:]) for k, x in zip(graphs, arrays, strict=True)}


def _check_failures(shocks: np.ndarray, conditioned: bool) -> None:
    failed = np.isnan(shocks).reshape(*shocks.shape[:2], -1).any(axis=-1)
    cause = "the likelihood does not exist there" + (
        ", or no shocks can bring the conditions about" if conditioned else ""
    )
    if failed.all():
        raise ValueError(f"None of the {failed.size} draws has a path: {cause}.")
    if failed.any():
        warn(
            f"The paths of {failed.sum()} of {failed.size} draws are NaN: {cause}.",
            ReliabilityWarning,
        )


def _as_dataset(
    arrays: dict[str, np.ndarray],
    subject: Filter,
    values: np.ndarray,
    source: Draws,
    batch: dict[str, Any],
    dates: pd.Index,
    future: pd.Index,
) -> xr.Dataset:
    outline = subject.outline
    data = np.full(arrays["variables"].shape[2:], np.nan)
    data[..., : len(dates), outline.rows] = values
    # The smoother reproduces the data up to rounding, and they are known exactly.
    np.copyto(arrays["variables"], data, where=~np.isnan(data) & ~np.isnan(arrays["variables"]))
    names = {"variable": outline.variables, "state": outline.states, "shock": outline.shocks}
    coords: dict[str, Any] = {dim: source.dataset[dim].to_numpy() for dim in SAMPLE_DIMS}
    coords |= {dim: entries.to_numpy() for dim, entries in batch.items()}
    coords["time"] = labels.as_coordinate("time", dates.append(future))
    coords |= {_ENTRIES[key]: np.array(names[_ENTRIES[key]]) for key in arrays}
    result = {key: ((*SAMPLE_DIMS, *batch, "time", _ENTRIES[key]), x) for key, x in arrays.items()}
    result["data"] = ((*batch, "time", "variable"), data)
    ahead = np.arange(len(dates) + len(future)) >= len(dates)
    return xr.Dataset(result, coords).assign_coords(future=("time", ahead))
