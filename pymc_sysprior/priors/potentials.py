"""Adding a system prior to a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.graphs import substitute, widen_constants
from pymc_sysprior._compat.models import current_model
from pymc_sysprior._compat.ops import Identity
from pymc_sysprior.priors import densities
from pymc_sysprior.priors.constancy import flag_constant
from pymc_sysprior.priors.marks import FiniteGradient, PriorGraphs, SystemPriorMark, guard_gradients
from pymc_sysprior.priors.operands import (
    aligned,
    as_tensor,
    axes_of,
    check_name,
    check_placed,
    check_variables,
    operand,
    shape_of,
)

POTENTIAL_SUFFIX = "_potential"
# Stands for a weight of zero, which would turn −inf into NaN or be simplified to no prior at all.
_LEAST_WEIGHT = np.float64(1e-300)


def potential(
    name: str,
    statistic: Any,
    density: Any = None,
    *,
    lower: Any = None,
    upper: Any = None,
    softness: Any = None,
    weight: Any = 1,
    dims: str | Sequence[str | None] | None = None,
    model: pm.Model | None = None,
) -> Variable:
    """Put a system prior on a statistic of the model's parameters.

    The model's density is multiplied by ``[density(r) · 1(lower ≤ r ≤ upper)] ** weight``, over all
    elements r of the statistic. A statistic that is NaN has density zero. No Jacobian is involved,
    so the statistic's distribution under the composite prior is not ``density``: see `summary`.

    Parameters
    ----------
    name : str
        The statistic is recorded as a Deterministic of this name (a boolean one as 0 and 1), and
        the Potential is ``<name>_potential``.
    statistic : tensor or list of tensors
        Any function of the model's parameters. A boolean statistic with no density must be true.
    density : optional
        A ``.dist()``, whose parameters may be model variables and which may be multivariate; a
        PreliZ distribution; or a callable that maps the statistic to a log density.
    lower, upper : array_like or tensor, optional
        Inclusive bounds, broadcast to the statistic. Use ``±np.inf`` for elements with none.
        Labelled ones, such as ``{"rate": 0}``, go by the coords of ``dims`` or the system's names.
    softness : array_like, optional
        Replaces each bound's step by the smooth edge ``sigmoid(distance inside / softness)``,
        which NUTS can cross. It is in the units of the statistic.
    weight : float or array_like
        A power, at least 0. No weight widens the support: at 0, hard bounds still hold.
    dims : str or tuple of str, optional
        Dimension names of the statistic.
    model : pm.Model, optional
        By default, the model in context.

    Returns
    -------
    TensorVariable
        The statistic.

    Examples
    --------
    >>> with pm.Model():
    ...     phi = pm.Normal("phi", 0, 2**0.5, shape=2)
    ...     share = sysprior.variance_share(sysprior.AR(phi), periods=(8, 32))
    ...     share = sysprior.potential("share", share, pm.Beta.dist(15, 5))
    """
    model = current_model(model, "potential", root=False)
    root = model.root
    check_name(name, ("", POTENTIAL_SUFFIX), model, "potential")
    given, statistic = statistic, _as_statistic(statistic, root)
    shape = shape_of(statistic)
    _check_shape(shape, dims, model)
    axes = axes_of(given, statistic, dims, model)
    with model:
        lower, upper = aligned(lower, "lower", axes, -np.inf), aligned(upper, "upper", axes, np.inf)
        softness, weight = aligned(softness, "softness", axes), aligned(weight, "weight", axes)
    check_placed(axes, statistic, root)

    # The graph is built on a stand-in, so that the model is touched only once all is checked.
    boolean = statistic.dtype == "bool"
    stand_in = (statistic.astype("int8") if boolean else statistic).type()
    if boolean and (lower is not None or upper is not None):
        raise ValueError("A boolean statistic takes no bounds. Alone, it is required to be true.")
    if boolean and density is None:
        lower = 1
    prior = _build(stand_in, shape, root, density, lower, upper, softness, weight)
    named = list(root.named_vars.values())
    graphs = widen_constants([pt.as_tensor_variable(x) for x in prior], blockers=named)
    for graph in graphs:
        check_variables(graph, "density or a bound", root, stand_in)
    flag_constant(name, statistic)

    statistic = guard_gradients([statistic], named)[0]
    recorded = statistic.astype("int8") if boolean else statistic
    recorded = pm.Deterministic(name, recorded, model=model, dims=dims)
    argument = (FiniteGradient() if recorded.dtype == "float64" else Identity())(recorded)
    graphs[:2] = guard_gradients(graphs[:2], named)
    total, smooth, *bounds = substitute(graphs, {stand_in: argument})
    hard = softness is None and (lower is not None or upper is not None)
    mark = SystemPriorMark(recorded.name, density is not None, softness is not None, hard)
    result = statistic if boolean else recorded
    inputs = PriorGraphs(
        total, total, smooth, pt.constant(np.float64(0)), result, argument, *bounds
    )
    pm.Potential(name + POTENTIAL_SUFFIX, mark(*inputs), model=model)
    return result


def _as_statistic(value: Any, model: pm.Model) -> Variable:
    statistic = as_tensor(value, "statistic")
    check_variables(statistic, "statistic", model)
    if not set(model.free_RVs) & set(ancestors([statistic], blockers=model.observed_RVs)):
        raise ValueError(
            "The statistic depends on no parameter of the model, so a prior on it would do "
            "nothing. Build it from the model's free random variables, not from their values."
        )
    if statistic.dtype.startswith("complex"):
        raise TypeError("The statistic is complex. Take its modulus, angle or real part.")
    return statistic.astype({"f": "float64", "b": "bool"}.get(statistic.dtype[0], "int64"))


def _check_shape(shape: tuple[int, ...], dims: Any, model: pm.Model) -> None:
    if 0 in shape:
        raise ValueError(f"The statistic is empty (shape {shape}). Check how it is indexed.")
    if dims is None:
        return
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    if unknown := [dim for dim in dims if dim is not None and dim not in model.coords]:
        raise ValueError(
            f"The model has no dimension {unknown[0]!r}; it has {list(model.coords)}. "
            "Declare it with `pm.Model(coords=...)` or `model.add_coord`."
        )
    if len(dims) != len(shape):
        raise ValueError(
            f"The statistic has shape {shape}, so `dims` {dims} needs {len(shape)} names."
        )
    for dim, length in zip(dims, shape, strict=True):
        expected = length if dim is None else shape_of(pt.zeros((model.dim_lengths[dim],)))[0]
        if expected != length:
            raise ValueError(
                f"Dimension {dim!r} has length {expected}, but the statistic has shape {shape}."
            )


def _build(
    value: Variable,
    shape: tuple[int, ...],
    model: pm.Model,
    density: Any,
    lower: Any,
    upper: Any,
    softness: Any,
    weight: Any,
) -> list[Variable]:
    """Return the log density with and without hard bounds, its support, and the stated bounds."""
    bounded = lower is not None or upper is not None
    if density is None and not bounded:
        raise ValueError(
            "The system prior says nothing. Give a `density`, `lower` or `upper`, or pass a "
            "boolean statistic."
        )
    if softness is not None and (not bounded or value.dtype == "int8"):
        raise ValueError(
            "`softness` smooths the edge at `lower` or `upper` of a numeric statistic. "
            "Give such a bound, or leave `softness` out."
        )
    low, high = _bounds(lower, upper, shape, value.dtype)
    hard, smooth = [], []
    support = [pt.constant(np.float64(-np.inf)), pt.constant(np.float64(np.inf))]
    if softness is not None:
        smooth.append(_soft_edges(value, low, high, softness, shape))
    elif bounded:
        hard.append(pt.switch((value >= low) & (value <= high), np.float64(0), -np.inf))
        support = [low, high]
    if density is not None:
        stated = densities.stated_density(density, value, shape, model)
        smooth.append(stated.log_density)
        support = [pt.maximum(support[0], stated.lower), pt.minimum(support[1], stated.upper)]

    power = _power(weight, shape, hard + smooth)
    sums = [(power * part).sum().astype("float64") for part in hard + smooth]
    totals = [_total(sums, value), _total(sums[len(hard) :], value)]
    return [*totals, *support, low, high]


def _total(parts: list[Variable], value: Variable) -> Variable:
    """Add log densities up to a scalar that is finite or −inf, and −inf where the value is NaN."""
    total = pt.add(*parts) if parts else pt.constant(np.float64(0))
    defined = (pt.abs(total) < np.inf) & ~pt.isnan(value.astype("float64")).any()
    return pt.switch(defined, total, -np.inf)


def _bounds(lower: Any, upper: Any, shape: tuple[int, ...], dtype: str) -> tuple[Variable, ...]:
    low, fixed_low = operand(-np.inf if lower is None else lower, "lower", shape)
    high, fixed_high = operand(np.inf if upper is None else upper, "upper", shape)
    if fixed_low is not None and fixed_high is not None:
        if np.any(fixed_low > fixed_high):
            raise ValueError(f"`lower` ({fixed_low}) is above `upper` ({fixed_high}). Swap them.")
        if dtype == "float64" and np.any(fixed_low == fixed_high):
            raise ValueError(
                f"`lower` ({fixed_low}) equals `upper` ({fixed_high}), which leaves no prior "
                "mass. Widen the interval, or state a narrow density."
            )
    return low, high


def _soft_edges(
    value: Variable, low: Variable, high: Variable, softness: Any, shape: tuple[int, ...]
) -> Variable:
    width, fixed = operand(softness, "softness", shape)
    if fixed is not None and not np.all((fixed > 0) & np.isfinite(fixed)):
        raise ValueError(
            f"`softness` must be positive and finite, not {fixed}. Leave it out for hard bounds."
        )
    # The log of a logistic edge, which is 1/2 at the bound and tends to 1 inside it.
    below = pt.switch(pt.isinf(low), 0.0, -pt.softplus(-(value - low) / width))
    return below + pt.switch(pt.isinf(high), 0.0, -pt.softplus(-(high - value) / width))


def _power(weight: Any, shape: tuple[int, ...], parts: list[Variable]) -> Variable:
    power, fixed = operand(weight, "weight", shape)
    if fixed is not None and not np.all((fixed >= 0) & np.isfinite(fixed)):
        raise ValueError(f"`weight` is a power, and must be finite and at least 0, not {fixed}.")
    if power.ndim and any(part.ndim != len(shape) for part in parts):
        raise ValueError("A joint density has one `weight`. Pass a single number.")
    return pt.maximum(power, _LEAST_WEIGHT)
