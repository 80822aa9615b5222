"""The mode of the posterior, or of some of its terms, with standard errors from its curvature."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.models import current_model
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.exceptions import ConvergenceWarning, ReliabilityWarning, warn
from pymc_sysprior.priors.selection import check_switches, selected_priors
from pymc_sysprior.priors.terms import SystemPrior, model_terms
from pymc_sysprior.sampling import arguments
from pymc_sysprior.sampling.constraints import margins_of
from pymc_sysprior.sampling.starts import find_starts

# The weights of a log barrier, which fall until it costs no height that matters.
_BARRIERS = (1.0, 1e-2, 1e-4, 1e-6)
_MAX_ITERATIONS = 200
# The multiples of a Newton step that are tried together.
_LENGTHS = 2.0 ** np.array([0, 2, 1, *range(-1, -8, -1), *range(-8, -44, -3)])

Function = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, repr=False)
class Mode:
    """A mode. ``mode[name]`` is ``mode.point[name]``.

    Attributes
    ----------
    point : dict of ndarray
        The free variables and the Deterministics.
    standard_errors : dict of ndarray
        For each free variable. NaN where the curvature says nothing about the error: on a bound,
        at the edge of the support, or in a flat direction.
    inverse_hessian : DataFrame
        The inverse of the negative Hessian, with a row for each element of each free variable.
    log_density : float
        The sum of the selected terms, with no Jacobian and no normalizer.
    converged : bool
    """

    point: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    inverse_hessian: pd.DataFrame
    log_density: float
    converged: bool

    def __getitem__(self, name: str) -> np.ndarray:
        return self.point[name]

    def to_frame(self) -> pd.DataFrame:
        """Return the mode and the standard error of each element of each free variable."""
        names = list(self.standard_errors)
        columns = {"mode": self.point, "standard_error": self.standard_errors}
        table = {k: np.concatenate([np.ravel(v[n]) for n in names]) for k, v in columns.items()}
        return pd.DataFrame(table, index=self.inverse_hessian.index)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"Mode (log density {self.log_density:.3f}{state})\n{self.to_frame()}"


def find_mode(
    *,
    marginal: bool = True,
    system: bool | Iterable[str] = True,
    likelihood: bool = True,
    starts: int = 4,
    random_seed: Any = 0,
    model: pm.Model | None = None,
) -> Mode:
    """Find the mode in the model's own parameters, so with no Jacobian of a transform.

    All terms give the posterior mode; ``marginal=False`` the penalized likelihood;
    ``marginal=False, system=False`` maximum likelihood; ``likelihood=False`` the mode of the
    composite prior. Supports are always kept. Standard errors come from the observed information,
    so those of a regression are least squares' with a variance of SSR / n.

    Parameters
    ----------
    marginal, system, likelihood
        As in `select_terms`.
    starts : int
        The number of dispersed, feasible points to climb from. The highest peak is returned.
    random_seed : int
        For those points.
    model : pm.Model, optional
        By default, the model in context.

    Returns
    -------
    Mode

    Examples
    --------
    >>> with pm.Model():
    ...     mu = pm.Normal("mu")
    ...     _ = pm.Normal("y", mu, 1, observed=[1.0, 2.0, 3.0])
    ...     mode = sysprior.find_mode()
    >>> print(mode["mu"].round(4), mode.standard_errors["mu"].round(4))
    1.5 0.5
    """
    model = current_model(model, "find_mode")
    check_switches(marginal=marginal, likelihood=likelihood)
    starts, terms = arguments.count(starts, "starts"), model_terms(model)
    priors = selected_priors(terms, system)
    if discrete := [x.name for x in model.discrete_value_vars]:
        raise ValueError(
            f"`find_mode` needs continuous parameters, but {discrete} are discrete. Fix them with "
            "`pm.do`, marginalize them, or use `sample_smc`."
        )
    data = terms.likelihood if likelihood else ()
    others = [*(p.potentials[0] for p in priors), *data]
    if not (marginal or others):
        raise ValueError(
            "No term of the posterior is selected, so there is no mode. Switch one on."
        )

    evaluator = Evaluator(model)
    prior = evaluator.log_graph(terms.marginal, jacobian=False)
    total = evaluator.log_graph(others) + (
        prior if marginal else pt.switch(prior > -np.inf, 0, -np.inf)
    )
    objective = _objective(evaluator, total)
    rng = np.random.default_rng(arguments.root_seed(random_seed))
    points = find_starts(evaluator, priors, data, objective.value, rng)[:starts]
    peak, on_bound = _climb(evaluator, objective, priors, points)
    return _describe(evaluator, objective, peak, on_bound)


@dataclass(frozen=True)
class Objective:
    """A function of points to maximise; without ``gradient``, differences stand in for it.

    ``resolution`` is the step for differences, in units of the local standard deviation.
    """

    value: Function
    gradient: Function | None = None
    resolution: float = 1e-3

    def plus(self, barrier: "Objective", weight: float) -> "Objective":
        """Add a log barrier, whose curvature changes the faster the smaller its weight is."""
        own, other = self.gradient, barrier.gradient
        return Objective(
            lambda x: self.value(x) + weight * barrier.value(x),
            (lambda x: own(x) + weight * other(x)) if own and other else None,
            min(self.resolution, 0.01 * weight**0.5),
        )

    def _gradients(self, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
        if self.gradient is not None:
            return self.gradient(points)
        shifts = np.concatenate([np.diag(steps), -np.diag(steps)])
        ahead, behind = np.stack([self.value(x + shifts).reshape(2, -1) for x in points], axis=1)
        return (ahead - behind) / (2 * steps)

    def derivatives(self, x: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the negative Hessian, from steps that stay inside the region."""
        steps = self.resolution * scale
        for _ in range(12):
            shifts = np.diag(steps)
            values = self.value(np.concatenate([x + 3 * shifts, x - 3 * shifts]))
            outside = ~np.isfinite(values).reshape(2, -1).all(axis=0)
            if not outside.any():
                break
            steps = np.where(outside, steps / 10, steps)
        gradients = self._gradients(np.vstack([x, x + shifts, x - shifts]), steps)
        ahead, behind = gradients[1:].reshape(2, len(x), -1)
        curvature = (behind - ahead) / (2 * steps[:, None])
        return gradients[0], (curvature + curvature.T) / 2


@dataclass(frozen=True)
class Peak:
    """Where a search ended. ``scale`` holds conditional standard deviations."""

    x: np.ndarray
    value: float
    curvature: np.ndarray
    scale: np.ndarray
    converged: bool


def maximize(objective: Objective, x: np.ndarray, scale: np.ndarray | None = None) -> Peak:
    """Climb from x until a Newton step would gain next to nothing."""
    scale = 0.1 * np.maximum(np.abs(x), 0.1) if scale is None else scale
    value, gain = objective.value(x[None])[0], np.inf
    with np.errstate(all="ignore"):
        for _ in range(_MAX_ITERATIONS):
            gradient, curvature = objective.derivatives(x, scale)
            if not (np.isfinite(gradient).all() and np.isfinite(curvature).all()):
                return Peak(x, value, curvature, scale, False)
            previous = scale
            scale = np.minimum(np.abs(curvature.diagonal()) ** -0.5, 10 * (1 + np.abs(x)))
            # Mirroring the negative eigenvalues gives an ascent direction anywhere.
            roots, axes = np.linalg.eigh(curvature * np.outer(scale, scale))
            step = scale * (axes @ (axes.T @ (scale * gradient) / np.maximum(np.abs(roots), 1e-10)))
            gain = gradient @ step / 2
            points = x + _LENGTHS[:, None] * step
            values = np.concatenate(
                [objective.value(points[:1]), np.full(len(points) - 1, -np.inf)]
            )
            if not 0.8 * gain < values[0] - value < 1.2 * gain:
                values = objective.value(points)
            best = int(np.argmax(values))
            improved = values[best] > value
            # Against a wall, the steps shrink without end.
            improved &= not (_LENGTHS[best] < 1e-4 and values[best] - value < 1e-6)
            if improved:
                x, value = points[best], values[best]
            settled = np.allclose(scale, previous, rtol=0.5, atol=0)
            if (gain < 1e-12 or not improved) and settled:
                break
    return Peak(x, float(value), curvature, scale, bool(gain < 1e-6))


def _objective(evaluator: Evaluator, graph: Variable) -> Objective:
    function = evaluator.function([pt.switch(pt.isnan(graph), -np.inf, graph)])
    return Objective(lambda points: function(points)[0], evaluator.gradient(graph))


def _climb(
    evaluator: Evaluator, objective: Objective, priors: list[SystemPrior], points: np.ndarray
) -> tuple[Peak, bool]:
    """Return the highest peak, and whether it lies on a hard bound."""
    peaks = [(maximize(objective, x), False) for x in points]
    stalled = [x for x, (peak, _) in zip(points, peaks, strict=True) if not peak.converged]
    graphs = [x.margin for prior in priors for x in prior.requirements]
    graphs += [x for prior in priors for x in margins_of(prior, support=True)]
    if stalled and graphs:
        # A search that stopped short may have run into a bound. A barrier lets it slide along.
        logs = [pt.switch(pt.isinf(x), 0, -pt.log1p(1 / x)).sum() for x in graphs]
        barrier = _objective(evaluator, pt.add(*logs))
        peaks += [_slide(objective, barrier, x) for x in stalled]
    # The barrier costs a little height, which must not favour a search that merely stalled.
    return max(peaks, key=lambda found: found[0].value + 1e-3 * found[0].converged)


def _slide(objective: Objective, barrier: Objective, x: np.ndarray) -> tuple[Peak, bool]:
    scale = None
    for weight in _BARRIERS:
        peak = maximize(objective.plus(barrier, weight), x, scale)
        x, scale = peak.x, peak.scale
    free = maximize(objective, x)
    if free.converged or not peak.converged:
        return free, False
    return replace(peak, value=float(objective.value(x[None])[0])), True


def _covariance(objective: Objective, peak: Peak) -> np.ndarray:
    """Invert the curvature, over the coordinates in which it foretells the fall on both sides.

    At the edge of a support it does not: the transform flattens a slope that is still rising.
    """
    size = len(peak.x)
    covariance, steps = np.full((size, size), np.nan), 0.03 * peak.scale
    drops = peak.value - objective.value(peak.x + np.array([np.diag(steps), -np.diag(steps)]))
    expected = peak.curvature.diagonal() * steps**2 / 2
    agree = (drops > np.maximum(expected / 4, 1e-7)) & (drops < 4 * expected)
    peaked = np.flatnonzero(agree.all(axis=0))
    block = np.ix_(peaked, peaked)
    scales = np.outer(peak.scale, peak.scale)[block]
    if len(peaked) and np.linalg.eigvalsh(peak.curvature[block] * scales).min() > 1e-9:
        covariance[block] = np.linalg.inv(peak.curvature[block] * scales) * scales
    return covariance


def _describe(evaluator: Evaluator, objective: Objective, peak: Peak, on_bound: bool) -> Mode:
    """Carry the peak and its curvature over to the model's own parameters."""
    model, size = evaluator.model, len(peak.x)
    covariance = np.full((size, size), np.nan)
    if peak.converged and not on_bound:
        covariance = _covariance(objective, peak)

    def slopes(x: np.ndarray) -> np.ndarray:
        steps = np.diag(1e-5 * np.maximum(np.abs(x), 1))
        ahead, behind = (list(evaluator.values(x + h).values()) for h in (steps, -steps))
        return (evaluator.layout.join(ahead) - evaluator.layout.join(behind)).T / (2 * steps.sum(0))

    # At a stationary point, the inverse Hessian transforms like a covariance. At the edge of a
    # support the slopes round to zero, so those at the start show what a coordinate moves.
    jacobian = slopes(peak.x)
    moves = (jacobian != 0) | (slopes(evaluator.start) != 0)
    unknown = moves[:, np.isnan(covariance.diagonal())].any(axis=1)
    covariance = jacobian @ np.nan_to_num(covariance) @ jacobian.T
    covariance[unknown] = covariance[:, unknown] = np.nan

    point = dict(evaluator.values(peak.x, arguments.recorded_variables(model, None)))
    labels: list[str] = []
    errors = {}
    for name in evaluator.layout.names:
        shape, first = point[name].shape, len(labels)
        labels += [f"{name}{list(index) if index else ''}" for index in np.ndindex(shape)]
        errors[name] = np.sqrt(covariance.diagonal()[first : len(labels)]).reshape(shape)
    _warn(peak, on_bound, [name for name, error in errors.items() if np.isnan(error).any()])
    table = pd.DataFrame(covariance, index=labels, columns=labels)
    return Mode(point, errors, table, float(peak.value), peak.converged)


def _warn(peak: Peak, on_bound: bool, undetermined: list[str]) -> None:
    if not peak.converged:
        message = (
            "The search did not converge, so this is only the best point found and it has no "
            "standard errors. The density may be unbounded or have a kink or a step there."
        )
    elif on_bound:
        message = (
            "The mode lies on a hard bound of a system prior, where the curvature gives no "
            "standard errors. Use `softness=`, or take the spread of draws from `sample_smc`."
        )
    elif undetermined:
        message = (
            f"The standard errors of {undetermined} are NaN: the selected terms are flat in them, "
            "or peak at the edge of their support. Add a prior or data that pin them down."
        )
    else:
        return
    warn(message, ReliabilityWarning if peak.converged else ConvergenceWarning)
