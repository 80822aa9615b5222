"""Results as the installed PyMC returns them: InferenceData on 5, DataTree on 6."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
SAMPLE_DIMS = ("chain", "draw")


def make_result(groups: Mapping[str, xr.Dataset]) -> Any:
    """Bundle datasets as the groups of a result."""
    if PYMC_6:
        return xr.DataTree.from_dict(dict(groups))
    import arviz

    return arviz.InferenceData(attrs=None, **groups)


def result_groups(result: Any) -> dict[str, xr.Dataset]:
    """Return the groups of an InferenceData or a DataTree, whichever PyMC is installed."""
    if isinstance(result, xr.DataTree):
        return {name: child.to_dataset() for name, child in result.children.items()}
    if callable(getattr(result, "groups", None)):
        return {name: result[name] for name in result.groups()}
    raise TypeError(
        f"Expected what a sampler returns (InferenceData or DataTree), not {type(result).__name__}."
    )


def make_dataset(
    values: Mapping[str, np.ndarray], model: pm.Model, sample_dims: Sequence[str] = SAMPLE_DIMS
) -> xr.Dataset:
    """Label arrays with ``sample_dims`` followed by the model's dims, as PyMC does."""
    coords, dims = coords_and_dims_for_inferencedata(model)
    variables, labels = {}, {}
    for name, value in values.items():
        value = np.asarray(value)
        own = dims.get(name) or [None] * (value.ndim - len(sample_dims))
        axes = [*sample_dims, *(dim or f"{name}_dim_{i}" for i, dim in enumerate(own))]
        for axis, length in zip(axes, value.shape, strict=True):
            labels[axis] = coords[axis] if axis in coords else np.arange(length)
        variables[name] = (axes, value)
    attrs = {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "inference_library": "pymc",
        "inference_library_version": pm.__version__,
    }
    if PYMC_6:
        attrs["sample_dims"] = list(sample_dims)
    return xr.Dataset(variables, labels, attrs)


def data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    """Return the groups ``observed_data`` and ``constant_data``, where the model has any."""
    found = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    return {group: make_dataset(values, model, ()) for group, values in found.items() if values}
