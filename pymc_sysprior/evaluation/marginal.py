"""From values of the free variables to points, and independent draws from the marginal prior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_sysprior.evaluation.batched import BatchedFunction
from pymc_sysprior.evaluation.forward import Simulator
from pymc_sysprior.evaluation.points import Layout, LogDensity

# Values beyond this, or nearer to zero than its inverse, would overflow when they are squared.
_LARGEST = 1e150


@dataclass(frozen=True)
class Unconstrain:
    """Maps one array of values for each free variable to points. Values out of range give NaN."""

    layout: Layout
    forward: BatchedFunction | None

    def exactly(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Apply the transforms, which are infinite on the edge of the support."""
        return self.layout.join(self.forward(*values) if self.forward else values)

    def __call__(self, values: Sequence[np.ndarray]) -> np.ndarray:
        points = self.exactly(values)
        # Rounding may have put a draw on the edge.
        if (on_edge := np.isinf(points).any(axis=1)).any():
            points[on_edge] = self.exactly([_step_inwards(x, on_edge) for x in values])
        return np.where(np.isfinite(points), points, np.nan)


def _step_inwards(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "f":
        return values[rows]
    finite = np.clip(values.astype(float), -_LARGEST, _LARGEST)
    moved = np.nextafter(finite[rows], np.nan_to_num(finite).mean(axis=0))
    return np.where(np.abs(moved) < 1 / _LARGEST, np.copysign(1 / _LARGEST, moved), moved)


@dataclass(frozen=True)
class MarginalSampler:
    """Independent draws from the marginal prior, as points.

    A draw that the model rules out is a row of NaN: an unordered one under an ``ordered``
    transform, or one that gives another variable invalid parameters.
    """

    simulator: Simulator
    unconstrain: Unconstrain
    density: LogDensity

    def __call__(self, count: int, rng: np.random.Generator) -> np.ndarray:
        drawn, layout = self.simulator(count, rng), self.unconstrain.layout
        points = self.unconstrain(list(drawn.values.values()))
        for name, free in drawn.unconstrained.items():
            points[:, layout.slices[layout.names.index(name)]] = free.reshape(count, -1)
        points[~drawn.valid] = np.nan
        points[self.density(points) == -np.inf] = np.nan
        return points

    def overflow(self, count: int, rng: np.random.Generator) -> dict[str, float]:
        """Return the share of each variable's draws that a float cannot tell from its edge."""
        drawn, layout = self.simulator(count, rng), self.unconstrain.layout
        on_edge = np.isinf(self.unconstrain.exactly(list(drawn.values.values())))
        pairs = zip(layout.names, layout.slices, strict=True)
        return {name: float(on_edge[:, columns].any(axis=1).mean()) for name, columns in pairs}
