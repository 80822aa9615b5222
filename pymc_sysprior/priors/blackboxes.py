"""A statistic from any Python function."""

from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_sysprior._compat.graphs import substitute
from pymc_sysprior._compat.ops import evaluate
from pymc_sysprior.priors.operands import as_tensor


class Blackbox(Op):
    """Calls a function of arrays that returns an array of one fixed shape and dtype."""

    def __init__(self, function: Callable[..., Any], shape: tuple[int, ...], dtype: str) -> None:
        self.function, self.shape, self.dtype = function, shape, dtype

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype=self.dtype, shape=self.shape)])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: Sequence[list]) -> None:
        result = _call(self.function, inputs)
        if result.shape == () and np.isnan(result):
            result = np.full(self.shape, np.nan if self.dtype == "float64" else 0)
        elif self.dtype == "bool" and result.dtype != bool:
            raise TypeError(
                f"{self} returned a boolean at first and then {result!r}. Keep to one type."
            )
        if result.shape != self.shape:
            raise ValueError(
                f"{self} returned shape {result.shape} in place of {self.shape}. A statistic has "
                "one shape; return NaN where it does not exist."
            )
        storage[0][0] = result.astype(self.dtype)

    def __str__(self) -> str:
        return f"blackbox({getattr(self.function, '__name__', type(self.function).__name__)})"

    # Plain pickle cannot store a lambda or a function from a notebook.
    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"function": cloudpickle.dumps(self.function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, function=cloudpickle.loads(state["function"]))


def _call(function: Callable[..., Any], inputs: Sequence[np.ndarray]) -> np.ndarray:
    # The function gets copies, as it may write to its arguments.
    with np.errstate(all="ignore"):
        returned = function(*(np.array(x)[()] for x in inputs))
    result = np.asarray(returned)
    if result.dtype.kind not in "biuf":
        raise TypeError(
            f"A `blackbox` function must return real numbers or booleans, not {returned!r}."
        )
    return result


def _trial_values(inputs: list[Variable]) -> list[np.ndarray]:
    """Evaluate the inputs at the initial point of the model in context."""
    model = pm.Model.get_context(error_if_none=False)
    if model is not None and model.root.free_RVs:
        model = model.root
        point = model.initial_point(random_seed=0)
        values = {x: pt.constant(point[x.name], dtype=x.dtype) for x in model.value_vars}
        inputs = substitute(model.replace_rvs_by_values(inputs), values)
    return evaluate(inputs)


def blackbox(
    function: Callable[..., Any], *inputs: Any, shape: int | Sequence[int] | None = None
) -> Variable:
    """Make a statistic from a NumPy function or a callable object.

    It has no gradient, so NUTS cannot sample it. `sample_prior_predictive` and `sample_smc` can,
    with one call of the function for each particle.

    Parameters
    ----------
    function : callable
        Takes one array for each input. Returns numbers or booleans of one fixed shape, or NaN
        where the statistic does not exist. An exception stops the sampler.
    *inputs : tensor or array_like
        Model variables, expressions of them, or data.
    shape : tuple of int, optional
        The shape of the result, which is then real-valued. By default the function is called
        once, at the model's initial point, to find it.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> with pm.Model():
    ...     a = pm.Normal("a", shape=(2, 2))
    ...     condition = sysprior.blackbox(np.linalg.cond, a)
    ...     condition = sysprior.potential("condition", condition, upper=10)
    """
    if not callable(function):
        raise TypeError(f"The first argument of `blackbox` must be callable, not {function!r}.")
    if not inputs:
        raise TypeError("`blackbox` needs the function's inputs: blackbox(function, x, ...).")
    tensors = [as_tensor(x, "inputs") for x in inputs]
    if shape is not None:
        return Blackbox(function, np.empty(shape, dtype=[]).shape, "float64")(*tensors)
    values = _trial_values(tensors)
    try:
        trial = _call(function, values)
    except Exception as error:
        error.add_note(
            "`blackbox` called the function at the model's initial point to learn the shape of "
            "its result. Return NaN where the statistic does not exist, or pass `shape=`."
        )
        raise
    return Blackbox(function, trial.shape, "bool" if trial.dtype == bool else "float64")(*tensors)
