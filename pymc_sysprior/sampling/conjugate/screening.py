"""Draws of a standard form at which the system priors are positive, by rejection.

What depends on the coefficients costs more than what depends on a rotation, so each draw of the
first is tried with several of the second. Every pair that passes is kept, and follows the target.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_sysprior.evaluation.staged import StagedFunction
from pymc_sysprior.sampling.conjugate.crank_nicolson import Normals

# A draw by stages takes some four stages of forty sweeps of three evaluations.
_LOWEST_RATE = 1 / 500
# A draw that passes has this many others on average that share its coefficients, so that two
# thirds of the draws are effective even for a statistic of the coefficients alone.
_SHARED, _MOST_TRIES = 1 / 2, 64
# The pilot ends with so many distinct draws that pass, which give the rate to a third.
_PILOT_PASSES, _PILOT_TRIES, _PILOT_DRAWS = 10, 16, 8000
# A batch holds about so many numbers: enough to outweigh the calls, and few enough for the cache.
_BATCH_VALUES, _BATCHES = 400_000, (100, 10_000)
# A pilot overstates the rate by this factor less than once in 1e9 runs.
_PATIENCE = 50


@dataclass(frozen=True)
class Screen:
    """Keeps the draws at which the first ``depth`` system priors are positive.

    ``passes`` counts the priors before the first that is zero, and takes the ``cheap`` variables
    last.
    """

    draw: Callable[[int, np.random.Generator], np.ndarray]
    passes: StagedFunction
    cheap: Sequence[Normals]
    depth: int
    tries: int = 1
    rate: float = 1.0

    @property
    def _batch(self) -> int:
        return int(np.clip(_BATCH_VALUES // self.passes.layout.size, *_BATCHES))

    def _try(
        self, tries: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """Return a batch of points, and for each try at each the cheap values and their depth."""
        points = self.draw(self._batch, rng)
        points = points[~np.isnan(points[:, 0])] if np.isnan(points[:, 0]).any() else points
        values = [rng.standard_normal((tries, len(points), *x.shape)) for x in self.cheap]
        depths = np.zeros((tries, len(points)), int)
        if len(points):
            first = self.passes.first(points)
            for i in range(tries):
                depths[i] = self.passes.second(*first, *(x[i] for x in values))[0]
        return points, values, depths

    def _propose(self, rng: np.random.Generator) -> np.ndarray:
        """Return the points of a batch that pass. Those that share values are adjacent."""
        points, values, depths = self._try(self.tries, rng)
        rows, tries = np.nonzero(self.depth <= depths.T)
        passed = points[rows]
        for normals, value in zip(self.cheap, values, strict=True):
            passed[:, normals.columns] = value[tries, rows].reshape(-1, np.prod(normals.shape))
        return passed

    def tuned(self, rng: np.random.Generator) -> "Screen | None":
        """Choose by a pilot run how many priors to screen for, or None, and the number of tries."""
        tries = _PILOT_TRIES if self.cheap and self.passes.early else 1
        depths, drawn = np.zeros((tries, 0), int), 0
        while np.sum(depths.max(axis=0) == self.depth) < _PILOT_PASSES and drawn < _PILOT_DRAWS:
            depths, drawn = np.hstack([depths, self._try(tries, rng)[2]]), drawn + self._batch
        for depth in range(self.depth, 0, -1):
            counts = np.sum(depths >= depth, axis=0)
            rate = counts.sum() / (drawn * tries)
            if np.count_nonzero(counts) >= _PILOT_PASSES and rate >= _LOWEST_RATE:
                again = np.sum(counts * (counts - 1)) / (max(tries - 1, 1) * counts.sum())
                best = min(1 + _SHARED / max(again, rate), _MOST_TRIES) if tries > 1 else 1
                return replace(self, depth=depth, rate=rate, tries=int(best))
        return None

    def __call__(
        self, count: int, rng: np.random.Generator, report: Callable[[str], None]
    ) -> tuple[np.ndarray, float]:
        """Return ``count`` points, and the log of the share that passed."""
        points, found = np.empty((count, self.passes.layout.size)), 0
        size = self._batch * self.tries
        for batch in range(1, int(_PATIENCE * (1 + count / (self.rate * size)))):
            passed = self._propose(rng)
            points[found : found + len(passed)] = passed[: count - found]
            if (found := found + len(passed)) >= count:
                return points, float(np.log(found / (batch * size)))
            report(f"rejection, {found:,} of {count:,} draws")
        raise RuntimeError("Far fewer draws meet the system priors than did in a trial. Try again.")
