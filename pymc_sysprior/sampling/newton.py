"""Newton's method for a function that is cheap for many points at once, and may be −inf."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

_MAX_ITERATIONS = 200
_LENGTHS = 2.0 ** np.array([0, 2, 1, *range(-1, -8, -1), *range(-8, -44, -3)])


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
