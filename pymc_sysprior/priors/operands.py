"""Turning the arguments of a system prior into tensors, and checking them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.dependence import free_inputs
from pymc_sysprior._compat.graphs import tensor_of
from pymc_sysprior._compat.models import is_random
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.exceptions import InputWarning, warn
from pymc_sysprior.labels import Axis, align, as_timestamps, plain, unpack
from pymc_sysprior.marks import HasAxes, NamedAxis, named_axes

# Systems that were given no names call their entries y0, y1, … and the like.
_DEFAULT_STEMS = ("y", "x", "shock")


def _holds_tensors(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_tensors(entry) for entry in value)
    return isinstance(value, Variable)


def as_tensor(value: Any, what: str) -> Variable:
    """Convert numbers, arrays, pandas objects, tensors or nested lists of those."""
    try:
        if isinstance(value, Variable):
            return tensor_of(value)
        if _holds_tensors(value):
            return pt.stack([as_tensor(entry, what) for entry in value])
        array = np.asarray(value)
        if array.dtype.kind in "US" or value is None:
            raise TypeError("not a number")
        return pt.constant(array.copy() if array.dtype.kind in "bi" else array.astype("float64"))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"`{what}` must be a number, an array, a tensor or a list of equally shaped ones, "
            f"not {value!r}."
        ) from error


def shape_of(tensor: Variable) -> tuple[int, ...]:
    """Return the shape that a tensor has with the model's present data."""
    if None not in tensor.type.shape:
        return tensor.type.shape
    return tuple(int(length) for length in evaluate([tensor.shape])[0])


def fixed_value(tensor: Variable) -> np.ndarray | None:
    """Return the present value of a tensor that depends on data alone, and otherwise None."""
    if all(isinstance(x, SharedVariable) for x in free_inputs([tensor])):
        return np.asarray(evaluate([tensor])[0])
    return None


def check_fits(what: str, shape: tuple[int, ...], target: tuple[int, ...]) -> None:
    """Require that a shape broadcasts to the statistic's; a larger one would count it twice."""
    pairs = zip(reversed(shape), reversed(target), strict=False)
    if len(shape) > len(target) or any(length not in (1, wanted) for length, wanted in pairs):
        raise ValueError(
            f"`{what}` has shape {shape}, which does not broadcast to the shape {target} of the "
            "statistic. Give one value for all elements, or one for each."
        )


def axes_of(statistic: Any, tensor: Variable, dims: Any, model: pm.Model) -> list[Axis]:
    """Return the axes of a statistic, named by what it knows of itself or else by ``dims``."""

    def stated(variable: Variable) -> list[NamedAxis | None]:
        own = unpack(variable, "statistic")
        pairs = zip(own.dims, own.labels, strict=True) if own else ()
        return [NamedAxis(dim, tuple(row or ()) or None) if dim else None for dim, row in pairs]

    with model:
        known = stated(statistic) if isinstance(statistic, Variable) else []
        known = known or named_axes(tensor, stated)
    dims = [None] * tensor.ndim if dims is None else [dims] if isinstance(dims, str) else dims
    axes = []
    for dim, (name, labels, _) in zip(dims, (x or NamedAxis("axis") for x in known), strict=True):
        names = model.coords.get(dim)
        # Coords hold timestamps, but the statistic knows its fiscal quarters and its time zone.
        same = names and labels and list(as_timestamps(pd.Index(labels))) == list(names)
        if names is None or same or _is_shuffled(dim, names, labels or ()):
            names = labels
        numbered = [[f"{stem}{i}" for i in range(len(names or ()))] for stem in _DEFAULT_STEMS]
        default = list(names or ()) in numbered
        axes.append(Axis(dim or name, None if names is None else tuple(names), not default))
    return axes


def _is_shuffled(dim: str, coords: Any, labels: Any) -> bool:
    stated, own = ([plain(x) for x in side] for side in (coords, labels))
    if shuffled := stated != own and sorted(stated) == sorted(own):
        warn(
            f"The statistic's entries are {list(labels)}, but results will label them "
            f"{list(coords)}, as the dimension {dim!r} does. Put the coords in that order, or "
            "select the entries in theirs.",
            InputWarning,
        )
    return shuffled


def check_placed(axes: list[Axis], tensor: Variable, model: pm.Model) -> None:
    """Warn of labels that were read in order, though they name something that the statistic reads.

    Its axes lose their names in operations such as stacking and matrix products.
    """
    taken = {plain(x) for axis in axes if axis.names is None for row in axis.aliases for x in row}
    for x in ancestors([tensor]) if taken else ():
        rows = [model.coords.get(dim) for dim in model.named_vars_to_dims.get(x.name, ())]
        if x.owner and isinstance(x.owner.op, HasAxes):
            rows += [axis.labels for axis in x.owner.op.axes]
        if shared := [label for row in rows for label in row or () if plain(label) in taken]:
            warn(
                f"A bound, softness or weight is labelled {shared}, but it is not known which "
                "entries of the statistic those are, so it is read in the order given. Name the "
                "entries with `dims=`, or remove the labels with `.to_numpy()`.",
                InputWarning,
            )
            return


def aligned(value: Any, what: str, axes: list[Axis], fill: float | None = None) -> Any:
    """Put a labelled bound, softness or weight in the order of the statistic's entries."""
    result = align(value, axes, what, fill, broadcast=True)
    holds_variables = isinstance(result, np.ndarray) and result.dtype == object
    return result.tolist() if holds_variables else result


def operand(value: Any, what: str, shape: tuple[int, ...]) -> tuple[Variable, np.ndarray | None]:
    """Return a bound, softness or weight as a real tensor, with its value if that is fixed."""
    tensor = as_tensor(value, what).astype("float64")
    own_shape = shape_of(tensor)
    check_fits(what, own_shape, shape)
    fixed = fixed_value(tensor)
    if fixed is not None and np.isnan(fixed).any():
        raise ValueError(
            f"`{what}` holds NaN. For an element with no bound, use -np.inf or np.inf."
        )
    # PyTensor broadcasts only the axes that are declared to have length one.
    pairs = zip(own_shape, shape[len(shape) - len(own_shape) :], strict=True)
    stretched = [axis for axis, (length, wanted) in enumerate(pairs) if length != wanted]
    return pt.specify_broadcastable(tensor, *stretched), fixed


def check_name(name: Any, suffixes: Sequence[str], model: pm.Model, caller: str) -> None:
    """Require a name that results can hold, and that is free with each of the suffixes."""
    if not isinstance(name, str) or not name:
        raise TypeError(f"The first argument of `{caller}` is a name, a string, not {name!r}.")
    if "/" in name or name.endswith("__"):
        raise ValueError(
            f"Results cannot hold a name with '/' in it or '__' at its end. Rename {name!r}."
        )
    for needed in (model.name_for(name + suffix) for suffix in suffixes):
        if needed in (*model.root.named_vars, *model.root.dim_lengths, "chain", "draw"):
            raise ValueError(
                f"The name {needed!r} already exists in the model. Give `{caller}` another."
            )


def check_variables(graph: Variable, what: str, model: pm.Model, *others: Variable) -> None:
    """Require that everything random or symbolic in a graph is a variable of the model."""
    known = {*model.basic_RVs, *others}
    for x in ancestors([graph], blockers=known):
        if x in known:
            continue
        if is_random(x) or not (x.owner or isinstance(x, Constant | SharedVariable)):
            raise ValueError(
                f"The {what} depends on {x.name or x}, which is not a variable of this model. "
                "Build it from the model's own named variables."
            )
