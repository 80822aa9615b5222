"""Any statistic at every draw of a finished fit."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Variable

from pymc_sysprior import labels
from pymc_sysprior._compat.graphs import tensor_of
from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.draws import Draws, optional_model, read_draws, read_point
from pymc_sysprior.draws.expressions import function_of
from pymc_sysprior.exceptions import InputWarning, warn
from pymc_sysprior.marks import Mark, NamedAxis, named_axes
from pymc_sysprior.sampling.arguments import MAX_VALUES
from pymc_sysprior.sampling.parallel import show_progress

# The draws between two reports of progress: about a second's worth of a large model's filter.
_REPORTED = 512


def evaluate(
    idata: Any,
    statistic: Any,
    *,
    group: str = "posterior",
    progressbar: bool | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Evaluate a statistic at every draw of a fit, at a mode, or for a calibrated system.

    The draws are taken in chunks, so little memory is needed beyond the result's.

    Parameters
    ----------
    idata : InferenceData, DataTree, Mode or None
        None is for a statistic that depends on no random variable.
    statistic : tensor or str
        Any function of the model's parameters, or the name of one of its variables.
    group : str, default "posterior"
        Or ``"prior"``.
    progressbar : bool, optional
        By default, progress is shown only once a run is long.
    model : pm.Model, optional
        By default the model in context, if there is one. The draws are checked against it.

    Returns
    -------
    xarray.DataArray
        With ``chain`` and ``draw``, and then the statistic's axes, such as ``horizon``, ``time``,
        ``variable`` and ``shock``, with their labels. It is NaN where the statistic does not exist.
        If the draws have ``log_weights``, it has them as a coordinate. For a `Mode` or None it
        has no ``chain`` and ``draw``.

    See Also
    --------
    sample_paths : States, shocks and forecasts with their own uncertainty.

    Examples
    --------
    >>> with pm.Model():
    ...     var = sysprior.VAR(pm.Normal("coefs", 0, 0.3, shape=(1, 2, 2)), variables=["y", "p"])
    ...     idata = sysprior.sample_prior_predictive(50, random_seed=1)
    >>> response = sysprior.impulse_response(var, 8, shock="p")
    >>> dict(sysprior.evaluate(idata, response, group="prior").sizes)
    {'chain': 1, 'draw': 50, 'horizon': 9, 'variable': 2}
    >>> sysprior.evaluate(None, sysprior.impulse_response(sysprior.AR([0.5]), 2)).to_numpy()
    array([1.  , 0.5 , 0.25])
    """
    if not isinstance(statistic, Variable | str):
        raise TypeError(
            "`statistic` must be one tensor, such as `sysprior.variance(system)`, or the name of a "
            f"variable of the model; got {type(statistic).__name__}."
        )
    model = optional_model(model, "evaluate")
    draws = read_point(idata, model) or read_draws(idata, model, group)
    if isinstance(statistic, str):
        result = draws.values_of(statistic).copy()
    else:
        function, arrays = function_of([statistic], draws.dataset, draws.model)
        [values] = in_chunks(function, arrays, "Evaluating", progressbar)
        result = labelled(values.reshape(draws.shape + values.shape[1:]), statistic, draws)
    if draws.recorded_log_weights is not None:
        warn(
            "The draws have weights, which a plain mean or quantile of the result would ignore. "
            "They are in its coordinate `log_weights`.",
            InputWarning,
        )
        result = result.assign_coords(log_weights=(SAMPLE_DIMS, draws.log_weights))
    return result.isel(chain=0, draw=0, drop=True) if draws.is_point else result


def in_chunks(
    function: Callable[..., Sequence[np.ndarray]],
    arrays: Sequence[np.ndarray],
    label: str,
    progressbar: bool | None,
) -> list[np.ndarray]:
    """Apply a batched function to a few rows of the arrays at a time, and show the progress."""
    count = len(arrays[0])
    results: list[np.ndarray] = []
    with show_progress(label, 1, progressbar) as report:
        # The first draw alone shows the size of the results.
        starts = [0, *range(1, count, _REPORTED)]
        for start, stop in zip(starts, [*starts[1:], count], strict=True):
            parts = function(*(x[start:stop] for x in arrays))
            if not results and (size := count * sum(x.size for x in parts)) > MAX_VALUES:
                raise ValueError(
                    f"The result would hold {size:,} values; the limit is {MAX_VALUES:,}. Take "
                    "fewer draws, as with `idata.sel(draw=slice(None, None, 10))`."
                )
            results = results or [np.empty((count, *x.shape[1:]), x.dtype) for x in parts]
            for result, part in zip(results, parts, strict=True):
                result[start:stop] = part
            report(0, "done" if stop == count else f"{stop:,} of {count:,} draws")
    return results


def labelled(values: np.ndarray, statistic: Variable, draws: Draws) -> xr.DataArray:
    """Name each axis as the model does, or else as the statistic or its batch of parameters do."""
    plain = draws.label(values, statistic.name)
    shape = values.shape[2:]
    coords: dict[str, Any] = {dim: plain[dim].to_numpy() for dim in SAMPLE_DIMS}
    stated = [NamedAxis(dim) for dim in getattr(statistic.type, "dims", ())]
    axes = stated or named_axes(tensor_of(statistic))
    batch = next((i for i, axis in enumerate(axes) if axis), len(axes))
    members = draws.batch_dims(statistic, shape[:batch]) if _is_of_a_system(statistic) else ()
    for position, (dim, axis) in enumerate(zip(plain.dims[2:], axes, strict=True)):
        name, entries = str(dim), plain.indexes.get(dim, pd.RangeIndex(shape[position]))
        if name == f"{plain.name}_dim_{position}":
            if axis is not None and axis.name not in coords:
                name = axis.name
                known = axis.labels or (draws.dataset.indexes.get(name, ()) if stated else ())
                entries = pd.Index(known) if len(known) == len(entries) else entries
            elif position < len(members) and members[position] not in coords:
                name = members[position]
                entries = draws.dataset.indexes.get(name, entries)
        coords[name] = labels.as_coordinate(name, entries, axis.long_names if axis else ())
    return xr.DataArray(values, coords, list(coords), plain.name)


def _is_of_a_system(statistic: Variable) -> bool:
    """Tell whether a tensor is a system's own statistic, whose leading axes are a batch."""
    while statistic.owner and isinstance(statistic.owner.op, TypeCastingOp):
        statistic = statistic.owner.inputs[0]
    return statistic.owner is not None and isinstance(statistic.owner.op, Mark)
