"""Drawing random variables forwards, parents first, for a whole population at once."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.random.op import RandomVariable

from pymc_sysprior._compat.graphs import inline, tensor_of
from pymc_sysprior._compat.models import ModelCopy
from pymc_sysprior.priors.operands import fixed_value
from pymc_sysprior.sampling.vectorized import PopulationFunction

# Takes the number of draws, a generator, and the values of the parents.
Draw = Callable[..., np.ndarray]


class CannotDrawError(NotImplementedError):
    """A variable has a density, but no way to draw from it."""


@dataclass(frozen=True)
class _Direct:
    """Calls a RandomVariable's own generator function on batched parameters."""

    op: RandomVariable
    batch_shape: tuple[int, ...]
    fixed: list[np.ndarray | None]
    varying: PopulationFunction | None

    def __call__(self, count: int, rng: np.random.Generator, *parents: np.ndarray) -> np.ndarray:
        varying = iter(self.varying(*parents) if self.varying else ())
        parameters = [next(varying) if x is None else x for x in self.fixed]
        size = (count, *self.batch_shape)
        return np.asarray(self.op.rng_fn(rng, *parameters, size), dtype=self.op.dtype)


class _Compiled:
    """Runs the variable's graph: once with a leading axis of draws, or else once for each draw."""

    def __init__(self, inputs: list[Variable], output: Variable, resized: bool) -> None:
        self.__setstate__((inputs, inline([output])[0], resized))

    def __getstate__(self) -> tuple:
        return self._graph

    def __setstate__(self, graph: tuple) -> None:
        self._graph, self._lock = graph, threading.Lock()
        self._function: Any = None

    def __call__(self, count: int, rng: np.random.Generator, *parents: np.ndarray) -> np.ndarray:
        inputs, output, resized = self._graph
        with self._lock:
            if self._function is None:
                loops = any(x.owner and isinstance(x.owner.op, Scan) for x in ancestors([output]))
                mode = None if loops else Mode("py", "fast_compile")
                self._function = pm.compile(inputs, output, mode=mode, on_unused_input="ignore")
            reseed_rngs(find_rng_nodes([output]), int(rng.integers(2**63)))
            if resized:
                return self._function(count)
            return np.array([self._function(*(x[i] for x in parents)) for i in range(count)])


def _direct(
    rv: Variable, parents: list[Variable], examples: list[np.ndarray], shape: tuple
) -> Draw:
    op, node = rv.owner.op, rv.owner
    if not isinstance(op, RandomVariable):
        raise NotImplementedError
    parameters = op.dist_params(node)
    fixed = [fixed_value(x) for x in parameters]
    varying = [x for x, value in zip(parameters, fixed, strict=True) if value is None]
    function = PopulationFunction(parents, varying, examples) if varying else None
    return _Direct(op, shape[: len(shape) - op.ndim_supp], fixed, function)


def _resized(rv: Variable, parents: list[Variable], *unused: Any) -> Draw:
    if parents:
        raise NotImplementedError
    count = pt.lscalar("count")
    return _Compiled([count], change_dist_size(rv, (count,), expand=True), resized=True)


def _looped(rv: Variable, parents: list[Variable], *unused: Any) -> Draw:
    return _Compiled(parents, tensor_of(rv), resized=False)


class Simulator:
    """Draws some of a model's variables, given values of the ones that they depend on.

    Parameters
    ----------
    model : pm.Model
    variables : sequence of Variable
        In the model's order. Observed variables that are not among them stand for their data.
    examples : mapping
        A few values of every free variable and of each of ``variables``, by name.
    """

    def __init__(
        self, model: pm.Model, variables: Sequence[Variable], examples: Mapping[str, np.ndarray]
    ) -> None:
        self._steps = [_plan(model, rv, variables, examples) for rv in variables]

    def __call__(
        self, count: int, rng: np.random.Generator, given: Mapping[str, np.ndarray] | None = None
    ) -> dict[str, np.ndarray]:
        """Return ``count`` draws of each variable, by name."""
        values = dict(given or {})
        with np.errstate(all="ignore"):
            for name, parents, draw in self._steps:
                values[name] = draw(count, rng, *(values[parent] for parent in parents))
        return {name: values[name] for name, _, _ in self._steps}


def _plan(
    model: pm.Model, rv: Variable, drawn: Sequence[Variable], examples: Mapping[str, np.ndarray]
) -> tuple[str, list[str], Draw]:
    """Choose the fastest way to draw a variable that gives the right shape."""
    others = set(model.basic_RVs) - {rv}
    copy, parents = ModelCopy(model), {}
    for x in ancestors([rv], blockers=others):
        if x in others and x in model.observed_RVs and x not in drawn:
            copy.replace_by_data(x)
        elif x in others:
            parents[x.name] = x.type()
            copy.replace(x, parents[x.name])
    own, expected = copy.clone(rv), examples[rv.name]
    values = [examples[name] for name in parents]
    for method in (_direct, _resized, _looped):
        try:
            draw = method(own, list(parents.values()), values, expected.shape[1:])
            with np.errstate(all="ignore"):
                shape = draw(len(expected), np.random.default_rng(0), *values).shape
            if shape == expected.shape:
                return rv.name, list(parents), draw
            failure: Exception = ValueError(f"its draws have shape {shape[1:]}")
        except Exception as error:
            failure = error
    reason = str(failure).partition("\n")[0]
    raise CannotDrawError(f"PyMC cannot draw from {rv.name!r} ({reason})") from failure
