"""Hard bounds under NUTS, exactly and without a wall.

The density stays as it is inside the bounds, and falls off outside them as a normal density does.
The draws that lie inside then follow the restricted posterior, whatever the width of that fall.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_sysprior._compat.models import ModelCopy
from pymc_sysprior._compat.nuts import Groups
from pymc_sysprior.evaluation import Evaluator
from pymc_sysprior.priors.marks import FiniteGradient, guard_gradients
from pymc_sysprior.priors.terms import SystemPrior
from pymc_sysprior.sampling.constraints import joined, margins_of
from pymc_sysprior.sampling.plan import log

_WIDTHS = "widths_of_relaxed_bounds"

# A trajectory's steps grow with the width, and the share inside falls exponentially with it. Their
# product is flat near its peak, and this much mass outside (as −log share) leaves about half.
_MASS_OUTSIDE = 0.6
# In standard deviations of the statistic. A wider edge gains no longer steps.
_WIDEST = 0.5
# The density at a bound is read from the draws within this many standard deviations of it.
_NEAR = 0.3
# With fewer draws inside, their spread says less than where the others lie.
_FEWEST_INSIDE = 10
# Steps along the differences of the starts, in search of points outside the bounds.
_PROBE_STEPS = np.array([0.5, 1.0, 2.0, 4.0, 8.0, 30.0])
# A warm-up round adapts roughly, and its draws give each margin's scale to about a tenth.
_WARM_UP_TUNE, _WARM_UP_DRAWS = 300, 150
# Widths that begin at the prior's scale reach the posterior's in two or three rounds.
_MAX_WARM_UPS, _MAX_RUNS = 5, 4
# Below this share inside, narrower widths pay for another round.
_LEAST_SHARE = 0.2
# Widths within this factor of the best lose little.
_SETTLED = 2.5
# A run has this many more draws than its expected share asks for, as a second run tunes again.
_SPARE = 1.2


class TooFewInsideError(RuntimeError):
    """The relaxed chains do not return to the bounds often enough."""


def _flat_margins(priors: Sequence[SystemPrior]) -> Variable:
    return joined([x for prior in priors for x in margins_of(prior)])


def relaxable(
    evaluator: Evaluator, priors: Sequence[SystemPrior], points: np.ndarray
) -> list[SystemPrior]:
    """Return those of the priors beyond whose bounds the rest of the model may still exist."""
    candidates = [prior for prior in priors if margins_of(prior)]
    if not candidates:
        return []
    names, system = {prior.name for prior in candidates}, evaluator.terms.system
    rest = [p.log_density_without_hard_bounds if p.name in names else p.log_density for p in system]
    steps = (points - np.roll(points, 1, axis=0)) * ~evaluator.layout.discrete
    probes = (points + _PROBE_STEPS[:, None, None] * steps).reshape(-1, evaluator.layout.size)
    probes = probes[evaluator.marginal(probes) > -np.inf]
    if not len(probes):
        return candidates
    others, *own = evaluator.evaluate([pt.add(*rest), *(p.log_density for p in candidates)], probes)
    exists = np.isfinite(others) & ~np.isfinite(own).all(axis=0)
    exists[exists] = evaluator.likelihood(probes[exists]) > -np.inf
    outside = [~np.isfinite(x) for x in own]
    return [p for p, x in zip(candidates, outside, strict=True) if not x.any() or exists[x].any()]


def choose_widths(margins: np.ndarray, previous: np.ndarray | None = None) -> np.ndarray:
    """Return a width for each column of margins, in its own scale, that leaves about half inside.

    Against a bound that the posterior presses on, the margin is about exponential. Its mean is
    the spread of the draws inside, or if there are none, the variance of the others over their
    distance.
    """
    scales, pressures = np.ones(margins.shape[1]), np.zeros(margins.shape[1])
    for i, column in enumerate(margins.T):
        column = column[np.isfinite(column)]
        inside = column[column >= 0]
        if len(inside) >= min(_FEWEST_INSIDE, len(column)) and len(np.unique(inside)) > 1:
            scales[i] = inside.std()
            pressures[i] = min(np.mean(inside < _NEAR * scales[i]) / _NEAR, 1)
        elif len(np.unique(column)) > 1:
            scales[i], pressures[i] = min(column.var() / abs(column.mean()), column.std()), 1
        elif previous is not None:
            scales[i] = previous[i]
        elif len(column) and column[0]:
            scales[i] = abs(column[0])
    # A half-normal edge of width w holds √(π/2)·w times the density at the bound.
    return scales * min(_WIDEST, _MASS_OUTSIDE / max(np.sqrt(np.pi / 2) * pressures.sum(), 1e-9))


def relax(model: pm.Model, priors: Sequence[SystemPrior], widths: np.ndarray) -> pm.Model:
    """Return a copy of a model in which the priors' bounds are relaxed. The widths are its data."""
    copy, dropped = ModelCopy(model), {prior.potentials[0] for prior in priors}
    for variable in model.named_vars.values():
        if variable not in dropped:
            copy.keep(variable)
    margins = FiniteGradient()(_flat_margins(priors))
    [margins] = guard_gradients([margins], model.named_vars.values())
    inner = copy.clone(pt.add(*(prior.log_density_without_hard_bounds for prior in priors)))
    margins = copy.clone(margins)
    relaxed = copy.finish()
    beyond = pt.switch(margins < 0, margins, 0.0) / pm.Data(_WIDTHS, widths, model=relaxed)
    total = pt.switch(pt.isnan(margins).any(), -np.inf, inner - (beyond**2).sum() / 2)
    pm.Potential("relaxed_bounds", total, model=relaxed)
    return relaxed


def sample_inside(
    evaluator: Evaluator,
    priors: Sequence[SystemPrior],
    starts: np.ndarray,
    run: Callable[..., Groups],
    *,
    draws: int,
    tune: int,
    restart: bool,
) -> Groups:
    """Return ``draws`` draws in each chain, all inside the priors' bounds, and their statistics.

    ``run`` takes an evaluator, starts and options. Short runs choose the widths. With ``restart``,
    chains go on from those runs' last points, and otherwise from ``starts``.
    """
    margins_at = evaluator.function([_flat_margins(priors)])
    widths = choose_widths(margins_at(starts)[0])
    relaxed = Evaluator(relax(evaluator.model, priors, widths))

    def attempt(**options: int) -> tuple[Groups, np.ndarray, np.ndarray]:
        relaxed.model[_WIDTHS].set_value(widths)
        groups = run(relaxed, starts, **options)
        points = groups["posterior"]["point"].to_numpy()
        return groups, points, evaluator.system(points) > -np.inf

    for _ in range(_MAX_WARM_UPS):
        log.info("Warming up, to choose how far the hard bounds are relaxed.")
        _, points, inside = attempt(draws=_WARM_UP_DRAWS, tune=min(tune, _WARM_UP_TUNE))
        if inside.shape[1] < _WARM_UP_DRAWS:
            raise KeyboardInterrupt
        starts = points[:, -1] if restart else starts
        margins, shares = np.concatenate(margins_at(points)[0]), inside.mean(axis=1)
        better = choose_widths(margins, widths)
        # A width matters only if its bound was reached.
        changes = np.abs(np.log(better / widths))[(margins < 0).any(axis=0)]
        if shares.mean() >= _LEAST_SHARE and np.all(changes < np.log(_SETTLED)):
            break
        widths = better
    if not shares.mean() >= _LEAST_SHARE / 4 or not shares.all():
        raise TooFewInsideError(f"one chain had {shares.min():.0%} of its draws inside them")

    runs, masks = [], []
    missing, share = draws, (shares.mean() + shares.min()) / 2
    for _ in range(_MAX_RUNS):
        count = missing if share == 1 else int(np.ceil(_SPARE * missing / share)) + 10
        groups, points, inside = attempt(draws=count)
        runs.append(groups)
        masks.append(inside)
        kept = np.hstack(masks)
        missing, share = draws - kept.sum(axis=1).min(), kept.mean(axis=1).min()
        # After Ctrl-C a run is short, and what there is gets returned.
        if missing <= 0 or inside.shape[1] < count:
            return _keep(runs, kept, min(draws, draws - missing))
        if share < _LEAST_SHARE / 4:
            break
        starts = points[:, -1]
    raise TooFewInsideError(f"one chain had {share:.0%} of its draws inside them")


def _keep(runs: list[Groups], inside: np.ndarray, draws: int) -> Groups:
    """Join runs, and keep evenly spaced draws from those inside."""
    positions = [np.flatnonzero(row) for row in inside]
    chosen = np.array([x[np.arange(1, draws + 1) * len(x) // draws - 1] for x in positions])
    groups = dict(runs[0])
    for name in ("posterior", "sample_stats"):
        whole = xr.concat([run[name] for run in runs], "draw", data_vars="minimal")
        whole = whole.drop_vars("draw", errors="ignore")
        kept = whole.isel(draw=xr.DataArray(chosen, dims=("chain", "draw")))
        if "diverging" in whole:
            # A divergence at a draw that is left out is reported at the next one that is kept.
            so_far = np.take_along_axis(whole["diverging"].values.cumsum(axis=1), chosen, axis=1)
            kept["diverging"] = (("chain", "draw"), np.diff(so_far, prepend=0) > 0)
        groups[name] = kept.assign_coords(draw=np.arange(draws))
    groups["sample_stats"]["kept_share"] = ("chain", inside.mean(axis=1))
    return groups
