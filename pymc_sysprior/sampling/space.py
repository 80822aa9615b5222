"""A model's parameters as one flat, unconstrained vector, and functions of a population of them."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.graphs import substitute, tensor_of
from pymc_sysprior.sampling.vectorized import PopulationFunction


@dataclass(frozen=True)
class Layout:
    """Where each free variable lies in the vector. Points are the rows of a float array."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    integer: tuple[bool, ...]

    @functools.cached_property
    def slices(self) -> list[slice]:
        """The columns of each variable."""
        ends = itertools.accumulate((int(np.prod(shape)) for shape in self.shapes), initial=0)
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """For each column, the position of its variable."""
        return np.repeat(range(len(self.names)), [s.stop - s.start for s in self.slices])

    @property
    def discrete(self) -> np.ndarray:
        """For each column, whether it holds an integer."""
        return np.array(self.integer)[self.owners]

    def split(self, points: np.ndarray) -> list[np.ndarray]:
        """Return one array for each variable."""
        # With the points adjacent in memory, NumPy's inner loops are long.
        points = np.asfortranarray(points)
        pairs = zip(self.slices, self.shapes, strict=True)
        return [points[:, columns].reshape(len(points), *shape) for columns, shape in pairs]

    def join(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Undo `split`."""
        return np.concatenate([x.reshape(len(x), -1).T for x in arrays], dtype=float).T


@dataclass(frozen=True)
class PointFunction:
    """Maps points, shaped ``(n, size)``, to a list of arrays shaped ``(n, ...)``."""

    layout: Layout
    function: PopulationFunction

    def __call__(self, points: np.ndarray) -> list[np.ndarray]:
        return self.function(*self.layout.split(points))


@dataclass(frozen=True)
class LogDensity(PointFunction):
    """Maps points to a vector of log densities, with −inf in place of NaN."""

    def __call__(self, points: np.ndarray) -> np.ndarray:  # type: ignore[override]
        values = super().__call__(points)[0]
        values[np.isnan(values)] = -np.inf
        return values


@dataclass(frozen=True)
class Unconstrain:
    """Maps one array of values for each free variable to points."""

    layout: Layout
    forward: PopulationFunction | None

    def __call__(self, values: Sequence[np.ndarray]) -> np.ndarray:
        return self.layout.join(self.forward(*values) if self.forward else values)

    def of_draws(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Map draws, which rounding may have put on the edge of their support, to points or NaN."""
        points = self(values)
        if (on_edge := np.isinf(points).any(axis=1)).any():
            points[on_edge] = self([_step_inwards(x, on_edge) for x in values])
        return np.where(np.isfinite(points), points, np.nan)


def _step_inwards(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return values[rows]
    finite = np.clip(values.astype(float), -1e150, 1e150)
    moved = np.nextafter(finite[rows], finite.mean(axis=0))
    return np.where(np.abs(moved) < 1e-150, np.copysign(1e-150, moved), moved)


class Space:
    """Builds functions of points for a model. They pickle without the model, and never change it.

    Attributes
    ----------
    layout : Layout
    start : ndarray
        PyMC's initial point.
    examples : ndarray
        The points at which new functions are tried out.
    """

    def __init__(self, model: pm.Model) -> None:
        if not model.free_RVs:
            raise ValueError("The model has no free variables. Give it at least one parameter.")
        self.model = model
        self.inputs = [model.rvs_to_values[rv] for rv in model.free_RVs]
        with np.errstate(all="ignore"):
            point = model.initial_point(random_seed=0)
        values = [np.asarray(point[x.name]) for x in self.inputs]
        self.layout = Layout(
            tuple(rv.name for rv in model.free_RVs),
            tuple(x.shape for x in values),
            tuple(x.dtype.kind != "f" for x in values),
        )
        self.start = self.layout.join([x[None] for x in values])[0]
        noise = np.random.default_rng(0).normal(0, 1e-3, (3, len(self.start)))
        self.examples = self.start + noise * ~self.layout.discrete

    def in_values(self, graphs: Sequence[Variable]) -> list[Variable]:
        """Rewrite graphs of random variables in the unconstrained values, and the data."""
        return [tensor_of(x) for x in self.model.replace_rvs_by_values(list(graphs))]

    def log_terms(self, terms: Sequence[Variable], *, jacobian: bool = True) -> list[Variable]:
        """Return the log density of each random variable or Potential, element by element."""
        if not terms:
            return []
        return [tensor_of(x) for x in self.model.logp(list(terms), jacobian=jacobian, sum=False)]

    def log_total(self, terms: Sequence[Variable], *, jacobian: bool = True) -> Variable:
        """Return the sum of `log_terms`."""
        parts = [x.sum() for x in self.log_terms(terms, jacobian=jacobian)]
        return pt.add(np.float64(0), *parts)

    def function(self, graphs: Sequence[Variable], *, stabilize: bool = True) -> PointFunction:
        """Return a function for graphs that come from `in_values` or `log_terms`."""
        examples = self.layout.split(self.examples)
        function = PopulationFunction(self.inputs, graphs, examples, stabilize=stabilize)
        return PointFunction(self.layout, function)

    def log_density(self, terms: Sequence[Variable], *, jacobian: bool = True) -> LogDensity:
        """Return the joint log density of random variables and Potentials."""
        total = self.log_total(terms, jacobian=jacobian)
        return LogDensity(self.layout, self.function([total]).function)

    @functools.cached_property
    def constrain(self) -> PointFunction:
        """Maps points to the values of the free variables."""
        return self.function(self.in_values(self.model.free_RVs))

    @functools.cached_property
    def unconstrain(self) -> Unconstrain:
        """The inverse of `constrain`. Values outside a transform's range give NaN."""
        model = self.model
        if all(model.rvs_to_transforms[rv] is None for rv in model.free_RVs):
            return Unconstrain(self.layout, None)
        stand_ins = {rv: rv.type() for rv in model.free_RVs}
        graphs = [
            tensor_of(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
            for rv in model.free_RVs
            for transform in [model.rvs_to_transforms[rv]]
        ]
        graphs = substitute(graphs, stand_ins | self.data)
        examples = self.constrain(self.examples)
        function = PopulationFunction(list(stand_ins.values()), graphs, examples)
        return Unconstrain(self.layout, function)

    def points(self, draws: Any) -> np.ndarray:
        """Map the free variables in a group of a result to points, one chain after the other."""
        arrays = (draws[name].values for name in self.layout.names)
        return self.unconstrain([x.reshape(-1, *x.shape[2:]) for x in arrays])

    @property
    def data(self) -> dict[Variable, Variable]:
        """The data of each observed variable."""
        return {rv: self.model.rvs_to_values[rv] for rv in self.model.observed_RVs}

    def values(self, points: np.ndarray, variables: Sequence[Variable]) -> Mapping[str, np.ndarray]:
        """Evaluate named variables at points, which may have several leading axes."""
        if not variables:
            return {}
        free = list(variables) == list(self.model.free_RVs)
        function = self.constrain if free else self.function(self.in_values(variables))
        arrays = function(points.reshape(-1, points.shape[-1]))
        pairs = zip(variables, arrays, strict=True)
        return {v.name: x.reshape(points.shape[:-1] + x.shape[1:]) for v, x in pairs}
