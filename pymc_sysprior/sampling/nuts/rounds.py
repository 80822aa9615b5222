"""The runs of NUTS on a relaxed model: short ones for the widths, then enough for the draws."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sysprior.sampling.nuts.relaxation import WIDTHS, Relaxation, choose_widths

_log = logging.getLogger("pymc.sysprior")

Groups = dict[str, xr.Dataset]
# Runs a model from points of the user's model, with some of the options replaced.
Run = Callable[[pm.Model, np.ndarray, Mapping[str, Any]], Groups]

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


def sample_inside(
    relaxation: Relaxation,
    model: pm.Model,
    starts: np.ndarray,
    run: Run,
    *,
    draws: int,
    tune: int,
    restart: bool,
) -> Groups:
    """Return ``draws`` draws in each chain, all inside the bounds, and their statistics.

    With ``restart``, chains go on from the warm-up's last points, and otherwise from ``starts``.
    """
    evaluator, widths = relaxation.evaluator, choose_widths(relaxation.margins(starts))
    relaxed = relaxation.apply(model, widths)

    def attempt(**options: Any) -> tuple[Groups, np.ndarray, np.ndarray]:
        relaxed[WIDTHS].set_value(widths)
        groups = run(relaxed, starts, options)
        points = evaluator.points(groups["posterior"])
        return groups, points, evaluator.system(points) > -np.inf

    for _ in range(_MAX_WARM_UPS):
        _log.info("Warming up, to choose how far the hard bounds are relaxed.")
        _, points, inside = attempt(draws=_WARM_UP_DRAWS, tune=min(tune, _WARM_UP_TUNE))
        if inside.shape[1] < _WARM_UP_DRAWS:
            raise KeyboardInterrupt
        starts = points[:, -1] if restart else starts
        margins, shares = relaxation.margins(points), inside.mean(axis=1)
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
        whole = xr.concat([run[name] for run in runs], "draw", data_vars="minimal").drop_vars(
            "draw"
        )
        kept = whole.isel(draw=xr.DataArray(chosen, dims=("chain", "draw")))
        if "diverging" in whole:
            # A divergence at a draw that is left out is reported at the next one that is kept.
            so_far = np.take_along_axis(whole["diverging"].values.cumsum(axis=1), chosen, axis=1)
            kept["diverging"] = (("chain", "draw"), np.diff(so_far, prepend=0) > 0)
        groups[name] = kept.assign_coords(draw=np.arange(draws))
    groups["sample_stats"]["kept_share"] = ("chain", inside.mean(axis=1))
    return groups
