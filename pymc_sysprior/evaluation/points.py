"""Points, which are a model's unconstrained parameters as one vector, and functions of them.

The functions pickle without the model.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_sysprior.evaluation.batched import BatchedFunction, Translation
from pymc_sysprior.kernels.runner.program import Program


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
    def size(self) -> int:
        """The number of columns."""
        return len(self.owners)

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
        columns = [x.reshape(len(x), -1).T for x in arrays]
        return np.concatenate(columns, out=np.empty((sum(map(len, columns)), len(arrays[0])))).T


@dataclass(frozen=True)
class PointFunction:
    """Maps points, shaped ``(..., size)``, to a list of arrays with the same leading axes."""

    layout: Layout
    function: BatchedFunction

    def __call__(self, points: np.ndarray) -> list[np.ndarray]:
        arrays = self.function.at(points.reshape(-1, points.shape[-1]))
        return [x.reshape(points.shape[:-1] + x.shape[1:]) for x in arrays]


@dataclass(frozen=True)
class Gradient(PointFunction):
    """Maps points to the gradients of a scalar, which have the same shape."""

    def __call__(self, points: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return self.with_values(points)[1]

    def with_values(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scalar too, which costs no more."""
        values, slopes = self.function.program.with_gradient(points.reshape(-1, points.shape[-1]))
        return values.reshape(points.shape[:-1]), slopes.reshape(points.shape)


@dataclass(frozen=True)
class BoundDensity:
    """Maps one point to a log density, which is −inf unless all is finite, and its gradient."""

    program: Program

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.program.at_one_point(point)
        return value if math.isfinite(value + gradient.sum()) else -math.inf, gradient


@dataclass(frozen=True)
class Density:
    """A log density for samplers that take one point at a time. It does not pickle."""

    translation: Translation

    def bind(self) -> BoundDensity:
        """Return the function at the present values of the shared variables."""
        return BoundDensity(self.translation.trace())


@dataclass(frozen=True)
class LogTerm(PointFunction):
    """Maps points to log densities, with −inf for NaN.

    +inf is an error if the term names its ``observed`` variables. In a prior it is a draw that was
    rounded to the edge of its support, and counts as −inf.
    """

    observed: tuple[str, ...] = ()

    def __call__(self, points: np.ndarray) -> np.ndarray:  # type: ignore[override]
        [values] = super().__call__(points)
        if self.observed and (count := np.count_nonzero(values == np.inf)):
            raise ValueError(
                f"The likelihood of {list(self.observed)} is +inf at {count} of {len(values)} "
                "parameter values, so the posterior cannot be normalised. That happens when an "
                "observation lies on a pole of its density (0 under a Gamma, 0 or 1 under a Beta), "
                "or when a scale can be 0. Move such observations inside, or bound the parameters."
            )
        return np.where(values < np.inf, values, -np.inf)


@dataclass(frozen=True)
class LogDensity:
    """A sum of log densities, each evaluated only where those before it are finite.

    It maps points, shaped ``(..., size)``, to values that are finite or −inf; a point with a NaN
    gives −inf. With no parts it is zero, and false. Two of them add with ``+``.
    """

    parts: tuple[Callable[[np.ndarray], np.ndarray], ...] = ()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        rows = points.reshape(-1, points.shape[-1])
        total = np.where(np.isfinite(rows).all(axis=1), 0.0, -np.inf)
        for part in self.parts:
            alive = total > -np.inf
            if alive.any():
                chosen = slice(None) if alive.all() else np.flatnonzero(alive)
                total[chosen] += part(rows[chosen])
        return total.reshape(points.shape[:-1])

    def __add__(self, other: "LogDensity") -> "LogDensity":
        return LogDensity(self.parts + other.parts)

    def __bool__(self) -> bool:
        return bool(self.parts)

    @property
    def functions(self) -> list[BatchedFunction]:
        """The graphs behind it, which say what it costs."""
        return [part.function for part in self.parts if hasattr(part, "function")]

    @property
    def is_fast(self) -> bool:
        """Whether no Python code runs once for each point."""
        return all(function.is_fast for function in self.functions)
