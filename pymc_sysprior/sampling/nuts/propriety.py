"""Whether system priors confine the variables whose marginal priors are improper."""

import numpy as np
import pymc as pm
import scipy.linalg
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_sysprior._compat.diagnostics import serial_size
from pymc_sysprior._compat.models import is_improper
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.exceptions import ConvergenceWarning, warn
from pymc_sysprior.priors.terms import SystemPrior

# No bound or scale that a user means is this large, and rounding here is still only 1e-4.
_FAR = 1e12
# A proper density, however heavy its tails, falls by more than log(_FAR) = 28 on the way there.
_FLAT_DROP = 10.0
# A statistic that moves by less than this share of what its slopes allow moves by rounding alone.
_ROUNDING = 1e-14
_PROBES = 8
# A random walk has an effective size of a few, whatever its length.
_DRIFTING_SIZE, _FEWEST_DRAWS = 20, 100


def _refusal(names: list[str]) -> ValueError:
    return ValueError(
        f"The composite prior is improper, so it has no draws: no system prior confines {names} "
        "in every direction, and their marginal priors are improper. Give them proper priors."
    )


def _reads_more(prior: SystemPrior, model: pm.Model) -> bool:
    """Tell whether a prior's density or bounds depend on variables other than by its statistic."""
    read = ancestors([prior.log_density], blockers=[prior.statistic, prior.argument])
    return not set(model.free_RVs).isdisjoint(set(read) - {prior.statistic, prior.argument})


def refuse_flat_directions(evaluator: Evaluator, points: np.ndarray) -> None:
    """Refuse a composite prior that stays level along a ray from each of some feasible points.

    The rays tried are the axes, and the directions in which no statistic changes.
    """
    model, layout = evaluator.model, evaluator.layout
    improper = [rv.name for rv in model.free_RVs if is_improper(rv)]
    if not improper:
        return
    values = evaluator.values(points[:_PROBES])
    start = np.hstack([values[name].reshape(len(values[name]), -1) for name in improper])
    edges = np.cumsum([values[name][0].size for name in improper])

    def moved(steps: np.ndarray) -> np.ndarray:
        """Return the points after each step in the variables' own units: (step, point, size)."""
        parts = np.split(start + steps[:, None], edges[:-1], axis=-1)
        shifted = {k: np.broadcast_to(x, (len(steps), *x.shape)) for k, x in values.items()}
        shifted |= {k: x.reshape(shifted[k].shape) for k, x in zip(improper, parts, strict=True)}
        return evaluator.points(shifted)

    def flat(graphs: list, steps: np.ndarray) -> list[np.ndarray]:
        """Return the changes in graphs after each step: (step, point, element)."""
        values = evaluator.evaluate(graphs, moved(np.vstack([0 * steps[0], steps])))
        return [(x[1:] - x[0]).reshape(len(steps), len(start), -1) for x in values]

    priors, rays = evaluator.terms.system, np.eye(edges[-1])
    real = [p for p in priors if p.statistic is not None and p.statistic.dtype == "float64"]
    with np.errstate(all="ignore"):
        slopes = [np.nan_to_num(x) for x in flat([p.statistic for p in real], rays)]
        if slopes:
            matrix = np.hstack([x.reshape(len(rays), -1) for x in slopes])
            rays = np.vstack([rays, scipy.linalg.null_space(matrix.T, 1e-10).T])
        rays = np.vstack([rays, -rays])
        shifts = flat([p.statistic for p in real], _FAR * rays)
        unmoved = {
            p.name: np.all(np.abs(shift) <= _ROUNDING * _FAR * np.abs(slope).sum(axis=0), axis=-1)
            for p, shift, slope in zip(real, shifts, slopes, strict=True)
            if not _reads_more(p, model)
        }
        marginal = evaluator.marginal_density(jacobian=False)
        drops = marginal(points[:_PROBES]) - marginal(moved(_FAR * rays))
        gains = flat([p.log_density for p in priors], _FAR * rays)
        for prior, gain in zip(priors, gains, strict=True):
            drops -= np.where(unmoved.get(prior.name, False), 0.0, gain[..., 0])
    if (level := np.all(drops < _FLAT_DROP, axis=1)).any():
        used = np.abs(rays[level]).max(axis=0) > 1e-6
        owners = np.searchsorted(edges, np.flatnonzero(used), side="right")
        raise _refusal([name for name in layout.names if name in {improper[i] for i in owners}])


def flag_drift(evaluator: Evaluator, draws: xr.Dataset) -> None:
    """Refuse draws of a composite prior that ran away, and warn of those that drift."""
    improper = [rv.name for rv in evaluator.model.free_RVs if is_improper(rv) and rv.name in draws]
    if runaway := [name for name in improper if np.abs(draws[name]).max() > _FAR]:
        raise _refusal(runaway)
    columns = {x: draws[x].to_numpy().reshape(*draws[x].shape[:2], -1) for x in improper}
    sizes = {k: min(map(serial_size, np.moveaxis(x, -1, 0))) for k, x in columns.items()}
    drifting = [name for name, size in sizes.items() if size < _DRIFTING_SIZE]
    if drifting and draws.sizes["draw"] >= _FEWEST_DRAWS:
        warn(
            f"The draws of {drifting} drift. Their marginal priors are improper, so the composite "
            "prior may be improper too. Give them proper priors.",
            ConvergenceWarning,
        )
