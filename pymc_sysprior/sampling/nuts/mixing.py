"""What is done for chains that mix badly: separate modes are weighed, and a sheet gets jumps."""

import itertools
from contextlib import suppress

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from pymc_sysprior._compat.diagnostics import serial_size
from pymc_sysprior.draws.proposals import CannotFitError
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.sampling.plan import Plan, log
from pymc_sysprior.sampling.smc.atlas import FEWEST_FITTED, best_overlap, jump
from pymc_sysprior.sampling.smc.sheets import find_sheet

# Shorter chains, or more parameters, give no density from which to weigh a mode.
_FEWEST_DRAWS, _MOST_PARAMETERS = 100, 200
# Two chains are apart if a gap is left between them once this share is cut from their ends.
_TAIL = 0.005
# With a smaller effective size, draws have not shown the whole of the region that they are in.
_FEWEST_EFFECTIVE = 12
# Jumps are made, up to so many times, while less than this share of the draws is effective, or
# their drift exceeds so many standard errors, or their spread grows by this factor.
_ROUNDS, _POOR, _SETTLED, _GROWTH = 12, 0.3, 2.5, 1.1


def _effective_sizes(points: np.ndarray) -> np.ndarray:
    return np.array([serial_size(column) for column in np.moveaxis(points, -1, 0)])


def _are_apart(first: np.ndarray, second: np.ndarray, margin: float) -> bool:
    """Tell whether a gap lies between two chains, in a coordinate or along their discriminant.

    It must be wider than ``margin`` times the range of either.
    """
    both = np.array([first, second])
    if len(first) > 10 * first.shape[1]:
        scale = both.std(axis=1).mean(axis=0) + 1e-300
        within = np.concatenate(both - both.mean(axis=1, keepdims=True)) / scale
        gap = (first.mean(axis=0) - second.mean(axis=0)) / scale
        both = np.dstack([both, both @ (np.linalg.lstsq(within.T @ within, gap)[0] / scale)])
    low, high = np.quantile(both, [_TAIL, 1 - _TAIL], axis=1)
    return bool(np.any(low.max(axis=0) - high.min(axis=0) > margin * np.max(high - low, axis=0)))


def _regions(points: np.ndarray, margin: float = 0.0) -> tuple[int, np.ndarray]:
    """Return the number of separate regions that the chains are in, and the region of each."""
    together = np.eye(len(points), dtype=bool)
    for i, j in itertools.combinations(range(len(points)), 2):
        together[i, j] = not _are_apart(points[i], points[j], margin)
    return connected_components(together, directed=False)


def weigh_modes(evaluator: Evaluator, points: np.ndarray, rng: np.random.Generator) -> dict:
    """Warn if ``(chain, draw, size)`` points lie in separate modes, and return ``sample_stats``.

    Each mode's mass comes from bridge sampling on the draws of its own chains.
    """
    if points.shape[1] < _FEWEST_DRAWS or points.shape[2] > _MOST_PARAMETERS:
        return {}
    count, modes = _regions(points)
    # Chains that still drift are apart too, but in no mode.
    if count == 1 or min(np.median(_effective_sizes(x[None])) for x in points) < _FEWEST_EFFECTIVE:
        return {}
    masses, errors = np.full((2, count), np.nan)
    with suppress(CannotFitError):
        for mode in range(count):
            own = points[modes == mode]
            mass = best_overlap(evaluator, own, evaluator.posterior(own), rng).bridge()
            masses[mode], errors[mode] = mass.value, mass.nse
    shares, centres = (
        softmax(masses),
        np.array([points[modes == x].mean((0, 1)) for x in range(count)]),
    )
    widest = np.argmax(np.ptp(centres, axis=0) / (points.std(axis=1).mean(axis=0) + 1e-300))
    parts = [
        f"chains {np.flatnonzero(modes == mode).tolist()} have {shares[mode]:.3g} of the mass"
        for mode in np.argsort(-shares)
    ]
    warn(
        f"The chains ended in {count} separate modes, which differ most in "
        f"{evaluator.layout.names[evaluator.layout.owners[widest]]!r}: {'; '.join(parts)} (each "
        f"to within about {2 * np.linalg.norm(errors):.0%} of itself). Pooled draws ignore these "
        "shares, and other modes may exist. Select chains with `idata.sel(chain=[...])`, start all "
        "in the main mode with `initvals`, or use `sample_smc`.",
        ConvergenceWarning,
    )
    return {"mode": ("chain", modes), "mode_share": ("chain", shares[modes])}


def jumped(
    evaluator: Evaluator, points: np.ndarray, rng: np.random.Generator, plan: Plan
) -> np.ndarray:
    """Return ``(chain, draw, size)`` points after jumps, if they crawled along a thin sheet."""
    count, size = points[..., 0].size, points.shape[-1]
    if not evaluator.terms.system or count < FEWEST_FITTED or size > _MOST_PARAMETERS:
        return points
    before = _effective_sizes(points).min()
    if before > _POOR * count or not (sheet := find_sheet(evaluator)):
        return points
    reason = f"NUTS gave {before:.0f} effective draws on the thin sheet of {', '.join(sheet.names)}"
    if _regions(points, margin=1.0)[0] > 1:
        # Jumps would hide that there may be separate modes.
        log.warning("%s. Take more draws, or use `sample_smc`, which is made for that.", reason)
        return points
    log.info("%s, so each draw now takes Metropolis jumps along it.", reason)
    plan.choose("jumps", "after NUTS", reason)
    with suppress(KeyboardInterrupt):
        for _ in range(_ROUNDS):
            rows, drift = jump(sheet, points.reshape(count, size), evaluator.posterior, rng)
            growth = np.max(rows.std(axis=0) / points.std(axis=(0, 1)))
            points = rows.reshape(points.shape)
            if (
                abs(drift) < _SETTLED
                and growth < _GROWTH
                and _effective_sizes(points).min() > _POOR * count
            ):
                return points
    warn(
        f"{reason}, and the jumps along it ended before the draws had settled. They may not follow "
        "the posterior, whatever R-hat says. Take more draws, or use `sample_smc`.",
        ConvergenceWarning,
    )
    return points
