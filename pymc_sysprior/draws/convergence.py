"""Whether draws follow a density, and whether their chains agree."""

import numpy as np
import scipy.stats

from pymc_sysprior._compat.diagnostics import serial_size
from pymc_sysprior._compat.results import SAMPLE_DIMS
from pymc_sysprior.draws.group import Draws
from pymc_sysprior.draws.proposals import log_ratios
from pymc_sysprior.evaluation import LogDensity

# Sound draws exceed so many standard errors less than once in a million runs.
_ERRORS = 5
# The drift is about the variance of the log of the ratio of the draws' density to the model's. Up
# to this, a mean is off by under 0.15 standard deviations, and a log evidence by about 0.01.
_HARMLESS_DRIFT = 0.02
# Chains that differ this much hold fewer than some 80 effective draws between them.
_LARGEST_R_HAT = 1.05
# By chance alone, the square of R-hat exceeds 1 by up to this number over the length of a chain.
_CHANCE = 10
# Latent paths have thousands of elements, which mix much alike.
_MOST_COLUMNS = 50


def mismatch(
    points: np.ndarray,
    log_density: np.ndarray,
    target: LogDensity,
    discrete: np.ndarray,
    rng: np.random.Generator,
) -> str | None:
    """Describe the evidence, if any, that ``(chain, draw, size)`` points do not follow a density.

    A Metropolis step is reversible. If it starts from draws of its target, any odd function of
    the change that it makes has mean zero. The step here is to an independent proposal, and the
    change is in log(target / proposal). That holds at bounds too, and needs no gradient.
    """
    old, new = log_ratios(points, log_density, target, discrete, 1, rng)
    change = new.log - old.log
    drifts = np.exp(np.minimum(change, 0)) * np.tanh(change)
    drift, error = abs(drifts.mean()), drifts.std() / np.sqrt(serial_size(drifts))
    if drift <= max(_ERRORS * error, _HARMLESS_DRIFT):
        return None
    return f"a Metropolis step moves them by {drift / max(error, 1e-3):.0f} standard errors"


def disagreement(draws: Draws) -> str | None:
    """Name the variable with the highest split R-hat of its ranks, if that is too high."""
    (chains, length), dataset, model = draws.shape, draws.dataset, draws.model
    if (half := length // 2) < 2:
        return None
    worst, culprit, moves = 0.0, None, False
    for name in dataset if model is None else [rv.name for rv in model.free_RVs]:
        if name not in dataset or dataset[name].dims[:2] != SAMPLE_DIMS:
            continue
        values = dataset[name].to_numpy()[:, : 2 * half].reshape(2 * chains * half, -1)
        values = values[:, :: max(1, values.shape[1] // _MOST_COLUMNS)].astype(float)
        ranks = scipy.stats.rankdata(values, axis=0).reshape(2 * chains, half, -1)
        between, within = ranks.mean(axis=1).var(axis=0, ddof=1), ranks.var(axis=1).mean(axis=0)
        moves |= dataset[name].dtype.kind != "f" or bool(np.any(between + within != 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            square = 1 + np.fmax.reduce(between / within, initial=0)
        if square > worst:
            worst, culprit = square, name
    if culprit is not None and model is not None and not moves:
        return "they are all the same point"
    if worst <= _LARGEST_R_HAT**2 + _CHANCE / half:
        return None
    return f"the chains, or their halves, disagree on {culprit!r} (R-hat {np.sqrt(worst):.2f})"
