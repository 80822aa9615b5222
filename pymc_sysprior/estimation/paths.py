"""Joint draws of the variables, states and shocks behind the data, and of their future."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from pymc_sysprior import labels
from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.draws import Draws, read_draws, read_point
from pymc_sysprior.draws.expressions import function_of
from pymc_sysprior.estimation.distribution import SystemRV
from pymc_sysprior.estimation.statistic import in_chunks
from pymc_sysprior.exceptions import ReliabilityWarning, warn
from pymc_sysprior.history import checks
from pymc_sysprior.history.assumptions import Assumptions, Keywords, on_dates, read_assumptions
from pymc_sysprior.history.data import shift_between
from pymc_sysprior.history.engine import project
from pymc_sysprior.history.kalman import Filter
from pymc_sysprior.history.problem import with_data
from pymc_sysprior.kernels.linalg import product
from pymc_sysprior.labels.dates import are_dates, read_dates
from pymc_sysprior.sampling.arguments import count, root_seed
from pymc_sysprior.statistics.arguments import as_horizon

# The last dimension of each array of the result.
_ENTRIES = {"variables": "variable", "signal": "variable", "states": "state", "shocks": "shock"}
# The number of paths at a single point, where no draws set it.
_PATHS = 1000


def sample_paths(
    idata: Any,
    name: str | None = None,
    *,
    horizon: int = 0,
    conditions: Any = None,
    condition_sd: Any = None,
    using: Any = None,
    shocks: Any = None,
    foreseen: Any = False,
    lower: Any = None,
    exogenous: Any = None,
    shock_scale: Any = None,
    group: str = "posterior",
    data: Any = None,
    draws: int | None = None,
    random_seed: Any = None,
    progressbar: bool | None = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Draw the variables, states and shocks over the sample and beyond it, once for each draw.

    Each path is a joint draw given the data, the assumptions and one draw of the parameters, so the
    paths' spread holds the uncertainty of the parameters, of the states and of future shocks. The
    assumptions do not change the parameters' draws. Values that instruments hold, and floors, hold
    on every path: foreseen shocks are planned again after each date's random surprises.

    Parameters
    ----------
    idata : InferenceData, DataTree, Mode or None
        None is for a calibrated system.
    name : str, optional
        That of the `likelihood`, if the model has several.
    horizon : int, default 0
        The number of dates after the data's last row.
    conditions, condition_sd, using, shocks, foreseen, lower, exogenous
        As for `forecast`.
    shock_scale : optional
        As for `forecast`. If it names only dates of the forecast, it goes on from the likelihood's.
        Otherwise it replaces that.
    group : str, default "posterior"
        With ``"prior"`` the parameters are the prior's, and the paths still fit the data.
    data : table or array, optional
        Revised data or any other window, with no new fit. Without dates they start where the
        model's do. Their forecast knows nothing of the likelihood's later ``shock_scale``.
    draws : int, optional
        The most draws to use, evenly spaced. By default all, and 1,000 at a single point.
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
        `structural_shocks`, and include those that the assumptions add or imply.
        ``paths["data"]`` holds the observations, and ``paths["assumed"]`` and ``paths["lower"]``
        any conditions and floors. The coordinate ``future`` is True after the last row. A level on
        which the data say nothing is NaN.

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
    shift = 0
    if data is not None:
        values, dates, shift = _other_data(data, subject, values, dates)
    given = Keywords(
        None, None, shock_scale, exogenous, conditions, condition_sd, using, shocks, foreseen, lower
    )
    subject, past = _moved(with_data(subject, values, dates), shift), len(dates)
    dates = dates.append(labels.extend(dates, horizon))
    subject = on_dates(subject, dates, past, shift, given)
    assumed = read_assumptions(subject, dates, past, given)
    if data is not None:
        checks.check_data(subject, values)
    checks.check_projection(subject, assumed)
    rng, limit = (
        np.random.default_rng(root_seed(random_seed)),
        count(_PATHS if draws is None else draws, "draws"),
    )
    source = read_point(idata, model, limit) or read_draws(idata, model, group).unweighted()
    source = source if draws is None else source.thin(limit)

    arrays = _draw(subject, assumed, source, rng, progressbar)
    _check_failures(arrays["shocks"], assumed)
    return _as_dataset(arrays, subject, values, source, batch, assumed)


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
) -> tuple[np.ndarray, pd.Index, int]:
    """Read data that stand in for the model's, and tell by how many dates they start later."""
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
    shift = shift_between(dates, own, "data")
    if shift and outline.stated_start:
        raise ValueError(
            "The likelihood's `initial_mean` or `initial_cov` is for its first date, so `data` "
            f"must start at {labels.format_date(dates, 0)}. To leave out rows, fill them with NaN."
        )
    if isinstance(own, pd.RangeIndex) and own.start == 0:
        own = dates.append(labels.extend(dates, max(len(own) - len(dates), 0)))[: len(own)]
    return values, own, shift


def _moved(subject: Filter, shift: int) -> Filter:
    """Let a trend in the observations go on from a later first date."""
    offset = subject.matrices.offset
    if offset.type.shape[-2] > 1:
        offset = product(pt.constant(np.array([[1.0, shift], [0, 1]])), offset)
    return subject._replace(matrices=subject.matrices._replace(offset=offset))


def _draw(
    subject: Filter,
    assumed: Assumptions,
    source: Draws,
    rng: np.random.Generator,
    progressbar: bool | None,
) -> dict[str, np.ndarray]:
    """Run the simulation smoother at every draw, with standard normals of its own."""
    examples: dict[Variable, np.ndarray] = {}

    def normals(rows: Any, columns: int) -> TensorVariable:
        tensor = pt.tensor(dtype="float64", shape=(*subject.data.type.shape[:-2], rows, columns))
        examples[tensor] = np.random.default_rng(0).standard_normal(tensor.type.shape)
        return tensor

    history, noise = project(subject, assumed, normals), subject.matrices.noise
    graphs: dict[str, TensorVariable] = {"variables": history.signal + history.noise}
    if noise.type.shape[-1]:
        graphs["signal"] = history.signal
    if subject.outline.states:
        graphs["states"] = history.states[..., : len(subject.outline.states)]
    graphs["shocks"] = history.shocks
    for key, table in (("assumed", assumed.conditions), ("lower", assumed.lower)):
        if not isinstance(table.values, Constant):
            graphs[key] = table.values
    function, parameters = function_of(
        list(graphs.values()), source.dataset, source.model, examples
    )

    def simulate(rows: np.ndarray) -> list[np.ndarray]:
        noises = (rng.standard_normal((len(rows), *x.shape)) for x in examples.values())
        return function(*(x[rows] for x in parameters), *noises)

    arrays = in_chunks(simulate, [np.arange(math.prod(source.shape))], "Paths", progressbar)
    return {k: x.reshape(source.shape + x.shape[1:]) for k, x in zip(graphs, arrays, strict=True)}


def _check_failures(shocks: np.ndarray, assumed: Assumptions) -> None:
    failed = np.isnan(shocks).reshape(*shocks.shape[:2], -1).any(axis=-1)
    cause = "the likelihood does not exist there"
    if not np.isnan(shocks[..., : assumed.first, :]).any():
        cause = "the shocks of `using` cannot bring the conditions about"
        if assumed.lower.stated.any():
            cause = "no spell at the floor of `lower` was found that the system can sustain"
    elif assumed.conditions.stated.any():
        cause += ", or no shocks can bring the conditions about"
    if failed.all():
        raise ValueError(f"None of the {failed.size} draws has a path: {cause}.")
    if failed.any():
        warn(
            f"The paths of {failed.sum()} of {failed.size} draws ({failed.mean():.1%}) are NaN: "
            f"{cause}.",
            ReliabilityWarning,
        )


def _as_dataset(
    arrays: dict[str, np.ndarray],
    subject: Filter,
    values: np.ndarray,
    source: Draws,
    batch: dict[str, Any],
    assumed: Assumptions,
) -> xr.Dataset:
    outline, dates, stated = subject.outline, assumed.dates, {}
    for key, table in (("assumed", assumed.conditions), ("lower", assumed.lower)):
        # What depends on parameters is shown as its mean over the draws.
        own = arrays.pop(key).mean(axis=(0, 1)) if key in arrays else table.values.data
        if table.stated.any():
            stated[key] = np.pad(own, [(len(dates) - len(own), 0), (0, 0)], constant_values=np.nan)
    data = np.full(arrays["variables"].shape[2:], np.nan)
    data[..., : assumed.first, outline.rows] = values
    # The smoother reproduces the data up to rounding, and they are known exactly.
    np.copyto(arrays["variables"], data, where=~np.isnan(data) & ~np.isnan(arrays["variables"]))
    names = {"variable": outline.variables, "state": outline.states, "shock": outline.shocks}
    coords: dict[str, Any] = {dim: source.dataset[dim].to_numpy() for dim in SAMPLE_DIMS}
    coords |= {dim: entries.to_numpy() for dim, entries in batch.items()}
    coords["time"] = labels.as_coordinate("time", dates)
    for dim in map(_ENTRIES.__getitem__, arrays):
        coords[dim] = labels.as_coordinate(dim, pd.Index(names[dim]), outline.long_names)
    result = {key: ((*SAMPLE_DIMS, *batch, "time", _ENTRIES[key]), x) for key, x in arrays.items()}
    result["data"] = ((*batch, "time", "variable"), data)
    result |= {key: (("time", "variable"), x) for key, x in stated.items()}
    ahead = np.arange(len(dates)) >= assumed.first
    return xr.Dataset(result, coords).assign_coords(future=("time", ahead))
