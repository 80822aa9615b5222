"""Systems from the model files of Dynare and IRIS."""

import contextlib
import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.dependence import generic_values
from pymc_sysprior._compat.models import restored_on_error
from pymc_sysprior.estimation.file_priors import add_prior, add_restriction
from pymc_sysprior.exceptions import InputWarning, warn
from pymc_sysprior.languages.description import Description
from pymc_sysprior.languages.dynare.data import read_data
from pymc_sysprior.languages.dynare.reader import read_dynare
from pymc_sysprior.languages.iris.reader import read_iris
from pymc_sysprior.languages.source import nearest_name
from pymc_sysprior.priors.operands import check_name
from pymc_sysprior.systems.base import System
from pymc_sysprior.systems.equations import Equations
from pymc_sysprior.systems.equations.parameters import Parameters
from pymc_sysprior.systems.equations.text import as_observed, as_starts


def from_dynare(
    path: str | os.PathLike[str],
    *,
    parameters: Mapping[str, Any] | None = None,
    observed: Any = None,
    defines: Mapping[str, Any] | None = None,
    estimate: bool = True,
    loglinear: bool | None = None,
    model: pm.Model | None = None,
) -> Equations:
    """Read a Dynare .mod file, and return its system to first order.

    Neither Dynare nor MATLAB is needed, and nothing in the file is executed. It is read up to its
    first ``estimation`` if it is estimated, and otherwise up to its first command that computes.
    Printing the system lists what was left out.

    Parameters
    ----------
    path : str or Path
    parameters : mapping from str to tensor_like, optional
        Values that go before the model's variables, which go before the file's. ``SE_e`` is the
        standard deviation of a shock, ``SE_EOBS_y`` that of a measurement error, and ``CC_e_u`` a
        correlation. A number for a variable is where the search for its steady state starts.
    observed : list of str, optional
        In place of the file's ``varobs``.
    defines : mapping, optional
        Macro variables. They go before the file's own ``@#define``.
    estimate : bool, default True
        Whether, given a model, each entry of ``estimated_params`` that has no value from outside
        becomes a free variable with Dynare's density, and ``irf_calibration`` and
        ``moment_calibration`` become system priors.
    loglinear : bool, optional
        Whether all variables are in logs. By default as in the file's first ``estimation``, or else
        its first ``stoch_simul``.
    model : pymc.Model, optional
        By default the model in the context, if there is one.

    Returns
    -------
    Equations
        A system, for any statistic and for `likelihood`, which can take its data from the file.

    Raises
    ------
    ValueError
        With the file, line and column, for a fault and for whatever would change the answer but is
        not supported. With the largest residuals, if there is no steady state.

    See Also
    --------
    from_iris, from_equations

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder, pm.Model() as model:
    ...     path = pathlib.Path(folder, "cycle.mod")
    ...     _ = path.write_text(
    ...         "var y; varexo e; parameters rho; model; log(y) = rho*log(y(-1)) + e; end;"
    ...         "estimated_params; rho, beta_pdf, 0.7, 0.1; stderr e, gamma_pdf, 1, 0.5; end;"
    ...     )
    ...     cycle = sysprior.from_dynare(path)
    >>> model.free_RVs
    [rho, SE_e]
    """
    if not isinstance(estimate, bool | np.bool_) or not isinstance(
        loglinear, bool | np.bool_ | None
    ):
        raise TypeError(
            f"`estimate` and `loglinear` must be True or False, got {estimate!r} and {loglinear!r}."
        )
    values = Parameters(parameters, model)
    description = read_dynare(*_arguments(path, defines, values), bool(estimate), loglinear)
    model = values.model if estimate else None
    with contextlib.nullcontext() if model is None else restored_on_error(model):
        for name, prior in description.priors.items():
            if model is not None and name not in values:
                check_name(name, [""], model, "from_dynare")
                rv = add_prior(name, prior, model)
                rv.tag.long_name = description.long_names.get(name)
                rv.tag.family = (prior.family or "flat").replace("inv_", "inverse ").capitalize()
        system = _system(description, values, observed)
        is_free = model is not None and {*model.root.free_RVs} & {*ancestors([system.impact])}
        for i, restriction in enumerate(description.restrictions, 1):
            name = f"{'moment' if restriction.kind == 'moment' else 'irf'}_calibration_{i}"
            if model is not None and is_free and name not in model:
                add_restriction(name, restriction, system, model)
            else:
                description.notes.append(
                    f"Not added as a system prior: {name}, on {restriction.names[0]}."
                )
    return system


def from_iris(
    path: str | os.PathLike[str],
    *,
    parameters: Mapping[str, Any] | None = None,
    observed: Any = None,
    defines: Mapping[str, Any] | None = None,
    model: pm.Model | None = None,
) -> Equations:
    """Read an IRIS or IrisPie model file, and return its system to first order.

    Neither program is needed, and nothing in the file is executed. The system holds log variables
    as their logs, in statistics and in data. Printing it lists what was left out.

    Parameters
    ----------
    path : str or Path
    parameters : mapping from str to tensor_like, optional
        Values that go before the model's variables, which go before the file's. ``std_e`` is the
        standard deviation of a shock, by default 1, and ``corr_e__u`` a correlation. A number for a
        variable is where the search for its steady state starts.
    observed : list of str, optional
        By default the measurement variables, or all variables if there are none.
    defines : mapping, optional
        What ``!if``, ``!switch``, ``!for`` and ``<…>`` read, beside the numbers in ``parameters``.
    model : pymc.Model, optional
        By default the model in the context, if there is one.

    Returns
    -------
    Equations
        A system, for any statistic and for `likelihood`.

    Raises
    ------
    ValueError
        As `from_dynare` does. Growth in a nonlinear model and optimal policy are not supported.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cycle.model")
    ...     _ = path.write_text("!variables y !shocks e !parameters a !equations y = a*y{-1} + e;")
    ...     cycle = sysprior.from_iris(path, parameters={"a": 0.5, "std_e": 2})
    >>> sysprior.evaluate(None, sysprior.impulse_response(cycle, 2)).to_numpy().ravel()
    array([2. , 1. , 0.5])
    """
    values = Parameters(parameters, model)
    return _system(read_iris(*_arguments(path, defines, values)), values, observed)


def _arguments(
    path: Any, defines: Any, values: Parameters
) -> tuple[Path, Mapping, dict, list[str]]:
    """Return what a reader takes: the path, defines, plain numbers, and all outside names."""
    if not isinstance(path, str | os.PathLike) or "\n" in str(path):
        raise TypeError(
            "`path` must be the path of a file. For the text of equations use `from_equations`."
        )
    if not isinstance(defines, Mapping | None):
        raise TypeError(f"`defines` must map names to values, got {type(defines).__name__}.")
    plain: dict = {
        k: x for k, x in values.given.items() if isinstance(x, numbers.Real | np.ndarray)
    }
    plain |= {k: float(x) for k, x in plain.items() if np.ndim(x) == 0}
    return Path(path).expanduser(), defines or {}, plain, values.names


def _system(description: Description, values: Parameters, observed: Any) -> Equations:
    variables = description.variables
    description.observed = as_observed(observed, variables) or description.observed
    # A shock's steady state can be given only where the file's is not known.
    states = (*variables, *(k for k, x in description.starts.items() if not isinstance(x, float)))
    if shocks := [x for x in description.shocks if x in values.given and x not in states]:
        raise ValueError(
            f"`{shocks[0]}` is a shock. In `parameters`, its standard deviation is "
            f"`SE_{shocks[0]}` for Dynare and `std_{shocks[0]}` for IRIS."
        )
    starts = {x: values.given.pop(x) for x in states if x in values.given}
    description.starts |= as_starts(starts, states, "parameters")
    values.defaults = description.values
    for name in values.given:
        if name not in description.values and name not in description.accepted:
            nearest = nearest_name(name, description.values)
            warn(
                f"The file has no parameter `{name}`, so that entry of `parameters` has no effect."
                + f" Did you mean `{nearest}`?" * bool(nearest),
                InputWarning,
            )
    return Equations(description, values)


def file_data(system: System) -> tuple[pd.DataFrame, int, float]:
    """Return the data that a system's file names, its presample, and its start's variance or 0."""
    description = getattr(system, "description", None)
    if description is None or description.data is None:
        raise ValueError(
            "`likelihood` needs `data`, unless the system comes from a .mod file whose "
            "`estimation` names a `datafile`."
        )
    table, presample, variance, is_demeaned = read_data(description.data, description.observed)
    if is_demeaned:
        levels = generic_values([system.obs_intercept], (0.0,))[0][0]
        columns = [system.variables.index(x) for x in table]
        if description.trends or (np.abs(levels[..., columns]) > 1e-9).any():
            raise description.data.token.error(
                "`prefilter` removes the data's means, but the observed variables have a steady "
                "state or a trend. Remove one or the other."
            )
    return table, presample, variance
