"""The one object through which a model is evaluated."""

import functools
import itertools
import logging
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.graphs import substitute, tensor_of
from pymc_sysprior._compat.models import initial_point, is_improper
from pymc_sysprior.evaluation.batched import BatchedFunction, Translation
from pymc_sysprior.evaluation.forward import CannotDrawError, Simulator
from pymc_sysprior.evaluation.marginal import MarginalSampler, Unconstrain
from pymc_sysprior.evaluation.points import (
    Density,
    Gradient,
    Layout,
    LogDensity,
    LogTerm,
    PointFunction,
)
from pymc_sysprior.evaluation.staged import StagedFunction
from pymc_sysprior.evaluation.vague import vague_family
from pymc_sysprior.priors.operands import shape_of
from pymc_sysprior.priors.selection import refuse_partial_observations
from pymc_sysprior.priors.terms import model_terms

Values = dict[str, np.ndarray]
# Released programs may name either. Both mean the runner of steps.
BACKENDS = ("numpy", "compiled")

_log = logging.getLogger("pymc.sysprior")

# The examples lie this near to the initial point, so that they share its support.
_EXAMPLE_SPREAD = 1e-3
_EXAMPLE_DRAWS = 16
# A chunk of simulated data holds about so many numbers, which keeps its temporaries small.
_SIMULATED_ELEMENTS = 2**20


class Evaluator:
    """A model at a batch of points, which are its unconstrained parameters as rows.

    The functions that it builds pickle without the model, and the model is never changed. Graphs
    may be written in the model's random variables or in its value variables.

    Parameters
    ----------
    model : pm.Model
    backend : {"numpy", "compiled"}
        It is checked, and has no effect.

    Attributes
    ----------
    terms : Terms
    layout : Layout
    start : ndarray
        PyMC's initial point. Where that lies on the edge of a variable's range, it is zero.
    pymc_can_start : bool
        Whether it lies on no such edge.
    examples : ndarray
        The points at which new functions are checked.
    fallbacks : list of str
        The operations in the log densities so far that are left to PyTensor.
    """

    def __init__(self, model: pm.Model, backend: str = "numpy") -> None:
        if not model.free_RVs:
            raise ValueError("The model has no free variables. Give it at least one parameter.")
        if not isinstance(backend, str) or backend not in BACKENDS:
            raise ValueError(f"`backend` must be one of {BACKENDS}, not {backend!r}.")
        self.model, self.terms = model, model_terms(model)
        self.fallbacks: list[str] = []
        self._vague = {rv: family for rv in model.free_RVs if (family := vague_family(rv, model))}
        values = {rv: model.rvs_to_values[rv] for rv in model.free_RVs}
        self._inputs = values | {rv: values[rv].clone() for rv in self._vague}
        self._censored = {
            values[rv]: family.censor(self._inputs[rv], pt) for rv, family in self._vague.items()
        }
        # Each term's log density, with and without the Jacobian. PyMC is slow to derive them.
        self._known_graphs: dict[bool, dict[Variable, Variable]] = {True: {}, False: {}}
        start = initial_point(model)
        self.layout = Layout(
            tuple(rv.name for rv in model.free_RVs),
            tuple(x.shape for x in start),
            tuple(x.dtype.kind != "f" for x in start),
        )
        point = self.layout.join([x[None] for x in start])[0]
        self.start = np.where(np.isfinite(point), point, 0.0)
        self.pymc_can_start = bool(np.isfinite(point).all())
        noise = np.random.default_rng(0).normal(0, _EXAMPLE_SPREAD, (3, self.layout.size))
        self.examples = self.start + noise * ~self.layout.discrete

    # Any expression

    @functools.cached_property
    def _stand_ins(self) -> dict[Variable, Variable]:
        """Each random variable in terms of the value variables. PyMC is slow to replace them."""
        rvs = self.model.basic_RVs
        return dict(zip(rvs, self.model.replace_rvs_by_values(rvs), strict=True))

    def _in_inputs(self, graphs: Sequence[Variable]) -> list[Variable]:
        if not set(self.model.basic_RVs).isdisjoint(ancestors(graphs)):
            graphs = substitute(graphs, self._stand_ins)
        return substitute([tensor_of(x) for x in graphs], self._censored)

    def _translated(self, graphs: Sequence[Variable]) -> Translation:
        inputs, examples = list(self._inputs.values()), self.layout.split(self.examples)
        return Translation(inputs, self._in_inputs(graphs), examples)

    def _translated_density(self, graph: Variable) -> Translation:
        """Translate a graph that samplers evaluate many times, and say what will slow them."""
        translation = self._translated([graph])
        for fallback in translation.program.fallbacks:
            if fallback.cause not in self.fallbacks:
                self.fallbacks.append(fallback.cause)
                _log.log(
                    logging.INFO if fallback.is_batched else logging.WARNING,
                    "Because of %s, part of the model is evaluated by PyTensor%s. That can make a "
                    "run many times slower. See 'Operations that are slow' in the manual.",
                    fallback.cause,
                    "" if fallback.is_batched else ", one point at a time",
                )
        return translation

    def function(self, graphs: Sequence[Variable]) -> PointFunction:
        """Return the function that maps points to the graphs' values."""
        return PointFunction(self.layout, BatchedFunction.of(self._translated(graphs)))

    def in_stages(self, graphs: Sequence[Variable], late: Sequence[int]) -> StagedFunction:
        """Return the graphs as a function that takes the variables at these positions last."""
        inputs = list(self._inputs.values())
        return StagedFunction.of(inputs, self._in_inputs(graphs), late, self.layout, self.examples)

    def evaluate(self, graphs: Sequence[Variable], points: np.ndarray) -> list[np.ndarray]:
        """Evaluate graphs once, at points with any leading axes."""
        return self.function(graphs)(points) if graphs else []

    def gradient(self, graph: Variable) -> Gradient | None:
        """Return the gradient of a scalar in the points, or None if it has none."""
        function = BatchedFunction.of(self._translated_density(graph))
        return Gradient(self.layout, function) if function.program.has_gradient else None

    # Points and values

    @functools.cached_property
    def _constrain(self) -> PointFunction:
        return self.function(self.model.free_RVs)

    @functools.cached_property
    def _unconstrain(self) -> Unconstrain:
        model = self.model
        transforms = {rv: model.rvs_to_transforms[rv] for rv in model.free_RVs}
        if not any(transforms.values()):
            return Unconstrain(self.layout, None)
        stand_ins = {rv: tensor_of(rv).type() for rv in model.free_RVs}
        graphs = [
            tensor_of(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
            for rv, transform in transforms.items()
        ]
        known = {rv: rv.type.filter_variable(x) for rv, x in stand_ins.items()}
        graphs = substitute(graphs, known | {x: model.rvs_to_values[x] for x in model.observed_RVs})
        examples = self._constrain(self.examples)
        return Unconstrain(self.layout, BatchedFunction(list(stand_ins.values()), graphs, examples))

    def recorder(self, variables: Sequence[Variable]) -> Callable[[np.ndarray], Values]:
        """Return the function that maps points to the values of named variables."""
        free = list(variables) == list(self.model.free_RVs)
        function = self._constrain if free else self.function(variables) if variables else None
        names = [x.name for x in variables]
        return lambda points: dict(zip(names, function(points), strict=True)) if function else {}

    def values(self, points: np.ndarray, variables: Sequence[Variable] | None = None) -> Values:
        """Evaluate named variables, by default the free ones, at points with any leading axes."""
        return self.recorder(self.model.free_RVs if variables is None else variables)(points)

    def points(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Invert `values`. The columns of a variable that is out of its range are NaN."""
        arrays = [np.asarray(values[name]) for name in self.layout.names]
        depth = arrays[0].ndim - self.model.free_RVs[0].ndim
        leading = arrays[0].shape[:depth]
        rows = [x.reshape(int(np.prod(leading)), *x.shape[depth:]) for x in arrays]
        return self._unconstrain(rows).reshape(*leading, -1)

    def is_censored(self, points: np.ndarray) -> np.ndarray:
        """Tell at which points a vague variable is held at the edge of the floats."""
        parts = self.layout.split(points.reshape(-1, self.layout.size))
        censored = np.zeros(len(parts[0]), bool)
        for rv, part in zip(self.model.free_RVs, parts, strict=True):
            if rv in self._vague:
                censored |= self._vague[rv].is_censored(part)
        return censored.reshape(points.shape[:-1])

    # Log densities

    def _log_graphs(self, terms: Sequence[Variable], jacobian: bool) -> list[Variable]:
        graphs = self._known_graphs[jacobian]
        graphs |= {
            rv: family.log_density(self._inputs[rv], *rv.owner.op.dist_params(rv.owner))
            for rv, family in self._vague.items()
            if jacobian and rv in terms and rv not in graphs
        }
        if rest := [x for x in terms if x not in graphs and x in self.model.potentials]:
            graphs |= zip(rest, substitute(rest, self._stand_ins), strict=True)
        if rest := [x for x in terms if x not in graphs]:
            graphs |= zip(rest, self.model.logp(rest, jacobian=jacobian, sum=False), strict=True)
        return [tensor_of(graphs[x]) for x in terms]

    def log_graph(self, terms: Sequence[Variable], *, jacobian: bool = True) -> Variable:
        """Return the joint log density of random variables and Potentials, as a graph."""
        return pt.add(np.float64(0), *(x.sum() for x in self._log_graphs(terms, jacobian)))

    def log_terms(self, terms: Sequence[Variable], points: np.ndarray) -> list[np.ndarray]:
        """Evaluate each term's log density, element by element and with no Jacobian."""
        return self.evaluate(self._log_graphs(terms, jacobian=False), points)

    def log_density(self, terms: Sequence[Variable], *, jacobian: bool = True) -> LogDensity:
        """Return the joint log density of random variables and Potentials."""
        if not terms:
            return LogDensity()
        graph = self.log_graph(terms, jacobian=jacobian)
        function = BatchedFunction.of(self._translated_density(graph))
        observed = tuple(x.name for x in terms if x in self.terms.likelihood)
        return LogDensity((LogTerm(self.layout, function, observed),))

    def marginal_density(self, *, jacobian: bool) -> LogDensity:
        """Return the marginal prior, as a density of the points or else of the variables."""
        model, density = self.model, LogDensity()
        # Outside its support, an integer may be an index that is out of range in later terms.
        integers = list(itertools.compress(model.free_RVs, self.layout.integer))
        for rv in integers:
            density += self.log_density([rv])
        angles = [isinstance(model.rvs_to_transforms[x], CircularTransform) for x in model.free_RVs]
        if any(angles):
            columns = np.array(angles)[self.layout.owners]
            density += LogDensity((functools.partial(_one_turn, columns),))
        rest = [x for x in self.terms.marginal if x not in integers]
        return density + self.log_density(rest, jacobian=jacobian)

    @functools.cached_property
    def marginal(self) -> LogDensity:
        """The marginal prior."""
        return self.marginal_density(jacobian=True)

    @functools.cached_property
    def system(self) -> LogDensity:
        """The system priors."""
        return self.log_density([prior.potentials[0] for prior in self.terms.system])

    @functools.cached_property
    def likelihood(self) -> LogDensity:
        """The observed variables and the unmarked Potentials."""
        return self.log_density(self.terms.likelihood)

    @property
    def composite(self) -> LogDensity:
        """The composite prior, not normalised."""
        return self.marginal + self.system

    @property
    def posterior(self) -> LogDensity:
        """The posterior, not normalised."""
        return self.composite + self.likelihood

    @functools.cached_property
    def density(self) -> Density | None:
        """The posterior and its gradient at one point, or None if it has no gradient."""
        if self.layout.discrete.any():
            return None
        terms = list(dict.fromkeys([*self.model.basic_RVs, *self.model.potentials]))
        translation = self._translated_density(self.log_graph(terms))
        return Density(translation) if translation.program.has_gradient else None

    # Forward draws

    def simulate(
        self,
        variables: Sequence[Variable],
        given: Mapping[str, np.ndarray],
        count: int,
        rng: np.random.Generator,
    ) -> Values:
        """Draw random variables, in the model's order, given ``count`` values of their parents.

        Observed variables that are not among them stand for their data. Where its parameters are
        invalid, a variable is NaN, or 0 if it is an integer.
        """
        examples = self.values(self.examples[[0, -1]])
        examples |= {name: x[[0, -1]] for name, x in given.items()}
        for rv in set(variables) & set(self.model.observed_RVs):
            examples[rv.name] = np.ones(
                (2, *shape_of(tensor_of(self.model.rvs_to_values[rv]))), rv.dtype
            )
        simulator = Simulator(self.model, variables, examples, self._vague)
        chunk = max(
            1, _SIMULATED_ELEMENTS // max(1, *(examples[x.name][0].size for x in variables))
        )
        parts = [
            simulator(min(chunk, count - i), rng, {k: x[i : i + chunk] for k, x in given.items()})
            for i in range(0, count, chunk)
        ]
        return {x.name: np.concatenate([part.values[x.name] for part in parts]) for x in variables}

    @functools.cached_property
    def draw_marginal(self) -> MarginalSampler:
        """The sampler of the marginal prior; `CannotDrawError` if there is none.

        Its first draws become the `examples`, as they show more of the model than the start does.
        """
        model = self.model
        refuse_partial_observations(model)
        if improper := [rv.name for rv in model.free_RVs if is_improper(rv)]:
            raise CannotDrawError(f"the priors of {improper} are improper")
        simulator = Simulator(model, model.free_RVs, self.values(self.examples), self._vague)
        drawn = simulator(_EXAMPLE_DRAWS, np.random.default_rng(0))
        points = self._unconstrain.exactly(list(drawn.values.values()))
        usable = np.isfinite(points).all(axis=1) & drawn.valid
        if usable.sum() > 1:
            self.examples = points[usable]
            for name, back in self.values(self.examples).items():
                floor = 1e-6 * np.abs(back).max(initial=0)
                if not np.allclose(drawn.values[name][usable], back, rtol=1e-6, atol=floor):
                    raise CannotDrawError(f"the transform of {name!r} changes its distribution")
        return MarginalSampler(simulator, self._unconstrain, self.marginal)


def _one_turn(angles: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The density of an angle repeats along the whole line, and must be counted once."""
    return np.where(np.all(np.abs(points[:, angles]) <= np.pi, axis=1), 0.0, -np.inf)
