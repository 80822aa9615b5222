"""The log density of a system prior, from what the user states."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_sysprior._compat.graphs import substitute, tensor_of
from pymc_sysprior._compat.models import is_random, support_bounds
from pymc_sysprior.priors.marks import nearest
from pymc_sysprior.priors.operands import check_fits, fixed_value, shape_of

_FORMS = "a `.dist()` such as pm.Beta.dist(15, 5), a PreliZ distribution, or a callable"


class Density(NamedTuple):
    """Log densities, and an interval outside which the statistic has none."""

    log_density: Variable
    lower: Any = -np.inf
    upper: Any = np.inf


def stated_density(
    density: Any, argument: Variable, shape: tuple[int, ...], model: pm.Model
) -> Density:
    """Evaluate any accepted form of density at the argument, which has the given shape."""
    if hasattr(density, "to_pymc"):
        density = _from_preliz(density)
    if isinstance(density, Variable):
        return _from_distribution(density, argument, shape, model)
    if isinstance(density, type) or not callable(density):
        raise TypeError(f"`density` must be {_FORMS} that returns a log density, not {density!r}.")
    return Density(_from_callable(density, argument, model))


def _from_preliz(density: Any) -> Variable:
    if not getattr(density, "is_frozen", True):
        raise ValueError("The PreliZ distribution has no parameters yet. Set them, or fit it.")
    # Inside a model, PreliZ can only make named variables.
    with pm.Model(model=None):
        return density.to_pymc("density")


def _from_distribution(
    distribution: Variable, argument: Variable, shape: tuple[int, ...], model: pm.Model
) -> Density:
    named = set(model.named_vars.values())
    if distribution in named:
        raise TypeError(
            f"`density` is the named variable {distribution.name!r}, which is a parameter of the "
            f"model. Pass {_FORMS}: write pm.Beta.dist(15, 5) for pm.Beta('name', 15, 5)."
        )
    if not any(is_random(x) and x not in named for x in ancestors([distribution], named)):
        raise TypeError(
            f"`density` is a tensor but not a distribution. Pass {_FORMS}; a log density of your "
            "own goes in as a function of the statistic."
        )
    own_shape = shape_of(distribution)
    check_fits("density", own_shape, shape)
    event = getattr(distribution.owner.op, "ndim_supp", 0)
    if event and own_shape[-event:] != shape[-event:]:
        raise ValueError(
            f"`density` is a joint density of values with shape {own_shape[-event:]}, but the "
            f"statistic has shape {shape}. Make its last axes match."
        )
    if not distribution.dtype.startswith("float") and argument.dtype.startswith("float"):
        raise TypeError(
            "`density` is discrete, but the statistic is real-valued. Choose a continuous "
            "density, or make the statistic an integer with `.astype('int64')`."
        )
    value = argument.astype(distribution.dtype)
    if is_random(distribution):
        result = Density(pm.logp(distribution, value), *support_bounds(distribution))
    else:
        result = Density(_derived_log_density(distribution, value, named))
    _check_parameters(result.log_density, named)
    return result


def _derived_log_density(expression: Variable, value: Variable, named: set[Variable]) -> Variable:
    """Infer the density of an expression such as ``mu + pm.Normal.dist()``."""
    # PyMC copies the graph to do that, and the model's variables must not be copied with it.
    stand_ins = {x: x.type() for x in nearest([expression], named) if x.owner is not None}
    try:
        log_density = pm.logp(substitute([expression], stand_ins)[0], value, warn_rvs=False)
    except NotImplementedError as error:
        raise TypeError(
            f"PyMC cannot derive a log density for `density`. Pass {_FORMS}."
        ) from error
    return substitute([log_density], {new: old for old, new in stand_ins.items()})[0]


def _from_callable(density: Any, argument: Variable, model: pm.Model) -> Variable:
    try:
        # A named variable made by the callable must not end up in the user's model.
        with pm.Model(model=None):
            log_density = tensor_of(density(argument))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"`density` failed on a tensor: {error}\nA callable must build its log density from "
            "PyTensor operations. Wrap a NumPy or SciPy function as "
            "`lambda r: sysprior.blackbox(function, r)`."
        ) from error
    if argument not in ancestors([log_density], model.named_vars.values()):
        raise ValueError("`density` returned something that does not depend on the statistic.")
    if log_density.dtype == "bool":
        raise TypeError(
            "`density` returned a condition, not a log density. Pass the condition as the "
            "statistic, with no density."
        )
    return log_density


def _check_parameters(log_density: Variable, named: set[Variable]) -> None:
    """Refuse fixed parameters that are invalid, which would give a density of zero everywhere."""
    for node in toposort([log_density], blockers=named):
        if isinstance(node.op, CheckParameterValue):
            values = [fixed_value(condition) for condition in node.inputs[1:]]
            if any(value is not None and not np.all(value) for value in values):
                raise ValueError(f"`density` has invalid parameters. It needs {node.op.msg}.")
