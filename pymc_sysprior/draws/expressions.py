"""Any function of a model's parameters, evaluated at finished draws.

Graphs are matched to draws by the names of their parameters. A statistic built for one model can
thus be evaluated at the draws of a copy with other priors.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.graphs import substitute, tensor_of
from pymc_sysprior._compat.models import is_random
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.evaluation import BatchedFunction
from pymc_sysprior.priors.operands import as_tensor, shape_of

# The attribute of a dataset whose draws are all one point: a mode, or a calibration.
POINT = "sysprior_point"


def flat(values: xr.DataArray) -> np.ndarray:
    """Merge chains and draws into one leading axis."""
    array = values.transpose(*SAMPLE_DIMS, ...).to_numpy()
    return array.reshape(-1, *array.shape[2:])


def observations(graphs: Sequence[Variable], model: pm.Model | None) -> dict[Variable, Variable]:
    """Return the data of each observed variable in the graphs."""
    data: dict[Variable, Variable] = {}
    for x in ancestors(graphs):
        # The tag serves where there is no model, but `pm.observe` does not keep it up to date.
        if model is not None and x in model.rvs_to_values:
            data |= {x: model.rvs_to_values[x]} if x in model.observed_RVs else {}
        elif hasattr(x.tag, "observations"):
            data[x] = x.tag.observations
    return {x: y if y.dtype == x.dtype else y.astype(x.dtype) for x, y in data.items()}


def _is_distributed(x: Variable) -> bool:
    # A variable from pymc.dims is a distribution with labels put on it.
    labelled = hasattr(x.type, "dims") and x.owner is not None and is_random(x.owner.inputs[0])
    return x.name is not None and (is_random(x) or labelled)


def parameters_of(graphs: Sequence[Variable], model: pm.Model | None) -> list[Variable]:
    """Return the free variables that graphs read, without the parents of those."""
    observed = observations(graphs, model)
    stops = {x for x in ancestors(graphs) if _is_distributed(x)}
    stops.update(() if model is None else model.basic_RVs)
    return [x for x in ancestors(graphs, stops) if x in stops and x not in observed]


def lineage(model: pm.Model, graphs: Sequence[Variable]) -> set[Variable]:
    """Return the free variables among some graphs and their ancestors."""
    return set(ancestors(graphs, blockers=model.observed_RVs)) & set(model.free_RVs)


def _inputs(
    graphs: Sequence[Variable], draws: xr.Dataset, model: pm.Model | None
) -> list[Variable]:
    """Choose the parameters, or else recorded Deterministics in place of missing ones."""
    inputs = parameters_of(graphs, model)
    if any(x.name not in draws for x in inputs):
        stops = {x for x in ancestors(graphs) if x.name in draws and x.owner} | set(inputs)
        inputs = [
            x for x in ancestors(graphs, {*stops, *observations(graphs, model)}) if x in stops
        ]
    if missing := [x.name for x in inputs if x.name not in draws]:
        raise ValueError(
            f"The draws lack the parameters {missing}; they hold {list(draws.data_vars)}. "
            "Pass a result of the model that the statistic or system was built in."
            if draws.data_vars
            else f"The statistic or system depends on the parameters {missing}, so None cannot "
            "stand for their values. Pass draws, or the result of `find_mode`."
        )
    return inputs


def function_of(
    graphs: Sequence[Variable],
    draws: xr.Dataset,
    model: pm.Model | None,
    others: Mapping[Variable, np.ndarray] | None = None,
) -> tuple[Callable[..., list[np.ndarray]], list[np.ndarray]]:
    """Return the graphs as a function of the parameters that they read, and the draws of those.

    ``others`` are further inputs, each with one example, which the function takes last.
    """
    graphs, others = [tensor_of(graph) for graph in graphs], others or {}
    inputs = _inputs(graphs, draws, model)
    count = draws.sizes["chain"] * draws.sizes["draw"]
    if not inputs and not others:
        graphs = substitute(graphs, observations(graphs, model))
        if not draws.attrs.get(POINT) or any(map(is_random, ancestors(graphs))):
            raise ValueError(
                "The statistic or system depends on no parameter of a model. Build it from the "
                "model's random variables or, if it is calibrated, pass None in place of draws."
            )
        values = [np.asarray(x) for x in evaluate(graphs)]
        return lambda rows: [np.stack([x] * len(rows)) for x in values], [np.arange(count)]
    arrays = [flat(draws[x.name]) for x in inputs]
    for x, array in zip(inputs, arrays, strict=True):
        if (shape := shape_of(tensor_of(x))) != array.shape[1:]:
            raise ValueError(
                f"{x.name!r} has shape {shape} in the model but {array.shape[1:]} in the draws, "
                "which seem to belong to another model."
            )
    tensors = {x: tensor_of(x).type() for x in inputs}
    stand_ins = {x: x.type.filter_variable(tensor) for x, tensor in tensors.items()}
    graphs = substitute(graphs, observations(graphs, model) | stand_ins)
    rows = np.linspace(0, count - 1, 4).astype(int)
    examples = [x[rows] for x in arrays] + [np.stack([x] * len(rows)) for x in others.values()]
    return BatchedFunction([*tensors.values(), *others], graphs, examples), arrays


def element_labels(values: xr.DataArray) -> list[str]:
    """Name each element as ArviZ does: ``share``, ``phi[0]``, ``response[4, output]``."""
    axes = [values[dim].to_numpy() for dim in values.dims if dim not in SAMPLE_DIMS]
    if not axes:
        return [str(values.name)]
    return [f"{values.name}[{', '.join(map(str, at))}]" for at in itertools.product(*axes)]


def base_name(text: str, known: Any) -> str:
    """Return the variable that a name such as ``phi[0]`` refers to."""
    return text if text in known else text.partition("[")[0]


def graph_of(quantity: Any, model: pm.Model | None) -> Variable | None:
    """Return the graph of a tensor or of a name, or None if only draws can know the name."""
    if isinstance(quantity, str):
        known = {} if model is None else model.named_vars
        return known.get(base_name(quantity, known))
    return quantity if isinstance(quantity, Variable) else as_tensor(quantity, "statistic")
