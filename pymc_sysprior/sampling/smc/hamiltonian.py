"""SMC's move for tens of parameters: Hamiltonian trajectories, preconditioned by the population.

A Metropolis step that knows nothing of the slope must shrink as the dimension grows, unless the
fitted distribution is nearly the target. A trajectory crosses the population in a few gradients.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.sampling.smc.metropolis import Metropolis, State, accept
from pymc_sysprior.sampling.smc.particles import MoveFactory, Stage, Term
from pymc_sysprior.sampling.smc.proposals import Fold, position

MOVES = ("auto", "metropolis", "hamiltonian")

# Below this many real parameters, Metropolis steps mix in less time than gradients take to build.
_FEWEST_PARAMETERS = 20
# Under a normal density, a quarter turn ends at a point that is independent of the first.
_DURATION = np.pi / 2
# The cost of an accepted trajectory is least near 0.65 (Beskos and others 2013). The aim is higher,
# since the particles that are rejected tend to be the same ones each time.
_ACCEPTANCE = 0.75
# Trajectories are shortened until this share of them end within the hard bounds.
_INSIDE = 0.5
# A sound trajectory changes its kinetic energy by less than 1 for each coordinate.
_DIVERGED = 10
# The log of a length changes by this times the gap between a share and its aim.
_GAIN = 1.5
# The first stages are the hardest to foresee, and a step that is too short costs less than a sweep.
_FIRST_STEP = 0.4
# Trajectories are cut off here, so that a sweep's cost is bounded. Steps may still shrink.
_MOST_STEPS, _SHORTEST = 16, 1e-4
# Each particle's step is multiplied by a factor between these: no period is then hit exactly, and
# a particle where the curvature is high gets a short step now and then.
_JITTER = (0.4, 1.3)

Force = Callable[[np.ndarray], np.ndarray]
Gradients = Sequence[tuple[Term, Force]]


def trajectory(
    z: np.ndarray, momentum: np.ndarray, force: Force, steps: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Follow Hamilton's equations for ``count`` steps, whose length each column has its own of.

    The motion under a standard normal density is a rotation, which is taken exactly, so only the
    target's departure from that limits the step (Shahbaba and others 2014). The map keeps volume
    and is reversible whatever ``force`` is, so a poor gradient costs acceptance and never bias.
    """
    cos, sin = np.cos(steps / 2), np.sin(steps / 2)
    for _ in range(count):
        z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
        momentum = momentum + steps * (force(z) + z)
        z, momentum = cos * z + sin * momentum, cos * momentum - sin * z
    return z, momentum


class Hamiltonian(Metropolis):
    """A `Move` that follows each Metropolis sweep with a trajectory of the real coordinates.

    The sweeps move integers and jump between modes. ``gradients`` pairs terms with their gradients.
    """

    def __init__(self, gradients: Gradients, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.gradients, self.step, self.duration = gradients, _FIRST_STEP, _DURATION

    def finish_sweep(
        self, state: State, folds: list[Fold], stage: Stage, rng: np.random.Generator
    ) -> State:
        # A term with no gradient, such as a score under a ceiling, only acts as a bound.
        powers = [1.0] * (len(stage.terms) - 1) + [stage.power]
        own = [
            (power, gradient)
            for power, term in zip(powers, stage.terms, strict=True)
            for known, gradient in self.gradients
            if known is term
        ]
        real = np.flatnonzero(~self.discrete)

        at = functools.partial(position, state.particles, real, folds)

        def force(z: np.ndarray) -> np.ndarray:
            points, total = at(z).T, np.zeros(z.shape)
            if (alive := np.isfinite(points).all(axis=1)).any():
                parts = [power * gradient(points[alive]) for power, gradient in own]
                total[:, alive] = np.sum(parts, axis=0).T[real]
            for fold in folds:
                total[:, fold.members] = fold.fit.factor.T @ total[:, fold.members]
            # Beyond a bound the path coasts, and it may come back.
            return np.where(np.isfinite(total), total, 0.0)

        count = min(math.ceil(self.duration / self.step), _MOST_STEPS)
        steps = min(self.step, self.duration / count) * rng.uniform(*_JITTER, len(state.particles))
        before = rng.standard_normal(state.z.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            z, after = trajectory(state.z, before, force, steps, count)
            correction = (np.square(before).sum(axis=0) - np.square(after).sum(axis=0)) / 2
            new = stage.evaluate(at(z))
            # A path that ends beyond a bound is too long, and one whose energy is off too coarse.
            diverged = ~(np.abs(correction) < _DIVERGED * len(real))
            inside = np.mean(np.isfinite(stage.log_density(new)) | diverged)
            state, rejected = accept(state, stage, new, z, correction, rng)
        rate = 1 - len(rejected) / len(new)
        self.duration = _tuned(self.duration, inside - _INSIDE)
        if inside:
            self.step = _tuned(self.step, rate / inside - _ACCEPTANCE)
        return state


def _tuned(length: float, gap: float) -> float:
    return float(np.clip(length * np.exp(_GAIN * gap), _SHORTEST, _DURATION))


def choose_move(move: str, evaluator: Evaluator) -> tuple[MoveFactory, str]:
    """Return what makes the move of that name for the evaluator's log densities, and why."""
    if not isinstance(move, str) or move not in MOVES:
        raise ValueError(f"`move` must be one of {MOVES}, not {move!r}.")
    size = np.count_nonzero(~evaluator.layout.discrete)
    if move == "metropolis":
        return Metropolis, "as asked"
    if move == "auto" and size < _FEWEST_PARAMETERS:
        return Metropolis, f"fewer than {_FEWEST_PARAMETERS} real parameters"
    terms = evaluator.terms
    smooth = [prior.potentials[0] for prior in terms.system if not prior.is_indicator]
    densities = (evaluator.marginal, evaluator.system, evaluator.likelihood)
    graphs = (terms.marginal, smooth, terms.likelihood)
    gradients = []
    for density, graph in zip(densities, graphs, strict=True):
        if not graph:
            continue
        gradient = evaluator.gradient(evaluator.log_graph(graph)) if size else None
        if gradient is None:
            if move == "auto":
                return Metropolis, "a term has no gradient"
            raise ValueError(
                "`move='hamiltonian'` needs the gradient of every term in some real parameters, "
                "which a `blackbox`, for one, does not have. Use `move='metropolis'`."
            )
        # A gradient that is taken one point at a time would cost more than it saves.
        if move == "auto" and density.is_fast and not gradient.function.is_fast:
            return Metropolis, "a gradient must be taken one point at a time"
        gradients.append((density, gradient))
    reason = f"{size} real parameters, with a gradient" if move == "auto" else "as asked"
    return functools.partial(Hamiltonian, gradients), reason
