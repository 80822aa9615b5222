"""What the package needs from the inside of a ``pm.Model``."""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV, SymbolicRandomVariable, support_point
from pymc.distributions.multivariate import ICARRV
from pymc.distributions.simulator import SimulatorRV
from pymc.distributions.timeseries import EulerMaruyamaRV
from pymc.distributions.transforms import ChainedTransform, Interval, _default_transform
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.transforms import (
    CircularTransform,
    IntervalTransform,
    LogOddsTransform,
    LogTransform,
)
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable

from pymc_sysprior._compat.distributions import BoundedRV, MapOfNormals, SupportOnlyRV
from pymc_sysprior._compat.graphs import rebuild, tensor_of
from pymc_sysprior._compat.ops import evaluate


def current_model(model: pm.Model | None, caller: str, *, root: bool = True) -> pm.Model:
    """Return the given model, or else the one whose ``with`` block is open."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError(
                f"`{caller}` needs a model, and there is no model context. "
                "Call it inside a `with pm.Model():` block, or pass `model=`."
            )
    if not hasattr(model, "free_RVs"):
        raise TypeError(f"`{caller}` needs a pm.Model as `model`, not {type(model).__name__}.")
    # `pm.observe` does not tell a variable whose draws condition on its data that they are new.
    for rv in model.observed_RVs:
        if hasattr(rv.owner.op, "follow"):
            rv.owner.op.follow(rv, model.rvs_to_values[rv])
    return model.root if root else model


@contextlib.contextmanager
def restored_on_error(model: pm.Model) -> Iterator[None]:
    """After an error, take out whatever was added to a model and to those that it is nested in."""
    saved: list[tuple[Any, Any]] = []
    while model is not None:
        saved += [(x, list(x)) for x in vars(model).values() if isinstance(x, list)]
        saved += [(x, dict(x)) for x in vars(model).values() if isinstance(x, dict)]
        model = model.parent
    try:
        yield
    except BaseException:
        for container, content in saved:
            container.clear()
            # PyMC's own containers would hand the content on to the parent's.
            (list.extend if isinstance(container, list) else dict.update)(container, content)
        raise


def is_random(variable: Variable) -> bool:
    """Tell whether a variable is the output of a distribution."""
    node = variable.owner
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def is_builtin(op: Any) -> bool:
    """Tell whether a distribution is PyMC's or PyTensor's own, and runs no code of the user's."""
    custom = isinstance(op, CustomDistRV | CustomSymbolicDistRV | SimulatorRV | EulerMaruyamaRV)
    return not custom and type(op).__module__.startswith(("pymc.", "pytensor."))


def is_plain_distribution(op: Any) -> bool:
    """Tell whether a distribution is built in, and has a generator function that broadcasts."""
    return isinstance(op, RandomVariable) and is_builtin(op)


def parameter_checks(rv: Variable, parents: Sequence[Variable]) -> list[Variable]:
    """Return the conditions that PyMC puts on those of a distribution's parameters that vary."""
    value = rv.type()
    try:
        log_density = pm.logp(rv, value, warn_rvs=False)
    except (NotImplementedError, ValueError):
        # A variable that can only be drawn has no checks. On PyMC 5 a batch of MatrixNormals is
        # one; a sampler that needs its density still meets PyMC's error.
        return []
    nodes = [x for x in toposort([log_density]) if isinstance(x.op, CheckParameterValue)]
    reads = {pt.as_tensor(x): set(ancestors([x])) for node in nodes for x in node.inputs[1:]}
    return [
        check.astype(bool)
        for check, read in reads.items()
        if value not in read and read & set(parents) and not any(map(is_random, read))
    ]


def initial_point(model: pm.Model) -> list[np.ndarray]:
    """Return PyMC's initial value of each free variable, unconstrained."""
    graphs = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    if not any(map(is_random, ancestors(graphs))):
        # PyMC's own function takes several times as long.
        return evaluate([tensor_of(x) for x in graphs], {})
    with np.errstate(all="ignore"):
        point = model.initial_point(random_seed=0)
    return [np.asarray(point[model.rvs_to_values[rv].name]) for rv in model.free_RVs]


def is_improper(variable: Variable) -> bool:
    """Tell whether a variable has one of the priors known not to integrate to one."""
    return isinstance(variable.owner.op, (pm.Flat, pm.HalfFlat, ICARRV, SupportOnlyRV))


def components(rv: Variable, model: pm.Model | None = None) -> list[Variable]:
    """Return a variable and the unnamed distributions that it is built from."""
    others = {x for x in (model.basic_RVs if model else ancestors([rv])) if x.name} - {rv}
    return [x for x in ancestors([rv], others) if is_random(x) and x not in others]


# Distributions and transforms whose constants are right.
_STANDARD_MODULES = (
    "pytensor.tensor.random.basic",
    "pymc.distributions.continuous",
    "pymc.distributions.discrete",
)
_STANDARD_FAMILIES = (
    *(pm.MvNormal, pm.MvStudentT, pm.Dirichlet, pm.ZeroSumNormal, pm.StickBreakingWeights),
    *(pm.Truncated, pm.Mixture, pm.RandomWalk, pm.AR),
)
_STANDARD_TRANSFORMS = (
    *(type(x) for x in (None, transforms.log, transforms.logodds, transforms.simplex)),
    *(transforms.Ordered, transforms.ZeroSumTransform, transforms.Interval),
    *(IntervalTransform, CircularTransform),
)


def has_constant(rv: Variable, model: pm.Model) -> bool:
    """Tell whether a variable's log density and Jacobian are known to integrate to its mass."""
    if isinstance(rv.owner.op, MapOfNormals | BoundedRV):
        return True
    transform = model.rvs_to_transforms[rv]
    steps = getattr(transform, "transform_list", [transform])
    ops = [x.owner.op for x in components(rv, model)]
    return all(type(step) in _STANDARD_TRANSFORMS for step in steps) and all(
        type(op).__module__ in _STANDARD_MODULES or isinstance(op, _STANDARD_FAMILIES) for op in ops
    )


def log_known_mass(model: pm.Model) -> float:
    """Return the log of what the densities of the variables that `has_constant` integrate to."""
    return sum(x.owner.op.log_mass(x) for x in model.free_RVs if isinstance(x.owner.op, BoundedRV))


def has_point_mass(rv: Variable, model: pm.Model | None = None) -> bool:
    """Tell whether a real variable is censored, or mixed with a constant as a hurdle is."""
    if not rv.dtype.startswith("float"):
        return False
    return any(isinstance(x.owner.op, pm.Censored | pm.DiracDelta) for x in components(rv, model))


def is_partly_observed(variable: Variable) -> bool:
    """Tell whether a variable is the imputed part of a multivariate observation."""
    return isinstance(variable.owner.op, PartialObservedRV)


def transform_bounds(transform: Any, variable: Variable) -> tuple[Any, Any] | None:
    """Return the interval that a transform maps onto, or None if it is no plain interval."""
    if transform is None:
        return -np.inf, np.inf
    if isinstance(transform, LogTransform):
        return 0.0, np.inf
    if isinstance(transform, LogOddsTransform):
        return 0.0, 1.0
    if isinstance(transform, IntervalTransform):
        lower, upper = transform.args_fn(*variable.owner.inputs)
        return -np.inf if lower is None else lower, np.inf if upper is None else upper
    return None


def support_bounds(distribution: Variable) -> tuple[Any, Any]:
    """Return an interval that holds the support of a ``.dist()``."""
    transform = _default_transform(distribution.owner.op, distribution)
    return transform_bounds(transform, distribution) or (-np.inf, np.inf)


def moved_support_point(rv: Variable, noise: Callable[[Variable, int], Variable]) -> Variable:
    """Return a distribution's centre, plus ``noise(shape, ndim)`` on the unconstrained scale."""
    centre = pt.as_tensor_variable(support_point(rv))
    if not rv.dtype.startswith("float"):
        return centre
    transform = _default_transform(rv.owner.op, rv)
    free = centre if transform is None else transform.forward(centre, *rv.owner.inputs)
    free = free + noise(free.shape, free.ndim)
    return free if transform is None else transform.backward(free, *rv.owner.inputs)


class ModelCopy:
    """A new model that is assembled, variable by variable, from another one.

    PyMC's own cloning refuses models with initial values, and the Ops that it edits models with
    differ between releases. Data, dimension lengths and random generators are copied, so the two
    models are independent.
    """

    def __init__(self, source: pm.Model) -> None:
        self.source = source
        self.model = pm.Model(model=None, check_bounds=source.check_bounds)
        self._copies: dict[Variable, Variable] = {}
        self.model._coords = dict(source.coords)

    def clone(self, variable: Variable) -> Variable:
        """Return the counterpart of any variable of the source's graph."""
        copies = self._copies
        for node in toposort([variable], blockers=list(copies)):
            inputs = [copies[x] if x in copies else self._clone_leaf(x) for x in node.inputs]
            for old, new in zip(node.outputs, rebuild(node, inputs).outputs, strict=True):
                copies.setdefault(old, new)
        return copies[variable] if variable in copies else self._clone_leaf(variable)

    def _clone_leaf(self, leaf: Variable) -> Variable:
        new = leaf.clone()
        if isinstance(leaf, SharedVariable):
            new.container = copy.deepcopy(leaf.container)
        elif isinstance(leaf, Constant) and new is leaf:
            return leaf
        self._copies[leaf] = new
        return new

    def replace(self, variable: Variable, counterpart: Variable) -> None:
        """Use ``counterpart`` wherever the source uses ``variable``, from now on."""
        self._copies[variable] = counterpart

    def replace_by_data(self, observed: Variable) -> None:
        """Let whatever reads an observed variable read its data."""
        data, dtype = self.clone(self.source.rvs_to_values[observed]), observed.dtype
        self.replace(observed, data if data.dtype == dtype else data.astype(dtype))

    def keep(self, variable: Variable) -> None:
        """Add a named variable of the source in the role that it has there."""
        source, model, new = self.source, self.model, self.clone(variable)
        if variable in source.rvs_to_values:
            free = variable in source.free_RVs
            (model.free_RVs if free else model.observed_RVs).append(new)
            value = self.clone(source.rvs_to_values[variable])
            transform = source.rvs_to_transforms[variable]
            model.create_value_var(
                new, transform=transform, default_transform=None, value_var=value
            )
            if free:
                model.set_initval(new, source.rvs_to_initial_values.get(variable))
            else:
                new.tag.observations = value
        elif variable in source.potentials:
            model.potentials.append(new)
        elif variable in source.deterministics:
            model.deterministics.append(new)
        else:
            model.data_vars.append(new)
        new.name = variable.name
        model.add_named_variable(new, dims=self.dims(variable))

    def keep_support(self, variable: Variable) -> Variable:
        """Add a free variable with a flat prior; return 0 on its old support and −inf off it."""
        old = self.clone(variable)
        parameters = [pt.as_tensor_variable(support_point(old)).astype(old.dtype)]
        transform = _detach(self.source.rvs_to_transforms[variable], old, parameters)
        op = SupportOnlyRV(signature=",".join(["()"] * len(parameters)) + "->()", dtype=old.dtype)
        rng = pytensor.shared(np.random.default_rng(0))
        new = self.model.register_rv(
            op.make_node(rng, None, *parameters).outputs[1],
            variable.name,
            default_transform=transform,
            initval=self.source.rvs_to_initial_values.get(variable),
        )
        if dims := self.dims(variable):
            self.model.named_vars_to_dims[new.name] = dims
        self.replace(variable, new)
        return pt.switch(pm.logp(old, new) > -np.inf, 0.0, -np.inf).astype("float64").sum()

    def add_deterministic(self, variable: Variable, value: Variable) -> Variable:
        """Put a Deterministic, with the same name and dims, in the place of a variable."""
        new = pm.Deterministic(
            variable.name, variable.type.filter_variable(value), model=self.model
        )
        if dims := self.dims(variable):
            self.model.named_vars_to_dims[new.name] = dims
        self.replace(variable, new)
        return new

    def dims(self, variable: Variable) -> Sequence[str | None] | None:
        """Return the dims that the source gives a variable."""
        return self.source.named_vars_to_dims.get(variable.name)

    def finish(self) -> pm.Model:
        """Return the new model."""
        for name, length in self.source.dim_lengths.items():
            self.model._dim_lengths[name] = self.clone(length)
        return self.model


def copy_model(model: pm.Model) -> pm.Model:
    """Return an independent copy, which ``Model.copy`` refuses to a model with initial values."""
    copy = ModelCopy(model)
    for variable in model.named_vars.values():
        copy.keep(variable)
    return copy.finish()


def _detach(transform: Any, variable: Variable, parameters: list[Variable]) -> Any:
    """Make a transform read its bounds from ``parameters``, to which they are appended."""
    if isinstance(transform, ChainedTransform):
        parts = transform.transform_list
        return ChainedTransform([_detach(part, variable, parameters) for part in parts])
    if not isinstance(transform, IntervalTransform):
        return transform
    positions: list[int | None] = []
    for bound in transform.args_fn(*variable.owner.inputs):
        # A random variable's inputs start with its generator and its size.
        positions.append(None if bound is None else len(parameters) + 2)
        if bound is not None:
            parameters.append(pt.as_tensor_variable(bound))
    return Interval(bounds_fn=lambda *inputs: [i and inputs[i] for i in positions])
