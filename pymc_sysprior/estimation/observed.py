"""Adding a system's data to a model, as an observed variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_sysprior import labels
from pymc_sysprior._compat.models import current_model
from pymc_sysprior.estimation.distribution import system_rv
from pymc_sysprior.estimation.files import file_data
from pymc_sysprior.exceptions import InputWarning, warn
from pymc_sysprior.history.assumptions import Keywords
from pymc_sysprior.history.checks import check_series
from pymc_sysprior.history.likelihood import checked_likelihood
from pymc_sysprior.history.problem import Problem
from pymc_sysprior.priors.operands import check_name, check_variables, fixed_value
from pymc_sysprior.priors.potentials import POTENTIAL_SUFFIX, potential
from pymc_sysprior.priors.selection import CONDITION_SUFFIX
from pymc_sysprior.statistics.stationarity import has_no_explosive_root
from pymc_sysprior.systems.base import System

DATA_SUFFIX = "_data"
# A presample of 0 that can be told from one which the user has passed.
_NOT_GIVEN = type("NotGiven", (int,), {})(0)


class Observations(TensorSharedVariable):
    """A data container that, unlike ``pm.Data``, takes missing values, and checks new data."""

    def set_value(self, new_value: Any, borrow: bool = False) -> None:
        # PyMC masks every NaN on the way here.
        values = np.ma.filled(np.ma.array(new_value, dtype=float), np.nan)
        outline = self.tag.outline
        table = values[..., None] if self.tag.vector else values
        if table.shape[-1] != len(outline.observed) or np.isinf(table).any():
            raise ValueError(
                f"{self.name!r} needs a column for each of {list(outline.observed)}, in that "
                f"order, of finite numbers or NaN. The new values have shape {values.shape}."
            )
        check_series(outline, table)
        missing, first = np.isnan(table), outline.blank + outline.lags
        later = missing[..., outline.blank : None if outline.complete else first, :]
        if later.any() or not missing[..., : outline.blank, :].all() or table.shape[-2] <= first:
            raise ValueError(
                f"The new values of {self.name!r} are missing at other dates than an AR or VAR "
                "was built for, or are too few for its lags. Build the model again with them."
            )
        if outline.regressors and values.shape != self.get_value().shape:
            raise ValueError(
                f"The regressors {list(outline.regressors)} have values for the first table's "
                f"dates alone, so {self.name!r} must keep them. Build the model again with both."
            )
        if self.tag.columns:
            warn(
                f"`pm.set_data` drops labels, so the columns of {self.name!r} are read as "
                f"{list(outline.observed)}. The first table had them as {self.tag.columns}. Pass "
                f"`table[{list(outline.observed)}]`, here and to `likelihood`.",
                InputWarning,
            )
        super().set_value(values, borrow=True)


def likelihood(
    name: str,
    system: System,
    data: Any = None,
    *,
    presample: int = _NOT_GIVEN,
    initial_mean: Any = None,
    initial_cov: Any = None,
    shock_scale: Any = None,
    dims: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> TensorVariable:
    """Add the data to the model, as an observed variable with the density of `log_likelihood`.

    ArviZ gets a log likelihood for each date. Missing values add no parameters. A predictive draw
    fills them in, and keeps the observations that the likelihood conditions on: the first lags, the
    presample and those that resolve a diffuse start.

    Where the likelihood does not exist, for want of a unique stable solution or of a stationary
    start, the prior is zero. That condition is added as the system prior ``<name>_exists``, so that
    prior draws respect it and the evidence divides its mass out.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    system, data, presample, initial_mean, initial_cov, shock_scale
        As for `log_likelihood`. Unless ``data`` is a ``pm.Data``, it goes into the container
        ``<name>_data``, for ``pm.set_data``. That reads columns in the order of the observed
        variables. Without ``data``, a system of `from_dynare` takes its file's ``datafile``, and
        the file's presample and start unless they are given here.
    dims : tuple of str, optional
        Names of the data's axes. By default those of a ``pm.Data``, or else ``"time"`` and
        ``"<name>_variable"``, which are added to the model with the dates and names as coords.
    model : pm.Model, optional
        By default, the model in context.

    Returns
    -------
    TensorVariable
        The observed variable, shaped ``(time, variable)``, or ``(time,)`` for a single series.

    See Also
    --------
    sample_paths : States, shocks and forecasts after the fit.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     phi = pm.Normal("phi", 0, 1, shape=2)
    ...     cycle = sysprior.StateSpace([phi, [1, 0]], [[1], [0]], [[1, 0]], obs_cov=[[0.1]])
    ...     _ = sysprior.likelihood("y", cycle, [0.3, 0.8, np.nan, 0.2])
    >>> model.observed_RVs, model.potentials
    ([y], [y_exists_potential])
    """
    model = current_model(model, "likelihood", root=False)
    check_name(
        name, ("", CONDITION_SUFFIX, CONDITION_SUFFIX + POTENTIAL_SUFFIX), model, "likelihood"
    )
    if data is None:
        data, skipped, variance = file_data(system)
        presample = skipped if presample is _NOT_GIVEN else presample
        if variance and initial_cov is None:
            initial_cov = variance * np.eye(system.n_states)
    with model:
        problem = Problem(system, data, Keywords(initial_mean, initial_cov, shock_scale))
    subject, values = problem.filter, problem.values
    for graph in subject.matrices:
        check_variables(graph, "system", model.root)
    if values is None:
        raise ValueError("`data` must be numbers or a `pm.Data`, and not depend on any parameter.")
    counting = checked_likelihood(problem, presample)
    condition = _condition(problem, model.root)
    vector = system.univariate or (values.shape[-1] == 1 and _is_vector(data))
    members = system.broadcast(pt.zeros(values.shape[:-2])).type.shape
    if len(members) > values.ndim - 2 or any(
        length not in (None, given) for length, given in zip(members, values.shape, strict=False)
    ):
        raise ValueError(
            f"The system is a batch shaped {members}, so `data` needs those leading axes, with a "
            f"series for each member; it has {values.shape[:-2]}."
        )
    coords = _coords(name, problem, vector, data, dims, model)

    for dim, entries in coords.items():
        if dim not in model.root.dim_lengths:
            known = {"length": entries} if isinstance(entries, int) else {"values": entries}
            model.add_coord(dim, **known)
    observed = subject.data[..., 0] if vector else subject.data
    if not any(isinstance(x, SharedVariable) for x in ancestors([observed])):
        observed = _container(model.name_for(name + DATA_SUFFIX), problem, vector, data)
        model.register_data_var(observed, dims=tuple(coords))
        subject = subject._replace(data=observed[..., None] if vector else observed)
    rv = system_rv(subject, counting, vector, labels.calendar_attrs(problem.dates))
    rv = model.register_rv(rv, name, observed=observed, dims=tuple(coords))
    if condition is not None:
        potential(name + CONDITION_SUFFIX, condition, model=model)
    return rv


def _is_vector(data: Any) -> bool:
    return (data.ndim if isinstance(data, Variable) else np.ndim(data)) == 1


def _condition(problem: Problem, model: pm.Model) -> TensorVariable | None:
    """Return where the likelihood exists, or None if that is everywhere."""
    system = problem.system
    parts = [requirement.margin > 0 for requirement in system.requirements]
    parts += [has_no_explosive_root(system)] if problem.stationary else []
    unknown = [part for part in parts if set(ancestors([part])) & set(model.free_RVs)]
    if not all(np.all(fixed_value(part)) for part in parts if part not in unknown):
        raise ValueError(
            "The likelihood does not exist: the system has no unique stable solution, or has an "
            "explosive root and so no stationary start. Correct its coefficients, or for an "
            "explosive system pass `initial_mean` and `initial_cov`."
        )
    if not unknown:
        return None
    return system.broadcast(
        unknown[0] if len(unknown) == 1 else pt.and_(*pt.broadcast_arrays(*unknown))
    )


def _coords(
    name: str, problem: Problem, vector: bool, data: Any, dims: Any, model: pm.Model
) -> dict[str, Any]:
    """Return the dimensions, each with its labels or else its length."""
    dates, values, root = problem.dates, problem.values, model.root
    assert values is not None
    numbered = isinstance(dates, pd.RangeIndex) and dates.start == 0
    axes: list[Any] = [*values.shape[:-2], len(dates) if numbered else labels.as_timestamps(dates)]
    axes += [] if vector else [pd.Index(problem.system.observed)]
    if not isinstance(data, Variable):
        check_name(name, [DATA_SUFFIX], model, "likelihood")

    def fits(dim: str, axis: Any) -> bool:
        if dim not in root.dim_lengths:
            return dim not in (*root.named_vars, model.name_for(name), "chain", "draw")
        held, length = root.coords[dim], int(root.dim_lengths[dim].eval())
        if isinstance(axis, int):
            return length == axis
        return held is not None and list(labels.as_timestamps(pd.Index(held))) == list(axis)

    if dims is not None:
        dims = (dims,) if isinstance(dims, str) else tuple(dims)
        if len(set(dims)) != len(axes) or not all(map(fits, dims, axes)):
            raise ValueError(
                f"`dims` must name the {len(axes)} axes of the data, but is {dims}. A dimension "
                "that the model has must hold the data's dates, or the observed variables in order."
            )
        return dict(zip(dims, axes, strict=True))
    own = [f"dim_{i}" for i in range(values.ndim - 2)] + ["time", "variable"]
    given = root.named_vars_to_dims.get(data.name) or () if isinstance(data, Variable) else ()
    chosen: dict[str, Any] = {}
    for meaning, axis in zip(own, axes, strict=False):
        offered = [
            *given[len(chosen) :],
            *["time"] * (meaning == "time"),
            f"{model.name_for(name)}_{meaning}",
        ]
        free = [dim for dim in offered if dim and dim not in chosen and fits(dim, axis)]
        if not free:
            raise ValueError(f"The name {offered[-1]!r} already exists in the model. Pass `dims`.")
        chosen[free[0]] = axis
    return chosen


def _container(name: str, problem: Problem, vector: bool, data: Any) -> Observations:
    assert problem.values is not None
    values = problem.values[..., 0] if vector else problem.values
    shape = list(problem.values.shape)
    shape[-2] = None
    kind = pt.TensorType("float64", shape=shape[: values.ndim])
    container = Observations(kind, values.copy(), strict=False, name=name)
    container.tag.outline, container.tag.vector = problem.filter.outline, vector
    observed, columns = problem.system.observed, list(getattr(data, "columns", ()))
    given = [label for label in columns if label in observed]
    container.tag.columns = columns if given != [x for x in observed if x in given] else None
    return container
