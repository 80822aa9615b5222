"""Systems from the models of pymc-extras and gEconpy, neither of which is imported here."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_sysprior._compat.dependence import generic_values, possible
from pymc_sysprior._compat.models import current_model
from pymc_sysprior.systems.inputs import numbered, positions_of
from pymc_sysprior.systems.multivariate import StateSpace

Names = str | int | Iterable[str | int]

# In the order of `unpack_statespace`, after the initial state and its covariance.
_AXES = {
    "state_intercept": ("state",),
    "obs_intercept": ("observed",),
    "transition": ("state", "state"),
    "design": ("observed", "state"),
    "selection": ("state", "shock"),
    "obs_cov": ("observed", "observed"),
    "state_cov": ("shock", "shock"),
}
# gEconpy's solvers leave rounding errors where the solution has zeros.
_SOLVER_TOLERANCE = 1e-10


class _Source:
    """The matrices and names of another package's state space."""

    def __init__(self, ss: Any, model: pm.Model) -> None:
        if model.name_for("obs") not in model.named_vars:
            raise ValueError(
                "The graph of the state space is not built in this model yet. Declare its "
                "parameters and call `ss.build_statespace_graph(data)`, then `from_statespace`."
            )
        with model:
            self._matrices = dict(zip(_AXES, ss.unpack_statespace()[2:], strict=True))
        self.solved = hasattr(ss, "linearized_system")
        self.states = _labels(ss.state_names, ss.k_states, "x")
        self.observed = _labels(ss.observed_states, ss.k_endog, "y")
        self.shocks = _labels(ss.shock_names, ss.k_posdef, "shock")

    def matrix(self, name: str, *positions: Sequence[int]) -> TensorVariable:
        """Return a matrix or the given rows and columns, unless it varies over time."""
        tensor = pt.as_tensor_variable(self._matrices[name])
        if tensor.ndim > len(_AXES[name]):
            raise ValueError(_time_varying(name))
        lengths = {"state": self.states, "observed": self.observed, "shock": self.shocks}
        shape = [len(lengths[axis]) for axis in _AXES[name]]
        tensor = pt.specify_shape(tensor, shape)
        for axis, kept in enumerate(positions):
            if list(kept) != list(range(shape[axis])):
                shape[axis] = len(kept)
                tensor = pt.specify_shape(tensor.take(np.array(kept), axis=axis), shape)
        return tensor


def _time_varying(name: str) -> str:
    remedy = "Build a StateSpace from the constant part of `ss.unpack_statespace()`."
    if "observed" in _AXES[name]:
        remedy = "Name states in `variables=`: their statistics do not depend on it."
    return f"The {name} of the state space is time-varying, but a system is constant. {remedy}"


def _labels(names: Iterable[Any], count: int, prefix: str) -> tuple[str, ...]:
    """Return distinct names. pymc-extras repeats some, and omits those of unused shocks."""
    labels = [str(name) for name in names]
    if len(labels) != count:
        return numbered(prefix, count)
    return tuple(x if labels.count(x) == 1 else f"{x}#{i}" for i, x in enumerate(labels))


def _solved_entries(matrices: list[TensorVariable]) -> list[np.ndarray]:
    """Return where the matrices of a numerical solver hold more than its rounding errors."""

    def solved(values: list[np.ndarray]) -> bool:
        # A solver that fails returns zeros or NaN.
        return bool(values[0].any()) and all(np.isfinite(x).all() for x in values)

    if not (points := generic_values(matrices, where=solved, move_data=True)):
        raise ValueError(
            "The model has no solution near the centre of its priors, so which states depend on "
            "which cannot be read. Move the priors, or leave `states` out."
        )
    return [np.abs(x) > _SOLVER_TOLERANCE * np.abs(x).max() for x in points[0]]


def _closed_block(source: _Source, block: list[int]) -> list[int]:
    """Check that no other state enters the block, and return the shocks that do."""
    matrices = [source.matrix("transition"), source.matrix("selection")]
    transition, selection = _solved_entries(matrices) if source.solved else map(possible, matrices)
    needed = np.isin(range(len(source.states)), block)
    for _ in source.states:
        needed = needed | transition[needed].any(axis=0)
    names = [source.states[i] for i in block]
    if missing := [source.states[i] for i in np.flatnonzero(needed) if i not in block]:
        raise ValueError(
            f"The block of states {names} is not closed: for some values of the parameters or of "
            f"pm.Data it depends on {missing}. Add those to `states`."
        )
    if not selection[block].any():
        raise ValueError(f"No shock moves the states {names}. Choose a block that has one.")
    return np.flatnonzero(selection[block].any(axis=0)).tolist()


def _observed_in(source: _Source, block: list[int]) -> list[str]:
    """Return the observed series to which a block adds something."""
    design = possible(source.matrix("design"))
    return [source.observed[i] for i in np.flatnonzero(design[:, block].any(axis=1))]


def _variables(source: _Source, block: list[int], chosen: Names | None, whole: bool) -> list[str]:
    """Return the names of the system's variables."""
    states = [source.states[i] for i in block]
    if chosen is None:
        return list(source.observed) if whole else _observed_in(source, block) or states
    known = list(dict.fromkeys([*source.observed, *states]))
    names = [known[i] for i in positions_of(chosen, known, "variable")]
    series = [name for name in names if name in source.observed]
    if series and not whole and (absent := set(series) - set(_observed_in(source, block))):
        raise ValueError(
            f"The series {sorted(absent)} contain none of the states {states}. Add their states "
            "to `states`, or leave them out of `variables`."
        )
    return names


def _measurement(
    source: _Source, block: list[int], names: list[str], whole: bool
) -> dict[str, Any]:
    """Return the arguments of `StateSpace` that map the block to the named variables."""
    series = [name for name in names if name in source.observed]
    rows = [source.observed.index(name) for name in series]
    states = [source.states[i] for i in block]
    # Each variable is one of the chosen series or one of the states.
    from_series = np.array([[name == x for x in series] for name in names], float)
    from_states = np.array(
        [[name == x and x not in series for x in states] for name in names], float
    )
    if not series:
        return {"design": from_states}
    parts = {"design": source.matrix("design", rows, block)}
    if whole:
        parts["obs_cov"] = source.matrix("obs_cov", rows, rows)
        parts["obs_intercept"] = source.matrix("obs_intercept", rows)
    if series != names:
        parts = {key: pt.dot(from_series, value) for key, value in parts.items()}
        parts["design"] += from_states
        if whole:
            parts["obs_cov"] = pt.dot(parts["obs_cov"], from_series.T)
    return parts


def from_statespace(
    ss: Any,
    states: Names | None = None,
    *,
    variables: str | Iterable[str] | None = None,
    model: pm.Model | None = None,
    unit_roots: int | None = None,
) -> StateSpace:
    """Return the system of a pymc-extras or gEconpy state space, with its names.

    Call it after ``ss.build_statespace_graph(data)``. The matrices that the result needs must not
    vary over time. The distribution of the initial state is not carried over.

    Parameters
    ----------
    ss : pymc_extras.statespace.core.PyMCStateSpace
        This includes the result of gEconpy's ``statespace_from_gcn``.
    states : list of str or int, optional
        A closed block: states that depend on no others, whatever the parameters are. The system
        then has those states and the shocks that move them. An observed series stands for the
        block's part of it, without intercept or observation noise.
    variables : list of str, optional
        Observed series and states to have as variables; a name that is both means the series. By
        default they are the observed series. With ``states`` they are those to which the block adds
        something, or its states if there are none.
    model : pm.Model, optional
        By default, the model in context.
    unit_roots : int, optional
        The most roots that lie on the unit circle. They are counted from the coefficients, so this
        is needed only where a root depends on a switch or a discrete variable, or is set later.

    Returns
    -------
    StateSpace

    Examples
    --------
    The cycle of a structural model ``ss`` that also has a random-walk trend::

        ss.build_statespace_graph(data)
        cycle = sysprior.from_statespace(ss, states=["L1_cycle", "L2_cycle"])
        sysprior.potential("share", sysprior.variance_share(cycle), pm.Beta.dist(15, 5))
    """
    if isinstance(ss, type) or not hasattr(ss, "unpack_statespace"):
        raise TypeError(
            f"`from_statespace` needs a state space of pymc-extras or gEconpy, not "
            f"{type(ss).__name__}. Structural components give one with `.build()`, and gEconpy "
            "with `statespace_from_gcn`. For matrices of your own, use StateSpace."
        )
    source = _Source(ss, current_model(model, "from_statespace", root=False))
    block, shocks = list(range(len(source.states))), list(range(len(source.shocks)))
    if states is not None:
        block = list(positions_of(states, source.states, "state"))
        shocks = _closed_block(source, block)
    names = _variables(source, block, variables, whole=states is None)
    return StateSpace(
        source.matrix("transition", block, block),
        source.matrix("selection", block, shocks),
        shock_cov=source.matrix("state_cov", shocks, shocks),
        state_intercept=source.matrix("state_intercept", block),
        variables=names,
        shocks=[source.shocks[i] for i in shocks],
        states=[source.states[i] for i in block],
        unit_roots=unit_roots,
        **_measurement(source, block, names, whole=states is None),
    )
