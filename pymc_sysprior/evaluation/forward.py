"""Drawing random variables forwards, parents first, for a whole batch at once."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.distributions import BoundedRV, MapOfNormals
from pymc_sysprior._compat.functions import RandomFunction, has_loop
from pymc_sysprior._compat.graphs import tensor_of
from pymc_sysprior._compat.models import (
    ModelCopy,
    is_builtin,
    is_plain_distribution,
    is_random,
    parameter_checks,
)
from pymc_sysprior.evaluation.batched import BatchedFunction
from pymc_sysprior.evaluation.vague import Family
from pymc_sysprior.priors.operands import fixed_value

# Takes the number of draws, a generator, and the values of the parents.
Draw = Callable[..., np.ndarray]


class CannotDrawError(NotImplementedError):
    """A variable has a density, but no way to draw from it."""


@dataclass(frozen=True)
class _Direct:
    """Calls a generator function, which broadcasts as NumPy's do, on batched parameters."""

    generate: Callable[..., np.ndarray]
    batch_shape: tuple[int, ...]
    fixed: list[np.ndarray | None]
    varying: BatchedFunction | None

    @classmethod
    def of(
        cls, rv: Variable, generate: Any, parents: list[Variable], values: list, shape: tuple
    ) -> "_Direct":
        op = rv.owner.op
        parameters = op.dist_params(rv.owner)
        fixed = [fixed_value(x) for x in parameters]
        if not any(op.ndims_params):
            # NumPy's generators are faster on numbers than on arrays that hold one.
            fixed = [x if x is None or x.size != 1 else x.reshape(()) for x in fixed]
        varying = [x for x, value in zip(parameters, fixed, strict=True) if value is None]
        function = BatchedFunction(parents, varying, values) if varying else None
        return cls(generate, shape[: len(shape) - op.ndim_supp], fixed, function)

    def __call__(self, count: int, rng: np.random.Generator, *parents: np.ndarray) -> np.ndarray:
        varying = iter(self.varying(*parents) if self.varying else ())
        parameters = [next(varying) if x is None else x for x in self.fixed]
        return self.generate(rng, *parameters, (count, *self.batch_shape))


def _from_normals(
    function: BatchedFunction, shape: tuple, count: int, rng: np.random.Generator, *parents: Any
) -> np.ndarray:
    return function(rng.standard_normal((count, *shape)), *parents)[0]


class _ByPyMC:
    """Runs the variable's own graph: once for each draw, or once with a leading axis of draws."""

    def __init__(self, rv: Variable, parents: list[Variable], resize: bool) -> None:
        inputs, self.resize = [pt.lscalar("count")] if resize else parents, resize
        output = change_dist_size(rv, inputs, expand=True) if resize else tensor_of(rv)
        self.function = RandomFunction(inputs, [output], has_loop([output]))

    def __call__(self, count: int, rng: np.random.Generator, *parents: np.ndarray) -> np.ndarray:
        seed = int(rng.integers(2**63))
        if self.resize:
            return self.function.draw([(count,)], seed)[0][0]
        return self.function.draw([[x[i] for x in parents] for i in range(count)], seed)[0]


@dataclass(frozen=True)
class _Step:
    """How one variable is drawn. ``valid`` tells at which parents its parameters are."""

    name: str
    parents: list[str]
    example: np.ndarray
    draw: Draw
    valid: BatchedFunction | None
    family: Family | None

    def __call__(self, rng: np.random.Generator, alive: np.ndarray, *parents: Any) -> np.ndarray:
        """Draw for the rows that are alive, and strike off those with invalid parameters."""
        if self.valid is not None and alive.any():
            alive[alive] = self.valid(*(x[alive] for x in parents))[0]
        dtype = self.example.dtype
        if alive.all():
            return np.asarray(self.draw(len(alive), rng, *parents), dtype)
        result = np.full(
            (len(alive), *self.example.shape), np.nan if dtype.kind == "f" else 0, dtype
        )
        if alive.any():
            result[alive] = self.draw(int(alive.sum()), rng, *(x[alive] for x in parents))
        return result


@dataclass(frozen=True)
class Simulated:
    """Draws by name, unconstrained ones of the vague variables, and which rows are draws at all.

    A row is none where its parents give a variable invalid parameters, such as a negative scale.
    """

    values: dict[str, np.ndarray]
    unconstrained: dict[str, np.ndarray]
    valid: np.ndarray


class Simulator:
    """Draws some of a model's variables, given values of the ones that they depend on.

    Parameters
    ----------
    model : pm.Model
    variables : sequence of Variable
        In the model's order. Observed variables that are not among them stand for their data.
    examples : mapping
        A few values of every free variable and of each of ``variables``, by name.
    vague : mapping
        The families of the variables that are drawn on the unconstrained scale.
    """

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Variable],
        examples: Mapping[str, np.ndarray],
        vague: Mapping[Variable, Family],
    ) -> None:
        self._steps = [_plan(model, rv, variables, examples, vague.get(rv)) for rv in variables]

    @property
    def is_fast(self) -> bool:
        """Whether no Python code runs once for each draw."""
        return all(getattr(step.draw, "resize", True) for step in self._steps)

    def __call__(
        self, count: int, rng: np.random.Generator, given: Mapping[str, np.ndarray] | None = None
    ) -> Simulated:
        """Return ``count`` draws of each variable."""
        values, unconstrained, alive = dict(given or {}), {}, np.ones(count, bool)
        with np.errstate(all="ignore"):
            for step in self._steps:
                values[step.name] = drawn = step(rng, alive, *(values[x] for x in step.parents))
                if step.family is not None:
                    unconstrained[step.name], values[step.name] = drawn, step.family.value(drawn)
        return Simulated({x.name: values[x.name] for x in self._steps}, unconstrained, alive)


def _plan(
    model: pm.Model,
    rv: Variable,
    drawn: Sequence[Variable],
    examples: Mapping[str, np.ndarray],
    family: Family | None,
) -> _Step:
    """Choose the fastest way to draw a variable that is known to give PyMC's distribution.

    A generator of the user's need not treat a leading axis as independent draws, so it is called
    once for each.
    """
    others = set(model.basic_RVs) - {rv}
    copy, parents = ModelCopy(model), {}
    for x in ancestors([rv], blockers=others):
        if x in others and x in model.observed_RVs and x not in drawn:
            copy.replace_by_data(x)
        elif x in others:
            parents[x.name] = x.type()
            copy.replace(x, parents[x.name])
    own, expected, inputs = copy.clone(rv), examples[rv.name], list(parents.values())
    values = [examples[name] for name in parents]
    ops = [x.owner.op for x in ancestors([own]) if is_random(x)]
    checks = parameter_checks(own, inputs) if parents else []
    valid = BatchedFunction(inputs, [pt.all(checks)], values) if checks else None
    usable = np.ones(len(expected), bool) if valid is None else valid(*values)[0]

    def tried(draw: Draw) -> _Step:
        example = expected[0]
        if usable.any():
            with np.errstate(all="ignore"):
                trial = draw(usable.sum(), np.random.default_rng(0), *(x[usable] for x in values))
            if family is None and np.shape(trial)[1:] != example.shape:
                raise NotImplementedError(f"its draws have shape {np.shape(trial)[1:]}")
            example = np.asarray(trial[0], example.dtype)
        return _Step(rv.name, list(parents), example, draw, valid, family)

    if isinstance(op := own.owner.op, MapOfNormals):
        normals = pt.tensor(shape=op.normals_shape)
        trial = np.random.default_rng(0).standard_normal((len(expected), *op.normals_shape))
        graph = op.from_normals(normals, own.owner.inputs)
        function = BatchedFunction([normals, *inputs], [graph], [trial, *values])
        return tried(functools.partial(_from_normals, function, op.normals_shape))
    if family is not None:
        return tried(_Direct.of(own, family.draw, inputs, values, expected.shape[1:]))
    # Some of PyMC's own distributions fail on a leading axis. If the fault is the model's, the
    # last way raises it again.
    with contextlib.suppress(Exception):
        if len(ops) == 1 and (is_plain_distribution(op) or isinstance(op, BoundedRV)):
            return tried(_Direct.of(own, own.owner.op.rng_fn, inputs, values, expected.shape[1:]))
        if not parents and all(map(is_builtin, ops)):
            return tried(_ByPyMC(own, inputs, resize=True))
    try:
        return tried(_ByPyMC(own, inputs, resize=False))
    except NotImplementedError as error:
        reason = str(error).partition("\n")[0]
        raise CannotDrawError(f"PyMC cannot draw from {rv.name!r} ({reason})") from error
